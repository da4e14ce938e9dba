"""``process``: the channel, its figures with their bounds and intervals, and the model check."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtomo import io, policy
from jaxtomo.algebra.channels import blocks, without_lost_level
from jaxtomo.analysis import channel_forms
from jaxtomo.analysis.fitting import Fitting, is_unfinished
from jaxtomo.analysis.observables import observable_entry
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.sources import Source, as_experiment
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.process import NAME, ProcessExperiment
from jaxtomo.errors import InputError
from jaxtomo.estimators import channels as estimators
from jaxtomo.estimators.likelihood import Tolerance
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.process_document import from_process_document, is_process, read_efficiency
from jaxtomo.models.process import PreparedProcess, prepare_process
from jaxtomo.models.readouts.fixed import FixedReadout, PostselectedReadout
from jaxtomo.notation.gates import parse_gate
from jaxtomo.results.result import Result, jsonable
from jaxtomo.schedule import Progress, Schedule
from jaxtomo.solvers.conic import needs
from jaxtomo.solvers.diamond import diamond_distance, missing_package
from jaxtomo.uncertainty.channels import AVERAGE_FIDELITY, ChannelEstimator, ChannelLinear, channel_quantities
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.inference import PROFILE_METHODS, Inference
from jaxtomo.uncertainty.quantities import Quantity


def as_process_experiment(
    source: Source, target: Any = None, efficiency: Any = None, bit_order: str | None = None
) -> ProcessExperiment:
    """With data, and with ``target`` and ``efficiency`` in place of the file's."""
    is_document = isinstance(source, Mapping) and is_process(source)
    if is_document and bit_order not in (None, "left"):
        raise InputError("the keys of an experiment file have qubit 0 on the left. Leave `bit_order` out.")
    experiment: Experiment
    if is_document:
        experiment = from_process_document(source, Path(), "experiment")  # type: ignore[arg-type]
    else:
        experiment = as_experiment(source, bit_order=bit_order)
    if not isinstance(experiment, ProcessExperiment):
        raise InputError(
            f"{experiment.source}: nothing in it is prepared and sent through a process. "
            "Add a `prepare` column or key, or use `jaxtomo analyze` for states."
        )
    if experiment.is_scenario:
        raise InputError(f"{experiment.source} is a scenario, with no data. Draw some first, with `jaxtomo simulate`.")
    return with_target(experiment, target, efficiency)


def with_target(experiment: ProcessExperiment, target: Any, efficiency: Any) -> ProcessExperiment:
    """None keeps what the file says."""
    if target is not None:
        inputs = Inputs(Path())
        with at("target"):
            gate = parse_gate(target, experiment.input_space, experiment.space, inputs.array)
        inputs.note([experiment.input_hash, gate.kraus])
        digest = inputs.digest if inputs.paths or not isinstance(target, str) else experiment.input_hash
        experiment = replace(experiment, target=gate, inputs=(*experiment.inputs, *inputs.paths), input_hash=digest)
    return experiment if efficiency is None else replace(experiment, efficiency=read_efficiency(efficiency))


def process(
    source: Source,
    *,
    target: Any = None,
    efficiency: Any = None,
    diamond: bool | None = None,
    kind: str | None = None,
    noise: str | None = None,
    bins: Any = None,
    edges: Any = None,
    binning: str | None = None,
    bright: str | None = None,
    bit_order: str | None = None,
    estimator: str = "ml",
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
    """Estimate a channel, and the readout with it where there are calibration runs.

    ``source`` is a file, Qiskit's ``ExperimentData``, or a mapping with the keys of an experiment file. The keywords
    are the flags of ``jaxtomo process``. ``target`` is text such as ``"cnot(1, 0)"``, a matrix, or Kraus operators.
    By default the size of the channel decides ``replicates``, and whether the ``diamond`` distance is computed.
    Bad input raises ``InputError``. A fit that has no certificate says so in ``converged``.
    """
    options = Options(
        estimator, solver, tolerance, restarts, bool(float32), Options.replicates if replicates is None else replicates,
        calibration_replicates, interval, confidence, side, seed, chunk,
    )  # fmt: skip
    experiment = io.override(
        as_process_experiment(source, target, efficiency, bit_order),
        None,
        kind,
        noise,
        bins,
        edges,
        binning,
        bright=bright,
    )
    assert isinstance(experiment, ProcessExperiment)
    if experiment.target is None and experiment.input_space.dimension == experiment.space.dimension:
        note = "No target was given, so the fidelities are with the identity. Name the gate with --target."
        identity = parse_gate("identity", experiment.input_space, experiment.space, None)
        experiment = replace(experiment, target=identity, warnings=(*experiment.warnings, note))
    with jax.enable_x64(True):
        prepared = prepare_process(experiment, options.seed)
        if replicates is None:
            options = replace(options, replicates=_affordable_replicates(prepared, options))
        return _analyze(prepared, options, diamond, progress)


def _affordable_replicates(prepared: PreparedProcess, options: Options) -> int:
    size = prepared.model.space.dimension
    complete = len(prepared.bases[0]) == prepared.channel.full_rank
    if size > policy.WRITTEN_CHANNEL_UP_TO:
        needed = not isinstance(prepared.model.readout, FixedReadout) or options.interval not in (None, "linear")
        return 199 if needed or isinstance(prepared.model.readout, PostselectedReadout) else 0
    return 2000 if size <= 9 else 999 if complete and options.estimator != "mlme" else 199


def _barred(prepared: PreparedProcess) -> dict[str, str]:
    if isinstance(prepared.model.readout, PostselectedReadout):
        return dict.fromkeys(PROFILE_METHODS, "the lost shots were not counted")
    return {}


def _estimator(engine: Engine, name: str, complete: bool) -> ChannelEstimator | None:
    if name == "ml" or (name == "mlme" and complete):  # With complete data, one channel maximises the likelihood.
        return None
    if obstacle := estimators.obstacle(name, engine.model):
        raise InputError(f"the estimator {name} does not apply: {obstacle}. Choose another.")
    if name == "linear" and not complete:
        raise InputError("linear inversion needs complete data. Choose the estimator ml, mlme or projected.")
    return ChannelEstimator(engine, name)


def _analyze(prepared: PreparedProcess, options: Options, diamond: bool | None, progress: Progress | None) -> Result:
    experiment = prepared.experiment
    warnings = list(prepared.warnings)
    schedule = Schedule(progress)
    engine = Engine.of(prepared.model, prepared.counts, progress=schedule, **options.for_engine)
    estimator = _estimator(engine, options.estimator, len(prepared.bases[0]) == prepared.channel.full_rank)
    quantities = channel_quantities(prepared, prepared.bases[0])
    fitting = Fitting.of(prepared, engine, options, warnings, schedule, quantities, _barred(prepared))
    fit = fitting.fit
    data = fitting.data
    states = data.fits["states"]
    converged = bool(fit["converged"])
    (basis,) = prepared.measured(fit["transition"].astype(float)) if converged else prepared.bases
    if estimator is not None and converged:
        found = estimator.run(data.counts, data.fits)
        states = found["states"]
        converged = bool(found["converged"][0])
        if not converged:
            warnings.append(f"The estimator {options.estimator} did not converge. No intervals were computed. Try ml.")

    if basis is not prepared.bases[0]:
        quantities = channel_quantities(prepared, basis)
    inference = fitting.inference(engine, quantities, estimator)
    entries = [_entry(inference, quantity, states, converged, options, warnings) for quantity in inference.quantities]
    document, arrays = fitting.entries(inference, converged)
    schedule.finish()

    inputs = experiment.input_space.dimension
    complete = len(basis) == prepared.channel.full_rank
    whole = inputs * states[0, 0].astype(complex)
    choi = without_lost_level(whole, inputs) if experiment.lossy else whole
    forms = channel_forms.forms_of(choi, inputs)
    usable = complete and bool(np.isfinite(choi).all())
    _add_average_fidelity(entries, arrays, experiment)
    if experiment.target is not None and (diamond or (diamond is None and len(whole) <= policy.WRITTEN_CHANNEL_UP_TO)):
        entries.append(_diamond_entry(choi if usable else None, experiment, arrays, warnings))
    if not complete:
        warnings.append(
            f"The data are incomplete: they see {len(basis)} of the channel's {prepared.channel.full_rank} dimensions. "
            "Its matrices are one choice among all that fit as well. Add inputs or bases"
            + (", or use --estimator mlme for the least committed choice." if options.estimator == "ml" else ".")
        )
        if forms["ptm"] is not None and isinstance(basis, np.ndarray):
            arrays["measured_ptm"] = channel_forms.measured_transfer_entries(experiment, basis)
    if usable and forms["kraus"] is None:
        warnings.append(
            "The linear estimate is not completely positive, so it has no Kraus operators and its figures may leave "
            "their range. --estimator projected gives the nearest channel."
        )
    document |= {
        "kind": "process",
        "converged": converged and not any(map(is_unfinished, entries)),
        "span": {"rank": len(basis), "of": prepared.channel.full_rank},
        "dimensions": {"input": inputs, "output": experiment.space.dimension},
        "lossy": experiment.lossy,
        "trace_error": np.abs(np.einsum("aibi->ab", blocks(whole, inputs)) - np.eye(inputs)).max(),
        **forms,
        "target": experiment.target
        and {"text": experiment.target.text, "ptm": channel_forms.forms_of(experiment.target.choi, inputs)["ptm"]},
        "errors": channel_forms.leading_errors(experiment, choi) if usable else None,
        "readout": _readout_entry(prepared, document["readout"]),
        "observables": entries,
    }
    return Result(jsonable(document), arrays, experiment.inputs)


def _entry(
    inference: Inference, quantity: Quantity, states: np.ndarray, converged: bool, options: Options, warnings: list[str]
) -> dict[str, Any]:
    """Nobody asked for unitarity and entropy, so what limits them is said beside the table and not in warnings."""
    asked = isinstance(quantity, ChannelLinear) or quantity.name.endswith("fidelity")
    return observable_entry(inference, quantity, states, converged, options, warnings if asked else [])


def _readout_entry(prepared: PreparedProcess, entry: dict[str, Any]) -> dict[str, Any]:
    """Without the row and the column for loss: a row then sums to the efficiency of its outcome."""
    experiment = prepared.experiment
    rows, columns = entry["transition"].shape
    kept = entry["transition"][: rows - experiment.lossy, : columns - (experiment.lost is not None)]
    noise = "postselected" if isinstance(prepared.model.readout, PostselectedReadout) else entry["noise"]
    return entry | {"transition": kept, "noise": noise, "efficiency": experiment.efficiency}


def _add_average_fidelity(
    entries: list[dict[str, Any]], arrays: dict[str, np.ndarray], experiment: ProcessExperiment
) -> None:
    """Where it is (d F + 1) / (d + 1), its bounds and intervals are those of the process fidelity F."""
    size = experiment.input_space.dimension
    first = entries[0]
    if (
        experiment.target is None
        or len(experiment.target.kraus) > 1
        or any(entry["name"] == AVERAGE_FIDELITY for entry in entries)
    ):
        return

    def moved(value: Any, offset: int = 1) -> Any:
        return None if value is None else (size * np.asarray(value) + offset) / (size + 1)

    values = ("estimate", "bounds", "interval", "linear_estimate", "ml_estimate")
    entry = first | {key: moved(first[key]) for key in values if key in first}
    entry |= {key: moved(first[key], 0) for key in ("bias", "sd")}
    entry |= {"name": AVERAGE_FIDELITY, "intervals": {key: moved(ends) for key, ends in first["intervals"].items()}}
    entries.insert(1, entry)
    for name in {"bounds", "nonparametric_bounds"} & set(arrays):
        arrays[name] = np.insert(arrays[name], 1, moved(arrays[name][:, 0]), 1)


def _diamond_entry(
    choi: np.ndarray | None, experiment: ProcessExperiment, arrays: dict[str, np.ndarray], warnings: list[str]
) -> dict[str, Any]:
    """An estimate with no interval: each replicate would need an SDP of its own."""
    assert experiment.target is not None
    value = None
    if choi is not None and (package := missing_package(len(choi))):
        warnings.append(f"The diamond distance is left out: it {needs(package)}.")
    elif choi is not None:
        value = diamond_distance(choi, experiment.target.choi, experiment.input_space.dimension)
        if np.isnan(value):
            value = None
            warnings.append("cvxpy did not reach an optimal answer for the diamond distance, so none is given.")
    for name in {"bounds", "nonparametric_bounds"} & set(arrays):
        arrays[name] = np.pad(arrays[name], [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    return dict.fromkeys(("interval", "method", "bias", "sd", "linear_estimate", "calibration")) | {
        "name": "diamond_distance",
        "state": NAME,
        "text": experiment.target.text,
        "estimate": value,
        "identifiable": choi is not None,
        "bounds": None if value is None else [value, value],
        "intervals": dict.fromkeys(("calibrated", "profile", "basic", "bias_corrected")),
    }
