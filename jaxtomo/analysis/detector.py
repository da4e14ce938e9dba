"""Detector tomography: the POVM that runs on known states see, with its figures and the model check."""

from typing import Any

import jax
import numpy as np

from jaxtomo.analysis import diagnostics
from jaxtomo.analysis.options import Options
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.estimators.likelihood import tolerances
from jaxtomo.models.designs.bases import as_vectors, extend_basis, in_span
from jaxtomo.models.sampling.multinomial import Multinomial
from jaxtomo.schedule import Progress
from jaxtomo.solvers import conic
from jaxtomo.solvers.povm import PovmFit, fit_povm
from jaxtomo.uncertainty import linear
from jaxtomo.uncertainty.profiler import SIDES, normal_level

_MAX_ENTRIES = 2**25  # of a fit's curvature blocks
_ENTRIES_AT_ONCE = 2**19
_POLISH = 1e-3
_LARGEST_INTERIOR_POINT = 16  # the dimension up to which Clarabel can stand in for SCS


def probes_and_counts(experiment: Experiment) -> tuple[np.ndarray, np.ndarray]:
    """The states that reach the detector, (runs, d, d), and the counts, (runs, outcomes)."""
    data = [run.data for run in experiment.runs if run.data is not None]
    if len(data) < len(experiment.runs) or not any(shots.total for shots in data):
        raise InputError(f"{experiment.source}: detector tomography needs data. Give each run a `histogram`.")
    outcomes = max(int(max(shots.values.max(initial=0) for shots in data)) + 1, 2)
    size = experiment.space.dimension
    if outcomes * size**2 * max(size**2, len(data)) > _MAX_ENTRIES:
        raise InputError(f"{experiment.source}: {outcomes} outcomes in dimension {size} are too many. Merge outcomes.")
    counts = np.array([np.bincount(shots.values[:, 0].astype(int), shots.counts, outcomes) for shots in data], float)
    unitaries = np.array([run.setting.unitary() for run in experiment.runs])
    states = np.array([experiment.known[run.state].density() for run in experiment.runs])
    return unitaries @ states @ unitaries.conj().swapaxes(1, 2), counts


def _figures(experiment: Experiment, outcomes: int) -> list[tuple[str, str, str, np.ndarray]]:
    """The name, subject, text and O (outcomes, d, d) of each figure Σ Tr(O_k Π_k)."""
    size = experiment.space.dimension
    figures = []
    if outcomes == size:
        diagonal = np.eye(size)[:, :, None] * np.eye(size, dtype=complex) / size
        figures.append(("assignment_fidelity", "detector", "mean of <k|Π_k|k>", diagonal))
    operators = {} if experiment.observables else {"mean_probability": ("Tr(Π)/d", np.eye(size, dtype=complex) / size)}
    operators |= {name: (observable.text, observable.matrix()) for name, observable in experiment.observables.items()}
    for name, observable in experiment.observables.items():
        if observable.kind != "linear":
            raise InputError(f"the observable '{name}' is not linear, so an effect has no value of it. Leave it out.")
    for outcome, chosen in enumerate(np.eye(outcomes)[:, :, None, None]):
        figures += [(name, f"outcome {outcome}", text, chosen * matrix) for name, (text, matrix) in operators.items()]
    return figures


def _attempts(size: int) -> list[conic.Attempt]:
    attempts: list[conic.Attempt] = [{"solver": "SCS", "eps": 1e-7}]
    if size <= _LARGEST_INTERIOR_POINT:
        attempts.append({"solver": "CLARABEL", "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7, "tol_feas": 1e-7})
    return attempts


def _missing_package(size: int) -> str | None:
    return conic.missing_package(*(attempt["solver"] for attempt in _attempts(size)))


def _bounds(basis: np.ndarray, effects: np.ndarray, operator: np.ndarray) -> list[float] | None:
    """The least and the greatest value among the POVMs that give the same probabilities. None without a solver."""
    size = basis.shape[-1]
    if _missing_package(size):
        return None

    import cvxpy as cp

    free = [cp.Variable((size, size), hermitian=True) for _ in effects]
    rows = basis.conj().reshape(len(basis), -1)
    constraints: list[Any] = [sum(free) == np.eye(size), *(variable >> 0 for variable in free)]
    for variable, effect in zip(free[1:], effects[1:], strict=True):
        constraints.append(cp.real(rows @ cp.vec(variable - effect, order="C")) == 0)
    value = sum(cp.real(cp.trace(part @ effect)) for part, effect in zip(operator, free, strict=True))
    problems = [cp.Problem(sense(value), constraints) for sense in (cp.Minimize, cp.Maximize)]
    return [conic.optimum(problem, _attempts(size)) for problem in problems]


def _observables(
    experiment: Experiment, states: np.ndarray, counts: np.ndarray, effects: np.ndarray, options: Options
) -> list[dict[str, Any]]:
    """An identifiable figure is linear in the probabilities, so the linear profile gives its interval."""
    root = np.sqrt(counts.sum(1, keepdims=True))
    entries = []
    basis = extend_basis(states[:0], states[root[:, 0] > 0])
    inverse = np.linalg.pinv(as_vectors(states) * root, 1e-9)
    upper_end = jax.jit(linear.upper_end)
    threshold = normal_level(options.confidence, options.side) ** 2
    for name, subject, text, operator in _figures(experiment, len(effects)):
        value = float((as_vectors(operator) * as_vectors(effects)).sum())
        entry: dict[str, Any] = {"name": name, "state": subject, "text": text, "estimate": value}
        if all(in_span(basis, block) for block in operator):
            weights = (as_vectors(operator) @ inverse).T * root
            spectra = np.linalg.eigvalsh(operator)
            limits = spectra.clip(max=0).sum(), spectra.clip(min=0).sum()
            ends = [sign * float(upper_end(sign * weights, counts, threshold)) for sign in (-1, 1)]
            interval = np.clip(np.where(np.isin([0, 1], SIDES[options.side]), ends, limits), *limits)
            entry |= {"identifiable": True, "bounds": [value, value], "interval": interval, "method": "linear"}
            entry |= {"intervals": {"linear": interval}, "linear_estimate": float(linear.estimate(weights, counts))}  # type: ignore[arg-type]
        else:
            entry |= {"identifiable": False, "bounds": _bounds(basis, effects, operator)}
            entry |= {"interval": None, "method": None, "intervals": {}}
        entries.append(entry)
    return entries


def _shortfall(counts: np.ndarray, fit: PovmFit) -> np.ndarray:
    return np.asarray(Multinomial().half_deviance(counts, fit.probabilities))  # type: ignore[arg-type]


def _unused_options(options: Options) -> list[str]:
    warnings = []
    if options.solver not in ("auto", "newton"):
        warnings.append(f"The solver {options.solver} is not used: detector tomography has only Newton's method.")
    if options.restarts:
        warnings.append("Restarts are not used: the likelihood of a detector is concave, so it has no lower maxima.")
    return warnings


def _replicates_at_once(chunk: int | None, size: int, counts: np.ndarray) -> int:
    """The chunk that was asked for, as far as memory allows, or else one that stays in the processor's cache."""
    runs, outcomes = counts.shape
    entries = outcomes * size**2 * max(size**2, runs)
    return max(_ENTRIES_AT_ONCE // entries if chunk is None else min(chunk, _MAX_ENTRIES // entries), 1)


def analyze_detector(
    experiment: Experiment, options: Options, progress: Progress | None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The result's document and arrays. JAX's 64-bit mode must be on."""
    if (options.estimator, options.interval or "linear") != ("ml", "linear") or options.float32:
        raise InputError("detector tomography has the ml estimator and the linear interval, in double precision only.")
    states, counts = probes_and_counts(experiment)
    warnings = [*experiment.warnings, *_unused_options(options)]
    size = states.shape[-1]
    shots = counts.sum(1)
    tolerance = float(tolerances(options.tolerance, counts)[0])
    fit = fit_povm(states, counts[None], min(max(_POLISH * tolerance, 1e-11 * counts.sum()), tolerance))
    converged = bool(fit.gap[0] <= tolerance)
    half_deviance = _shortfall(counts[None], fit)[0]
    if not converged:
        warnings.append(f"The fit did not converge: its gap is {fit.gap[0]:.3g}. Loosen the tolerance.")
    replicates = options.replicates if converged else 0
    rng = np.random.default_rng(options.seed)
    statistics = np.empty(replicates)
    chances = fit.probabilities[0] / fit.probabilities[0].sum(1, keepdims=True)
    step = _replicates_at_once(options.chunk, size, counts)
    for done in range(0, replicates, step):
        drawn = rng.multinomial(shots.astype(np.int64), chances, (min(step, replicates - done), len(shots)))
        again = fit_povm(states, drawn.astype(float), tolerance)
        statistics[done : done + step] = np.where(again.gap <= tolerance, -_shortfall(drawn, again).sum((1, 2)), np.nan)
        if progress:
            progress("bootstrap", done + len(drawn), replicates)
    good = int(np.isfinite(statistics).sum())
    statistic = -float(half_deviance.sum())
    if good < replicates:
        warnings.append(f"{replicates - good} of {replicates} bootstrap replicates did not converge, and are left out.")
    p_value = (1 + int((statistics <= statistic).sum())) / (1 + good) if good else None
    runs = diagnostics.run_entries(experiment, counts, shots[:, None] * chances, half_deviance)
    observables = _observables(experiment, states, counts, fit.effects[0], options)
    bounded = all(np.isfinite(entry["bounds"]).all() for entry in observables if entry["bounds"] is not None)
    if any(entry["bounds"] is None for entry in observables) and (package := _missing_package(size)):
        warnings.append(f"Figures that the states do not determine have no bounds: their SDP {conic.needs(package)}.")
    if not bounded:
        warnings.append("The bounds of a figure that the states do not determine did not converge.")
    document = {
        "converged": converged and bounded,
        "log_likelihood": (counts * np.log(fit.probabilities[0])).sum(),
        "gap": fit.gap[0],
        "span": {"rank": len(extend_basis(states[:0], states[shots > 0])), "of": size**2},
        "states": {},
        "detector": {"effects": list(fit.effects[0]), "tolerance": tolerance, "iterations": fit.iterations[0]},
        "readout": None,
        "observables": observables,
        "confidence": options.confidence,
        "side": options.side,
        "bootstrap": {"replicates": replicates, "failed": replicates - good},
        "model_check": diagnostics.model_check(runs, statistic, p_value, warnings),
        "runs": runs,
        "warnings": warnings,
    }
    return document, {"statistic": statistics} if replicates else {}
