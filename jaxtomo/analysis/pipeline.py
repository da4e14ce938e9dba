"""``analyze``: estimate, bounds, intervals and the model check."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import jax
import numpy as np

from jaxtomo import io
from jaxtomo.analysis import effort, estimation, separate, spin_blocks, visibility
from jaxtomo.analysis.budget import systematics_entry
from jaxtomo.analysis.detector import analyze_detector
from jaxtomo.analysis.fitting import Fitting, is_unfinished
from jaxtomo.analysis.observables import observable_entry
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.provenance import provenance_of
from jaxtomo.analysis.self_calibration import self_calibrated
from jaxtomo.analysis.sources import Source, as_experiment
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.estimators.catalogue import Choice
from jaxtomo.estimators.likelihood import Tolerance
from jaxtomo.estimators.parameters import Given
from jaxtomo.limits import MAX_BINS
from jaxtomo.models import process
from jaxtomo.models.designs.bases import measured_entries
from jaxtomo.models.designs.blocks import uses_blocks
from jaxtomo.models.preparation import Prepared, prepare_data
from jaxtomo.models.readouts.sparse import SparseReadout
from jaxtomo.models.spaces.blocks import SpinBlocks
from jaxtomo.results.result import FORMAT, Result, jsonable
from jaxtomo.schedule import Progress, Schedule
from jaxtomo.uncertainty.estimation import suited_to
from jaxtomo.uncertainty.free_readout import FreeComparison
from jaxtomo.uncertainty.inference import METHODS
from jaxtomo.uncertainty.large import engine_for
from jaxtomo.uncertainty.quantities import quantities_of


def analyze(
    experiment: Source,
    *,
    observable: Mapping[str, Any] | Sequence[str] | None = None,
    kind: str | None = None,
    noise: str | None = None,
    bins: Any = None,
    edges: Any = None,
    binning: str | None = None,
    bright: str | None = None,
    cutoff: int | str | None = None,
    efficiency: float | None = None,
    vacuum_variance: float | None = None,
    unbinned: bool = False,
    config: str | os.PathLike[str] | None = None,
    bit_order: str | None = None,
    representation: str = "auto",
    estimator: str = "ml",
    parameter: Given = None,
    solver: str = "auto",
    tolerance: Tolerance = None,
    restarts: int = 0,
    float32: bool = False,
    replicates: int | None = None,
    calibration_replicates: int | None = None,
    interval: str | None = None,
    confidence: float = 0.95,
    side: str = "both",
    seed: int = 0,
    chunk: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the states and the readout, and give each observable its bounds and intervals.

    The keywords are the flags of ``jaxtomo analyze``. By default there are 2000 ``replicates``, and fewer where
    fits are slow. ``progress(task, done, total)`` is called during long work. Bad input raises ``InputError``.
    A fit that has no certificate does not raise: the result says so in ``converged`` and in its warnings.
    JAX's global configuration is left as it is.
    """
    options = Options(
        estimator, solver, tolerance, restarts, bool(float32),
        Options.replicates if replicates is None else replicates,
        calibration_replicates, interval, confidence, side, seed, chunk, parameter,
    )  # fmt: skip
    experiment = io.override(
        process.of_states(as_experiment(experiment, config, bit_order)), observable, kind, noise, bins, edges, binning,
        bright=bright, cutoff=cutoff, efficiency=efficiency, vacuum_variance=vacuum_variance, unbinned=unbinned,
    )  # fmt: skip
    experiment, options, choice = estimation.chosen(experiment, options)
    is_separate = (
        not experiment.has_unknown_detector
        and not uses_blocks(experiment, representation)
        and separate.is_separable(experiment)
    )
    schedule = Schedule(progress, parts=len(experiment.unknown) if is_separate else 1)
    parts: list[Result] = []

    def of_states(part: Experiment, chosen: Options) -> Result:
        prepared = prepare_data(part, chosen.seed, representation, sparse=True)
        parts.append(_analyze(prepared, chosen, choice, replicates is None, schedule))
        return parts[-1]

    with jax.enable_x64(True):
        if experiment.has_unknown_detector:
            document, arrays = analyze_detector(experiment, options, progress)
            document |= {
                "system": asdict(experiment.space),
                "provenance": provenance_of(experiment, options.seed, options.record),
            }
            return Result(jsonable({"format": FORMAT} | document), arrays, experiment.inputs)
        if is_separate:
            result = separate.analyze_separately(experiment, options, of_states)
            result.document["estimator"] = estimation.merged([part.document["estimator"] for part in parts])
            result.document["provenance"] = jsonable(provenance_of(experiment, options.seed, options.record))
        else:
            result = of_states(experiment, options)
    schedule.finish()
    return result


def _barred(prepared: Prepared, choice: Choice, warnings: list[str]) -> dict[str, str]:
    """Where the model holds only the outcomes that were seen, the methods that need others, and why."""
    if prepared.experiment.is_unbinned:
        warnings.append("Unbinned samples have no bootstrap and no model check. The default bins give both.")
        return {method: "the samples are unbinned" for method in METHODS if method != "profile"}
    if not isinstance(prepared.model.readout, SparseReadout):
        return {}
    cause = f"with more than {MAX_BINS} bins in all, only the outcomes that were seen are held"
    if choice.name != "ml":
        raise InputError(f"the estimator {choice.name} does not apply: {cause}. Choose ml, or fewer bins an ion.")
    warnings.append(f"There is no bootstrap and no model check: {cause}. Fewer bins an ion give both.")
    return {method: cause for method in METHODS if method not in ("profile", "linear")}


def _analyze(prepared: Prepared, options: Options, choice: Choice, by_size: bool, schedule: Schedule) -> Result:
    prepared, calibrated = self_calibrated(prepared)
    experiment = prepared.experiment
    warnings = list(prepared.warnings)
    if barred := _barred(prepared, choice, warnings):
        options = replace(options, replicates=0)
    if blocks := isinstance(prepared.model.space, SpinBlocks):
        spin_blocks.check_estimator(choice.name)
    options = effort.affordable(options, prepared.model, by_size, warnings)
    engine = engine_for(prepared.model, prepared.counts, progress=schedule, **options.for_engine)
    choice.check(engine.model, prepared.counts)
    faint = prepared.design.faint()
    quantities = quantities_of(experiment, prepared.bases, faint)
    fitting = Fitting.of(prepared, engine, options, warnings, schedule, quantities, barred)
    fit = fitting.fit
    data = fitting.data
    bases = prepared.bases
    if converged := bool(fit["converged"]):
        bases = prepared.measured(fit["transition"].astype(float), fit["probabilities"].astype(float))
    if bases is not prepared.bases:
        quantities = quantities_of(experiment, bases, faint)

    estimated = estimation.Estimated.of(engine, choice, data)
    states = fit["states"]
    about = None
    if estimated is not None:
        states = estimated.states[0]
        about = estimated.entry(experiment.unknown, warnings)
        converged &= estimated.converged
    comparison = FreeComparison(engine) if experiment.readout.noise in ("poisson", "convolution") else None
    inference = fitting.inference(suited_to(choice, engine), quantities, estimated, comparison=comparison)
    observables = [
        observable_entry(inference, quantity, states[None], converged, options, warnings)
        for quantity in inference.quantities
    ]
    systematics = systematics_entry(prepared, calibrated, inference, observables, warnings)
    document, arrays = fitting.entries(inference, converged, not barred)
    if comparison is not None and converged:
        document["model_check"]["free"] = comparison.entry(data.counts, data.fits, warnings)

    finished = not any(map(is_unfinished, observables)) and (not systematics or systematics["converged"])
    ranks = dict(zip(experiment.unknown, map(len, bases), strict=True))
    document |= {
        "converged": converged and finished,
        "representation": "dense",
        "span": {"rank": min(ranks.values()), "of": experiment.space.dimension**2, "ranks": ranks},
        "states": dict(zip(experiment.unknown, states, strict=True)),
        "design": None if blocks else visibility.design_entries(prepared, bases, states, fit["transition"]),
        "mode": visibility.mode_entry(experiment, states, warnings),
        "observables": observables,
        "systematics": systematics,
        "estimator": about,
    }
    if blocks:
        document |= spin_blocks.block_entries(experiment, states, bases)
    else:
        arrays["measured"] = np.array([measured_entries(basis) for basis in bases])
    return Result(jsonable(document), arrays, experiment.inputs)
