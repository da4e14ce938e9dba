"""Faist and Renner's model of the histogram: ln μ = −a2 x² − a1 x + m ln x + c, with a2 ≥ 0 and m ≥ 0.

x is how far the figure of merit lies from one of its extreme values. Where the peak is narrow and far from there,
the four terms nearly cancel, so everything here is written about the peak.
"""

import math
from dataclasses import dataclass

import numpy as np

_LARGEST_ERROR = 0.25  # relative, of a bin that is fitted
FEWEST_BINS = 8
# A fit is poor if the misfit is both significant and, as a share of the density, large.
_LEVEL = 1e-3
_LARGEST_MISFIT = 0.05


@dataclass(frozen=True)
class Peak:
    """The model, with its maximum ``height`` at x0 > 0."""

    a2: float
    m: float
    x0: float
    height: float = 0.0

    @classmethod
    def of(cls, a2: float, a1: float, m: float) -> "Peak | None":
        """None if the model has no maximum at a positive x."""
        root = math.sqrt(a1**2 + 8 * a2 * m)
        # x0 is the positive root of 2 a2 x² + a1 x − m, in whichever form has no cancellation.
        if a1 > 0:
            x0 = 2 * m / (a1 + root)
        elif a2 > 0:
            x0 = (root - a1) / (4 * a2)
        else:
            return None
        return cls(a2, m, x0) if x0 > 0 else None

    @property
    def a1(self) -> float:
        return self.m / self.x0 - 2 * self.a2 * self.x0

    @property
    def c(self) -> float:
        return self.height + self.a2 * self.x0**2 + self.a1 * self.x0 - self.m * math.log(self.x0)

    @property
    def delta(self) -> float:
        """The half width at 1/e of the Gaussian with the peak's curvature: √2 times its standard deviation."""
        return float((self.a2 + self.m / (2 * self.x0**2)) ** -0.5)

    @property
    def gamma(self) -> float:
        """How far skew moves both flanks towards larger x, at 1/e of the height."""
        return self.m * self.delta**4 / (6 * self.x0**3)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.height - self.a2 * (x - self.x0) ** 2 + self.m * _log_less_tangent(x, self.x0))

    def log_mass(self, low: float, high: float) -> float:
        """The logarithm of the integral. The model is log-concave, so only the part near the highest point counts."""
        if high <= low:
            return -math.inf
        top = min(max(self.x0, low), high)
        slope = abs(self.m / top - 2 * self.a2 * top - self.a1)
        reach = 60 / max(slope, math.sqrt(2 * self.a2 + self.m / top**2))
        edges = np.linspace(max(low, top - reach), min(high, top + reach), 20_001)
        heights = self.log_density(0.5 * (edges[1:] + edges[:-1]))
        width = max((edges[-1] - edges[0]) / len(heights), 1e-300)
        return float(heights.max() + np.log(np.exp(heights - heights.max()).sum() * width))

    def threshold(self, log_tail: float, width: float, outward: bool) -> float:
        """The x in [0, ``width``] that leaves the share exp(``log_tail``) beyond it: above it if ``outward``."""
        inside = min(self.x0, width)
        beyond = width if outward else 0.0
        goal = self.log_mass(0, width) + log_tail
        for _ in range(60):  # bisection
            middle = 0.5 * (inside + beyond)
            tail = self.log_mass(middle, width) if outward else self.log_mass(0, middle)
            if tail > goal:
                inside = middle
            else:
                beyond = middle
        return beyond


def _log_less_tangent(x: np.ndarray, centre: float) -> np.ndarray:
    """ln x, less its tangent at ``centre``."""
    ratio = np.maximum(x / centre, 1e-300)
    return np.asarray(np.log(ratio) - (ratio - 1))


@dataclass(frozen=True)
class PeakFit:
    peak: Peak
    used: np.ndarray  # which bins were fitted
    chi2: float
    p_value: float
    misfit: float  # the root mean square of the density's relative residuals, less what noise explains

    @property
    def degrees(self) -> int:
        return int(self.used.sum()) - 4

    @property
    def good(self) -> bool:
        return self.p_value > _LEVEL or self.misfit < _LARGEST_MISFIT


def fit_peak(edges: np.ndarray, density: np.ndarray, error: np.ndarray) -> PeakFit | None:
    """Weighted least squares on the logarithm of a histogram in x. None if too few bins count, or there is no peak."""
    from scipy.optimize import lsq_linear
    from scipy.special import chdtrc

    centres = 0.5 * (edges[1:] + edges[:-1])
    used = (error > 0) & (error < _LARGEST_ERROR * density) & (centres > 0)
    if used.sum() < FEWEST_BINS:
        return None
    x = centres[used]
    weights = density[used] / error[used]
    log_density = np.log(density[used])
    centre = float(np.average(x, weights=weights**2))
    scale = float(x.std())

    def terms(at: np.ndarray) -> np.ndarray:
        u = (at - centre) / scale
        return np.stack([np.ones_like(u), u, -(u**2), _log_less_tangent(at, centre) * (centre / scale) ** 2], -1)

    points_in_bins = x[:, None] + np.diff(edges)[used, None] * np.linspace(-7 / 16, 7 / 16, 8)
    design = terms(x)
    limits = ([-np.inf, -np.inf, 0, 0], np.inf)  # a2 ≥ 0 and m ≥ 0
    # A bin holds the model's mean over it, and not its value at the centre. Each fit corrects the next for that.
    correction = np.zeros_like(x)
    for _ in range(3):
        found = lsq_linear(design * weights[:, None], (log_density - correction) * weights, limits, "bvls")
        correction = np.log(np.exp((terms(points_in_bins) - design[:, None]) @ found.x).mean(1))
    _, linear, quadratic, logarithmic = map(float, found.x)
    a2 = quadratic / scale**2
    m = logarithmic * (centre / scale) ** 2
    a1 = m / centre - 2 * a2 * centre - linear / scale
    peak = Peak.of(a2, a1, m)
    if peak is None:
        return None
    chi2 = 2 * float(found.cost)
    degrees = len(x) - 4
    misfit = math.sqrt(max(chi2 - degrees, 0) / (weights**2).sum())
    peak = Peak(a2, m, peak.x0, float(terms(np.asarray(peak.x0)) @ found.x))
    return PeakFit(peak, used, chi2, float(chdtrc(degrees, chi2)), misfit)
