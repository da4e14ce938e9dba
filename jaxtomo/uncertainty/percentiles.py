"""Intervals from bootstrap replicates.

Estimates are (experiments, 2) and replicates (experiments, replicates, 2), for the lower and the upper
bound, which are equal if the observable is identifiable. Each end of an interval is a one-sided
limit on its own bound. ``levels`` (2,) is where the ends sit, such as 0.025 and 0.975. A replicate
that failed is NaN, and is left out.
"""

from statistics import NormalDist

import numpy as np

_normal_cdf = np.vectorize(NormalDist().cdf, otypes=[float])
_normal_quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])


def quantiles(replicates: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Along axis 1, at ``levels`` (experiments, 2) or (2,). The k-th of B values sits at k / (B + 1)."""
    ordered = np.sort(replicates, 1)
    count = np.isfinite(replicates).sum(1)
    last = np.maximum(count - 1, 0)
    place = np.clip(np.nan_to_num(levels) * (count + 1) - 1, 0, last)
    below = place.astype(int)
    low, high = (np.take_along_axis(ordered, index[:, None], 1)[:, 0] for index in (below, np.minimum(below + 1, last)))
    return low + (place - below) * (high - low)


def share_below(replicates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mid-rank of ``values`` among the replicates, strictly between 0 and 1."""
    below = (replicates < values[:, None]).sum(1) + 0.5 * (replicates == values[:, None]).sum(1)
    return (below + 0.5) / (np.isfinite(replicates).sum(1) + 1)


def basic(estimates: np.ndarray, replicates: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return 2 * estimates - quantiles(replicates, 1 - levels)


def bias_corrected(
    estimates: np.ndarray, replicates: np.ndarray, levels: np.ndarray, acceleration: np.ndarray | float = 0.0
) -> np.ndarray:
    """Efron's BC interval, or his BCa interval when given the acceleration."""
    bias = _normal_quantile(share_below(replicates, estimates))
    shifted = bias + _normal_quantile(levels)
    return quantiles(
        replicates, _normal_cdf(bias + shifted / np.maximum(1 - np.nan_to_num(acceleration) * shifted, 1e-9))
    )


def acceleration(counts: np.ndarray, influence: np.ndarray) -> np.ndarray:
    """A sixth of the skewness of the linearised estimate. ``influence`` (experiments, runs, bins, 2) is ∂/∂counts."""
    weights = counts[..., None]
    centred = influence - (weights * influence).sum(2, keepdims=True) / np.maximum(weights.sum(2, keepdims=True), 1)
    return (weights * centred**3).sum((1, 2)) / (6 * np.maximum((weights * centred**2).sum((1, 2)), 1e-100) ** 1.5)


def double(replicates: np.ndarray, ranks: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The percentile interval at the levels that would have covered in the bootstrap's own world.

    ``ranks`` holds, for each replicate, the share of its own replicates that lie below the first fit's value.
    """
    return quantiles(replicates, quantiles(ranks, levels))
