"""The entry of each observable in a result, and what must be said beside it."""

from typing import Any

import numpy as np

from jaxtomo import policy
from jaxtomo.analysis.options import Options
from jaxtomo.errors import InputError
from jaxtomo.models.designs.block_basis import BlockSpan
from jaxtomo.solvers.bounds import convex
from jaxtomo.solvers.conic import missing_package
from jaxtomo.uncertainty.estimation import lowest_eigenvalues, made_positive
from jaxtomo.uncertainty.inference import BOOTSTRAP_METHODS, PROFILE_METHODS, Inference, is_biased
from jaxtomo.uncertainty.large import is_large
from jaxtomo.uncertainty.quantities import GhzFidelity, Nonlinear, Quantity

# These stand beside the quoted interval whenever they apply.
_ALWAYS = ("profile", "linear", "basic", "bias_corrected", "percentile")


def check_interval(inference: Inference, method: str | None) -> None:
    """Refuse a method that applies to no observable, before any work is spent."""
    obstacles = [inference.obstacle(method, quantity) for quantity in inference.quantities] if method else []
    if obstacles and all(obstacles):
        raise InputError(
            f"the {method} interval does not apply to {inference.quantities[0].name}: {obstacles[0]}. "
            "Choose another, or leave the choice open."
        )


def observable_entry(
    inference: Inference, quantity: Quantity, states: np.ndarray, converged: bool, options: Options, warnings: list[str]
) -> dict[str, Any]:
    """For the one experiment of ``inference``, with its estimator's ``states``. Adds to ``warnings``."""
    label = f"{quantity.name} of {quantity.state}"
    entry: dict[str, Any] = {
        "name": quantity.name,
        "state": quantity.state,
        "text": quantity.observable.text,
        "estimate": None,
        "identifiable": quantity.identifiable,
        "bounds": None,
        "interval": None,
        "method": None,
        "intervals": dict.fromkeys(("calibrated", "profile", "basic", "bias_corrected")),
        "bias": None,
        "sd": None,
        "linear_estimate": None,
        "calibration": None,
    }
    if options.estimator == "low-rank" and converged and not quantity.identifiable:
        entry["estimate"] = quantity.values(states)[0]
        warnings.append(f"The low-rank fit gives {label} as {entry['estimate']:.4f}. That rests on the assumed rank.")
    if not quantity.bounded and isinstance(quantity.basis, BlockSpan):
        reason = "the pulses do not measure it, and its bounds would take too long at this size. Add a complete scan"
        if isinstance(quantity, Nonlinear):
            reason = "it depends on more than one detector and global pulses can see"
        warnings.append(f"The data do not determine {label}: {reason}.")
        return entry
    if not quantity.bounded:
        warnings.append(
            f"The data do not determine {label}: it depends on more than the measurements see, which is "
            f"{len(quantity.basis)} of {quantity.basis.shape[-1] ** 2} dimensions. Add settings that see the rest."
        )
        return entry
    if not np.isfinite(states).all():
        return entry
    # Clipping is for rounding only. An estimate that is not positive shows where it lies.
    raw = inference.estimator is not None and lowest_eigenvalues(states[0, quantity.index]) < 0
    limits = (-np.inf, np.inf) if raw else quantity.range
    entry["estimate"] = np.clip(quantity.values(states)[0], *limits)
    entry["bounds"] = np.clip(_reported_bounds(inference, quantity, states, label, warnings), *limits)
    if inference.estimator is not None:
        entry["ml_estimate"] = np.clip(quantity.values(inference.data.fits["states"])[0], *quantity.range)
    if isinstance(quantity, GhzFidelity):
        entry |= _ghz_figures(quantity, states, label, warnings)
    if converged:
        _add_intervals(entry, inference, quantity, _method(inference, quantity, options, label, warnings), warnings)
    if entry["method"] in PROFILE_METHODS and entry["interval"] is not None:
        low, high = entry["interval"]
        slack = 1e-3 * np.ptp(entry["interval"])
        if entry["bounds"][1] < low - slack or entry["bounds"][0] > high + slack:
            advice = "Quote the interval."
            if inference.estimator is None:
                beside = " with the unbiased estimate" * (entry["linear_estimate"] is not None)
                advice = f"Maximum likelihood is biased here, so quote the interval{beside}."
            warnings.append(
                f"The {options.estimator} estimate of {label} lies outside the {entry['method']} interval, which "
                f"holds the values that the data allow. {advice}"
            )
    return entry


def _reported_bounds(
    inference: Inference, quantity: Quantity, states: np.ndarray, label: str, warnings: list[str]
) -> np.ndarray:
    def by_cvxpy(basis: np.ndarray, states: np.ndarray, operators: np.ndarray) -> np.ndarray:
        return convex.bounds(basis, made_positive(states)[0].astype(complex), operators)

    # Without cvxpy, the solver that serves the replicates gives these bounds too.
    if states.shape[-1] <= policy.CVXPY_UP_TO_DIMENSION and not quantity.by_blocks and not missing_package("CLARABEL"):
        found = quantity.bounds(states, by_cvxpy)[0]
        if np.isfinite(found).all():
            return found
        warnings.append(f"cvxpy did not reach an optimal answer for the bounds of {label}. They are the JAX solver's.")
    found = quantity.bounds(states, inference.engine.bounds)[0]
    if not np.isfinite(found).all():
        warnings.append(f"The bounds of {label} did not converge.")
    return found


def _ghz_figures(quantity: GhzFidelity, states: np.ndarray, label: str, warnings: list[str]) -> dict[str, Any]:
    state = states[0, quantity.index]
    coherence = quantity.coherence(states)[0]
    sites = quantity.observable.space.sites
    measured = quantity.coherence_is_measured
    if not measured:
        warnings.append(
            f"The parity scan for {label} aliases, or is missing: it does not separate the oscillation at {sites} "
            f"times the phase, so the fidelity is only bounded. Scan R(pi/2, phi) over {2 * sites + 1} or more "
            "evenly spaced phases in a turn."
        )
    return {
        "phase": np.angle(coherence) if measured else None,
        "contrast": 2 * abs(coherence) if measured else None,
        "populations": [state[i, i].real if quantity.population_is_measured(i) else None for i in quantity.corners],
    }


def _method(inference: Inference, quantity: Quantity, options: Options, label: str, warnings: list[str]) -> str | None:
    method = options.interval
    if method is None or (obstacle := inference.obstacle(method, quantity)):
        method = inference.default_method(quantity)
        if options.interval is not None:
            warnings.append(f"The {options.interval} interval does not apply to {label}: {obstacle}.")
    if method is None and is_large(inference.engine.model) and quantity.has_profile:
        warnings.append(
            f"There is no interval for {label}, as it takes hundreds of fits of this size. To wait for it, give "
            "--calibration-replicates 39."
        )
    elif method is None and quantity.by_blocks:
        warnings.append(
            f"There is no interval for {label}, and its bounds hold no statistical error, however close they are. "
            "Complete the scan, or ask for a phase that was fixed beforehand, as in ghz(phase=0), which has one."
        )
    elif method is None:
        warnings.append(f"There is no interval for {label} without a bootstrap. Set replicates above 0.")
    elif method == "profile" and is_biased(quantity):
        warnings.append(
            f"The interval for {label} uses the bare χ² threshold, and may not hold: in systems this large, maximum "
            "likelihood is biased and that interval covers too seldom. Use --interval calibrated."
        )
    elif method in BOOTSTRAP_METHODS and options.interval is None:
        warnings.append(
            f"The interval for {label} is the {method} bootstrap's, as {inference.obstacle('calibrated', quantity)}. "
            "It may cover too seldom for a nearly pure state."
        )
    return method


def _add_intervals(
    entry: dict[str, Any], inference: Inference, quantity: Quantity, method: str | None, warnings: list[str]
) -> None:
    label = f"{quantity.name} of {quantity.state}"
    for name in dict.fromkeys([*_ALWAYS, *filter(None, [method])]):
        if inference.obstacle(name, quantity) is None and (name != "profile" or method != "linear"):
            ends = inference.interval(name, quantity)[0]
            entry["intervals"][name] = ends if np.isfinite(ends).all() else None
    if method is not None:
        entry |= {"method": method, "interval": entry["intervals"][method]}
        if entry["interval"] is None:
            warnings.append(f"The {method} interval for {label} did not converge. Try a looser tolerance.")
    if "linear" in entry["intervals"]:
        entry["linear_estimate"] = inference.linear_profile(quantity)["estimate"][0]
    if method == "calibrated":
        profiler = inference.profilers[quantity]
        entry["calibration"] = {
            "replicates": profiler.replicates,
            "failed": profiler.failed,
            "tolerance": profiler.engine.tolerance,
            "thresholds": inference.thresholds[quantity][0],
        }
        if profiler.failed:
            warnings.append(
                f"{profiler.failed} of {profiler.drawn} calibration replicates for {label} did not converge. "
                "They count as extreme, which can only widen the interval."
            )
    if inference.replicates and quantity.identifiable:
        deviations = inference.deviations[0, :, inference.quantities.index(quantity), 0]
        if len(deviations := deviations[np.isfinite(deviations)]) > 1:
            entry |= {"bias": deviations.mean(), "sd": deviations.std(ddof=1)}
