"""``analyze``: estimate, bounds, intervals and the model check."""

import os
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from jaxtomo import __version__, io
from jaxtomo.analysis import diagnostics, estimation, separate, spin_blocks, visibility
from jaxtomo.analysis.budget import systematics_entry
from jaxtomo.analysis.detector import analyze_detector
from jaxtomo.analysis.observables import check_interval, observable_entry
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.result import FORMAT, Result, jsonable
from jaxtomo.analysis.self_calibration import self_calibrated
from jaxtomo.errors import InputError
from jaxtomo.estimators.catalogue import Choice
from jaxtomo.estimators.likelihood import DEFAULT_TOLERANCE, Tolerance
from jaxtomo.estimators.parameters import Given
from jaxtomo.models import process
from jaxtomo.models.block_design import uses_blocks
from jaxtomo.models.blocks import SpinBlocks
from jaxtomo.models.experiment import Experiment
from jaxtomo.models.homodyne import Homodyne
from jaxtomo.models.outcomes import outcome_labels
from jaxtomo.models.preparation import Prepared, prepare_data
from jaxtomo.models.span import measured_entries
from jaxtomo.solvers.batching import Arrays, take
from jaxtomo.uncertainty.bootstrap import Fitted
from jaxtomo.uncertainty.engine import Engine, Progress
from jaxtomo.uncertainty.estimation import suited_to
from jaxtomo.uncertainty.free_readout import FreeComparison
from jaxtomo.uncertainty.inference import METHODS, Inference
from jaxtomo.uncertainty.large import engine_for
from jaxtomo.uncertainty.quantities import Quantity, quantities_of

Source = Experiment | str | os.PathLike[str] | Mapping[str, Any] | list[Any]


def as_experiment(source: Source, config: str | os.PathLike[str] | None = None) -> Experiment:
    if not isinstance(source, Experiment):
        return io.load(source, config=config)
    if config is not None:
        raise InputError("`config` goes with a file, and this experiment is already loaded. Give it to `load`.")
    return source


@dataclass(eq=False)
class _Restricted(Inference):
    """``barred`` names the methods that do not hold for this kind of data, with the reason."""

    barred: dict[str, str] = field(default_factory=dict, kw_only=True)

    def obstacle(self, method: str, quantity: Quantity) -> str | None:
        return self.barred.get(method) or super().obstacle(method, quantity)


def _is_unbinned(experiment: Experiment) -> bool:
    return any(isinstance(run.detector, Homodyne) and run.detector.unbinned for run in experiment.runs)


def _barred(experiment: Experiment) -> dict[str, str]:
    if _is_unbinned(experiment):
        return {method: "the samples are unbinned" for method in METHODS if method != "profile"}
    return {}


def analyze(
    experiment: Source,
    *,
    observable: Mapping[str, Any] | Sequence[str] | None = None,
    kind: str | None = None,
    noise: str | None = None,
    bins: Any = None,
    edges: Any = None,
    binning: str | None = None,
    cutoff: int | str | None = None,
    efficiency: float | None = None,
    vacuum_variance: float | None = None,
    unbinned: bool = False,
    config: str | os.PathLike[str] | None = None,
    representation: str = "auto",
    estimator: str = "ml",
    parameter: Given = None,
    solver: str = "auto",
    tolerance: Tolerance = None,
    restarts: int = 0,
    float32: bool = False,
    replicates: int = 2000,
    calibration_replicates: int | None = None,
    interval: str | None = None,
    confidence: float = 0.95,
    side: str = "both",
    seed: int = 0,
    chunk: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the states and the readout, and give each observable its bounds and intervals.

    The keywords are the flags of ``jaxtomo analyze``. ``progress(task, done, total)`` is called during
    long work. Bad input raises ``InputError``. A fit that has no certificate does not raise: the
    result says so in ``converged`` and in its warnings. JAX's global configuration is left as it is.
    """
    options = Options(
        estimator, solver, tolerance, restarts, bool(float32), replicates,
        calibration_replicates, interval, confidence, side, seed, chunk, parameter,
    )  # fmt: skip
    experiment = io.override(
        process.of_states(as_experiment(experiment, config)), observable, kind, noise, bins, edges, binning,
        cutoff=cutoff, efficiency=efficiency, vacuum_variance=vacuum_variance, unbinned=unbinned,
    )  # fmt: skip
    experiment, options, choice = estimation.chosen(experiment, options)
    parts: list[Result] = []

    def of_states(own: Experiment, chosen: Options) -> Result:
        parts.append(_analyze(prepare_data(own, chosen.seed, representation), chosen, choice, progress))
        return parts[-1]

    with jax.enable_x64(not float32):
        if experiment.has_unknown_detector:
            document, arrays = analyze_detector(experiment, options, progress)
            document |= {"system": asdict(experiment.space), "provenance": provenance_entry(experiment, options)}
            return Result(jsonable({"format": FORMAT} | document), arrays, experiment.inputs)
        if not uses_blocks(experiment, representation) and separate.is_separable(experiment):
            result = separate.analyze_separately(experiment, options, of_states)
            result.document["estimator"] = estimation.merged([part.document["estimator"] for part in parts])
            result.document["provenance"] = jsonable(provenance_entry(experiment, options))
            return result
        return of_states(experiment, options)


def _analyze(prepared: Prepared, options: Options, choice: Choice, progress: Progress | None) -> Result:
    prepared, calibrated = self_calibrated(prepared)
    experiment, counts, warnings = prepared.experiment, prepared.counts[None], list(prepared.warnings)
    if unbinned := _is_unbinned(experiment):
        options = replace(options, replicates=0)
        warnings.append("Unbinned samples have no bootstrap and no model check. The default bins give both.")
    if blocks := isinstance(prepared.model.space, SpinBlocks):
        spin_blocks.check_estimator(choice.name)
        options = spin_blocks.affordable(options, prepared.model, warnings)
    engine = engine_for(prepared.model, prepared.counts, progress=progress, **options.for_engine)
    choice.check(engine.model, prepared.counts)
    fits, restarts = best_fit(engine, counts, options.restarts, warnings)
    fit = take(fits | engine.assess(counts, fits), 0)
    converged = bool(fit["converged"])
    warn_of_fit(engine, fit, options, warnings)

    bases = (
        prepared.measured(fit["transition"].astype(float), fit["probabilities"].astype(float))
        if converged
        else prepared.bases
    )
    data = Fitted(counts.astype(engine.real_type), fits, np.zeros(1, int))
    estimated, states, about = estimation.Estimated.of(engine, choice, data), fit["states"], None
    if estimated is not None:
        states, about = estimated.states[0], estimated.entry(experiment.unknown, warnings)
        converged &= estimated.converged
    comparison = FreeComparison(engine) if experiment.readout.noise in ("poisson", "convolution") else None
    inference = _Restricted(
        suited_to(choice, engine),
        quantities_of(experiment, bases),
        data,
        options.replicates,
        options.calibration_replicates,
        options.confidence,
        options.side,
        estimated,
        comparison=comparison,
        barred=_barred(experiment),
    )
    check_interval(inference, options.interval)
    observables = [
        observable_entry(inference, quantity, states[None], converged, options, warnings)
        for quantity in inference.quantities
    ]
    systematics = systematics_entry(prepared, calibrated, inference, observables, warnings)
    arrays, bootstrap, p_value = diagnostics.raw_histograms(experiment), {"replicates": 0, "failed": 0}, None
    if converged and options.replicates:
        bootstrap = bootstrap_entry(inference, options, arrays, warnings)
        p_value = float(inference.p_values()[0]) if bootstrap["failed"] < options.replicates else None
    expected = prepared.model.sampling.exposure(prepared.counts) * fit["probabilities"]  # type: ignore[arg-type]
    runs = diagnostics.run_entries(experiment, prepared.counts, expected, fit["shortfall"])
    check = diagnostics.model_check(
        runs, float(fit["statistic"]), p_value, warnings if converged and not unbinned else []
    )
    if comparison is not None and converged:
        check["free"] = comparison.entry(data.counts, fits, warnings)

    document = {
        "format": FORMAT,
        "converged": converged
        and not any(map(is_unfinished, observables))
        and (not systematics or systematics["converged"]),
        "log_likelihood": fit["log_likelihood"],
        "gap": (np.add if experiment.has_unknown_rate else np.maximum)(fit["state_gap"], fit["readout_gap"]),
        "representation": "dense",
        "span": {
            "rank": min(map(len, bases)),
            "of": experiment.space.dimension**2,
            "ranks": dict(zip(experiment.unknown, map(len, bases), strict=True)),
        },
        "states": dict(zip(experiment.unknown, states, strict=True)),
        "readout": readout_entry(prepared, fit),
        "design": None if blocks else visibility.design_entries(prepared, bases, states, fit["transition"]),
        "mode": visibility.mode_entry(experiment, states, warnings),
        "observables": observables,
        "systematics": systematics,
        "confidence": options.confidence,
        "side": options.side,
        "bootstrap": bootstrap,
        "model_check": None if unbinned else check,
        "estimator": about,
        "fit": {
            "estimator": options.estimator,
            "solver": engine.fallback if fit["fell_back"] else engine.solver,
            "iterations": fit["iterations"],
            "state_gap": fit["state_gap"],
            "readout_gap": fit["readout_gap"],
            "tolerance": engine.tolerance,
            "readout_certificate": "global" if engine.model.readout.global_gap else "local",
            "restarts": restarts,
        },
        "system": asdict(experiment.space),
        "runs": [] if unbinned else runs,
        "provenance": provenance_entry(experiment, options),
        "warnings": warnings,
    }
    if blocks:
        document |= spin_blocks.block_entries(experiment, states, bases)
    else:
        arrays["measured"] = np.array([measured_entries(basis) for basis in bases])
    return Result(jsonable(document), arrays, experiment.inputs)


def readout_entry(prepared: Prepared, fit: Arrays) -> dict[str, Any]:
    """Runs with their own detectors have neither bin edges nor a transition matrix."""
    experiment, direct = prepared.experiment, prepared.experiment.is_direct
    edges = [[int(edge) if edge == int(edge) else edge for edge in own] for own in prepared.edges]
    return {
        "noise": "rate" if experiment.has_unknown_rate else experiment.readout.noise,
        "edges": None if direct else edges,
        "outcomes": None if direct else outcome_labels(experiment),
        "transition": None if direct else fit["transition"],
        "parameters": prepared.model.readout.describe(fit["readout"]),  # type: ignore[arg-type]
        "training_shots": prepared.training_shots,
    }


def best_fit(engine: Engine, counts: np.ndarray, restarts: int, warnings: list[str]) -> tuple[Arrays, dict[str, Any]]:
    """The best of the fit from the pseudo-inverse start and those from random starts."""
    fits = engine.fit(counts, polish=True)
    if not restarts:
        return fits, {"count": 0, "converged": 0, "spread": None}
    others = engine.restart(counts[0], restarts)
    fits = {name: np.concatenate([fits[name], others[name]]) for name in fits}
    heights = np.where(fits["converged"], fits["statistic"], -np.inf)
    spread = float(np.ptp(heights[fits["converged"]])) if fits["converged"].any() else None
    if spread is not None and spread > 10 * engine.tolerance.max():
        warnings.append(
            f"The restarts ended at different maxima, up to {spread:.3g} apart in log-likelihood. The best is "
            "reported, and a better one may exist. More references pin the readout down."
        )
    entry = {"count": restarts, "converged": others["converged"].sum(), "spread": spread}
    return take(fits, np.array([heights.argmax()])), entry


def warn_of_fit(engine: Engine, fit: Arrays, options: Options, warnings: list[str]) -> None:
    if not fit["converged"]:
        remedy = "leave out --float32" if options.float32 else "try the other solver"
        warnings.append(
            f"The fit did not converge: after {fit['iterations']} steps its gaps are {fit['state_gap']:.3g} for the "
            f"states and {fit['readout_gap']:.3g} for the readout, above the tolerance of "
            f"{engine.tolerance.min():.3g}. No intervals were computed. Loosen the tolerance, or {remedy}."
        )
    elif options.tolerance is None and engine.tolerance[0] > 1.01 * DEFAULT_TOLERANCE:
        warnings.append(
            f"The tolerance is {engine.tolerance[0]:.2g}: with this many shots, {engine.real_type} resolves no less."
        )


def bootstrap_entry(inference: Inference, options: Options, arrays: Arrays, warnings: list[str]) -> dict[str, int]:
    arrays |= {"bounds": inference.parametric.bounds[0], "statistic": inference.parametric.statistic[0]}
    failed = int(inference.parametric.failed[0])
    if options.interval == "nonparametric":
        arrays["nonparametric_bounds"] = inference.nonparametric.bounds[0]
        failed = max(failed, int(inference.nonparametric.failed[0]))
    if failed:
        warnings.append(
            f"{failed} of {options.replicates} bootstrap replicates did not converge, also when retried, and are left "
            "out of the bootstrap intervals. Try a looser tolerance."
        )
    return {"replicates": options.replicates, "failed": failed}


def is_unfinished(entry: dict[str, Any]) -> bool:
    no_bounds = entry["bounds"] is not None and not np.isfinite(entry["bounds"]).all()
    return no_bounds or (entry["method"] is not None and entry["interval"] is None)


def _optics(experiment: Experiment) -> dict[str, Any]:
    """The cutoff, and the distinct values that the runs' detectors have of each calibration."""
    if not experiment.space.mode:
        return {}
    keys = [run.detector.keys() for run in experiment.runs if run.detector]
    found = {name: sorted({own[name] for own in keys if name in own}) for name in ("efficiency", "vacuum_variance")}
    return {"cutoff": experiment.space.levels - 1, "unbinned": _is_unbinned(experiment)} | found


def provenance_entry(experiment: Experiment, options: Options) -> dict[str, Any]:
    spec = experiment.readout
    return {
        "source": experiment.source,
        "input_hash": experiment.input_hash,
        "seed": options.seed,
        "options": asdict(options)
        | {name: getattr(spec, name) for name in ("kind", "noise", "bins", "edges", "binning")}
        | _optics(experiment),
        "versions": {"jaxtomo": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("jax", "jaxlib", "numpy", "cvxpy")},
        "device": jax.default_backend(),
    }
