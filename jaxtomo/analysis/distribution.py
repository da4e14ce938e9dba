"""From the draws of a figure of merit to its histogram, error bars and regions, and what must be said beside them."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxtomo.analysis.merits import Merit
from jaxtomo.analysis.options import Options
from jaxtomo.errors import InputError
from jaxtomo.notation.numbers import whole_number
from jaxtomo.solvers.samplers.kernels import SAMPLERS
from jaxtomo.solvers.samplers.posterior import checked_prior
from jaxtomo.uncertainty.posterior import diagnostics, region
from jaxtomo.uncertainty.posterior.chains import FEWEST_EFFECTIVE, LARGEST_R_HAT, Draws
from jaxtomo.uncertainty.posterior.peak import FEWEST_BINS, PeakFit, fit_peak

_FAR = 4  # standard deviations between the mean and the maximum-likelihood value


@dataclass
class Choices:
    """The keywords of ``errorbars`` that are not about the experiment or the figure of merit, checked once."""

    calibration: str
    prior: str
    sampler: str
    samples: int | None
    chains: int | None
    max_steps: int | None
    histogram_bins: int
    histogram_range: Any
    confidence: float
    side: str | None
    seed: int

    def __post_init__(self) -> None:
        shared = Options(confidence=self.confidence, side="both" if self.side is None else self.side, seed=self.seed)
        self.confidence = shared.confidence
        self.seed = shared.seed
        self.prior = checked_prior(self.prior)
        for name, known in (("sampler", SAMPLERS), ("calibration", ("sampled", "fixed"))):
            if getattr(self, name) not in known:
                raise InputError(f"{name} is {getattr(self, name)!r}. Choose {' or '.join(known)}.")
        self.histogram_bins = whole_number("histogram bins", self.histogram_bins, FEWEST_BINS, 1000)
        if self.samples is not None:
            self.samples = whole_number("samples", self.samples, FEWEST_EFFECTIVE, 10**7)
        if self.chains is not None:
            self.chains = whole_number("chains", self.chains, 4, 4096)
        if self.max_steps is not None:
            self.max_steps = whole_number("max steps", self.max_steps, 1, 10**12)
        if self.histogram_range is not None:
            self.histogram_range = _checked_range(self.histogram_range)


def _checked_range(given: Any) -> tuple[float, float]:
    """From two numbers, or from a text such as ``0.9,1``."""
    ends = given.strip("[] ").split(",") if isinstance(given, str) else given
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(given, Real) or not 0 < high - low < math.inf:
        raise InputError(f"the histogram range is {given!r}. Give its lower and upper end, such as 0.9,1.")
    return low, high


def describe(
    draws: Draws,
    merit: Merit,
    estimate: float | None,
    choices: Choices,
    system: tuple[float, int] | str,
    warnings: list[str],
) -> dict[str, Any]:
    """``system`` is the shots and the dimension, or why the theory of confidence regions does not cover the model."""
    values = draws.values
    side = choices.side or merit.side
    histogram = diagnostics.histogram(values, choices.histogram_bins, choices.histogram_range)
    # The model of the peak is in x = sign · (value − origin), so a negative sign reverses the bins.
    origin, sign = merit.origin(values)
    edges_in_x = sign * (histogram["edges"] - origin)[::sign]
    fit = fit_peak(edges_in_x, histogram["density"][::sign], histogram["error"][::sign])
    mean = values.mean()
    sd = values.std(ddof=1)
    _warn_of_chains(draws, choices, warnings)
    if draws.converged:
        _warn_of_shape(merit, fit, histogram["outside"], warnings)
        if estimate is not None and merit.identifiable and merit.target != "ml" and abs(mean - estimate) > _FAR * sd:
            warnings.append(
                f"The mean lies {abs(mean - estimate) / sd:.1f} standard deviations from the maximum-likelihood value, "
                f"{estimate:.6g}: the prior's volume pulls it towards mixed states. The true value may well lie "
                "outside the credible interval. Quote the interval of `jaxtomo analyze`, or of `jaxtomo process`."
            )
    obstacle = _region_obstacle(draws, merit, fit, choices, system)
    confidence_region = None
    if obstacle is None and fit is not None and not isinstance(system, str):
        shots, dimension = system
        confidence_region = _region(merit, fit, origin, sign, side, shots, dimension, choices.confidence)
    return {
        "merit": {key: getattr(merit, key) for key in ("name", "target", "range", "identifiable", "modelled")},
        "error_bars": {
            "f0": fit and origin + sign * fit.peak.x0,
            "delta": fit and fit.peak.delta,
            "gamma": fit and fit.peak.gamma,
        },
        "mean": mean,
        "mean_error": sd / math.sqrt(draws.effective) if draws.effective else None,
        "sd": sd,
        "estimate": estimate,
        "confidence": choices.confidence,
        "side": choices.side or "both",
        "credible_interval": _credible_interval(values, merit, choices),
        "confidence_region": confidence_region,
        "no_region_because": obstacle,
        "histogram": histogram,
        "fit": fit and _fit_entry(fit, origin, sign),
        "chains": {
            "sampler": choices.sampler,
            "prior": choices.prior,
            "count": values.shape[0],
            "draws": values.shape[1],
            "effective_samples": draws.effective,
            **{key: getattr(draws, key) for key in ("r_hat", "warmup", "moves", "step", "acceptance", "steps")},
            "binning": diagnostics.binning_analysis(values),
        },
    }


def _credible_interval(values: np.ndarray, merit: Merit, choices: Choices) -> np.ndarray:
    """A one-sided interval runs to the end of the figure's range, which is NaN if that is not known."""
    tail = 1 - choices.confidence
    if choices.side == "lower":
        levels = [tail, 1]
    elif choices.side == "upper":
        levels = [0, 1 - tail]
    else:
        levels = [tail / 2, 1 - tail / 2]
    open_ended = np.isin(levels, (0, 1))
    return np.where(open_ended, merit.range or np.nan, np.quantile(values, levels))


def _fit_entry(fit: PeakFit, origin: float, sign: int) -> dict[str, Any]:
    return {
        **{key: getattr(fit.peak, key) for key in ("a2", "a1", "m", "c", "x0", "height")},
        "h": origin,
        "s": sign,
        **{key: getattr(fit, key) for key in ("chi2", "degrees", "p_value", "misfit", "good")},
        "used": fit.used[::sign],
    }


def _warn_of_chains(draws: Draws, choices: Choices, warnings: list[str]) -> None:
    remedy = "Raise --max-steps" + (", or use the gradient sampler." if choices.sampler == "walk" else ".")
    if not draws.converged:
        warnings.append(
            f"The chains did not converge in {draws.steps:,} steps: R-hat is {draws.r_hat:.3f} and must be below "
            f"{LARGEST_R_HAT}, with {draws.effective:.0f} effective samples where {FEWEST_EFFECTIVE} are the least. "
            f"Do not quote these numbers. {remedy}"
        )
    elif draws.effective < draws.wanted:
        warnings.append(
            f"The chains stopped at {draws.effective:,.0f} of {draws.wanted:,} effective samples, so the histogram is "
            f"noisier than intended. {remedy}"
        )


def _warn_of_shape(merit: Merit, fit: PeakFit | None, outside: float, warnings: list[str]) -> None:
    if merit.identifiable is False:
        warnings.append(
            f"The measurements do not determine {_called(merit)}. Its distribution is partly the prior's, and "
            "more shots will not change that. `jaxtomo analyze` gives what the data alone allow."
        )
    if not merit.modelled:
        warnings.append(
            f"The fit model is derived for observables, the fidelity with a pure state and the trace distance. For "
            f"{_called(merit)} it is only a description of the histogram."
        )
    if outside > 0.01:
        warnings.append(f"{outside:.0%} of the samples lie outside the histogram. Widen its range, or leave that open.")
    if fit is None:
        warnings.append(
            "There are no error bars: the histogram has no peak, or too few bins with enough samples. "
            "Quote the credible interval, or raise --samples."
        )
    elif not fit.good:
        warnings.append(
            f"The fit is poor: χ² is {fit.chi2:.0f} for {fit.degrees} degrees of freedom, and the model misses the "
            f"histogram by {fit.misfit:.0%}. Do not quote f0, Δ and γ. The mean and the credible interval need no fit."
        )


def _called(merit: Merit) -> str:
    return f"this figure of merit ({merit.name})"


def _region_obstacle(
    draws: Draws, merit: Merit, fit: PeakFit | None, choices: Choices, system: tuple[float, int] | str
) -> str | None:
    if isinstance(system, str):
        return system
    if choices.prior != "hilbert-schmidt":
        return "the theory needs the Hilbert–Schmidt measure"
    if not merit.shifts:
        return f"the theory gives no δ shift for {_called(merit)}"
    if not draws.converged:
        return "the chains did not converge"
    return None if fit is not None and fit.good else "its threshold needs a good fit of the histogram"


def _region(
    merit: Merit, fit: PeakFit, origin: float, sign: int, side: str, shots: float, dimension: int, confidence: float
) -> dict[str, Any]:
    assert merit.range is not None
    log_tail = region.log_tail(shots, dimension, confidence)
    delta = region.enlargement(shots, dimension, confidence)
    log_tail_per_end = log_tail - math.log(2) if side == "both" else log_tail
    width = merit.range[1] - merit.range[0]
    ends = np.array(merit.range, float)
    if side != "upper":
        ends[0] = origin + sign * fit.peak.threshold(log_tail_per_end, width, outward=sign < 0)
    if side != "lower":
        ends[1] = origin + sign * fit.peak.threshold(log_tail_per_end, width, outward=sign > 0)
    return {
        "interval": np.clip(ends + width * delta * np.array([-1, 1]), *merit.range),
        "high_weight": ends,
        "side": side,
        "delta": delta,
        "log10_tail": log_tail / math.log(10),
        "shots": round(shots),
    }
