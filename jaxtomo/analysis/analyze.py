"""``analyze``: the whole job for states or a detector."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxtomo import io, policy, registry
from jaxtomo.analysis import separate
from jaxtomo.analysis.drift.record import add_drift
from jaxtomo.analysis.estimation import chosen
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.pipeline import analysed
from jaxtomo.analysis.readout_only import analysed_readout, is_readout_only
from jaxtomo.analysis.representation import Direct, on_single_shots, option_for_a_fit, prepared_or_direct
from jaxtomo.analysis.sources import Source, as_experiment
from jaxtomo.analysis.subjects.subject import Subject, subject_of
from jaxtomo.core.parts import Parts
from jaxtomo.core.readout import Readout
from jaxtomo.core.sampling import Sampling
from jaxtomo.core.space import StateSpace
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.estimators.choice import Choice
from jaxtomo.estimators.parameters import Given
from jaxtomo.estimators.tolerance import Tolerance
from jaxtomo.estimators.users import Function
from jaxtomo.io.derived import check_derived
from jaxtomo.models.designs.blocks import uses_blocks
from jaxtomo.models.preparation import require_data
from jaxtomo.results.plain import jsonable
from jaxtomo.results.records import Analysed, Analysis
from jaxtomo.results.result import Result
from jaxtomo.schedule import Progress, Schedule
from jaxtomo.solvers.choice import Asked


def analyze(
    experiment: Source,
    *,
    observable: Mapping[str, Any] | Sequence[str] | None = None,
    derived: Mapping[str, str] | Sequence[str] | None = None,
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
    columns: str | Mapping[str, str] | None = None,
    repeats: int | None = None,
    bases: str | Sequence[str] | None = None,
    representation: str = "auto",
    bond: int | str | None = None,
    purification: int | str | None = None,
    ions: str | Sequence[int] | None = None,
    estimator: str | Function = "ml",
    parameter: Given = None,
    solver: Asked = "auto",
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
    space: StateSpace | None = None,
    readout: Readout | None = None,
    sampling: Sampling | None = None,
) -> Result:
    """Estimate the states and the readout, and give each observable its bounds and intervals.

    The keywords are the flags of ``jaxtomo analyze``. By default there are 2000 ``replicates``, and fewer where
    fits are slow. ``progress(task, done, total)`` is called during long work. Bad input raises ``InputError``.
    A fit that has no certificate does not raise: the result says so in ``converged`` and in its warnings.
    JAX's global configuration is left as it is.

    ``space``, ``readout``, ``sampling`` and ``solver`` may be objects of your own, built on ``jaxtomo.core``.
    ``estimator`` may be a JAX function ``f(model, counts)`` that returns the states, (unknown states, d, d).
    """
    options = Options(
        solver=solver,
        tolerance=tolerance,
        restarts=restarts,
        float32=bool(float32),
        replicates=policy.REPLICATES if replicates is None else replicates,
        calibration_replicates=calibration_replicates,
        interval=interval,
        confidence=confidence,
        side=side,
        seed=seed,
        chunk=chunk,
        parameter=parameter,
        bond=bond,
        purification=purification,
    )
    representation = options.representation(representation)
    parts = Parts(space, readout, sampling)
    loaded = as_experiment(experiment, config, bit_order, columns=columns, repeats=repeats, bases=bases)
    if loaded.subject == "process":
        raise InputError(f"{loaded.source}: it describes a process. Use `jaxtomo process`.")
    loaded = io.override(
        loaded, observable, kind, noise, bins, edges, binning,
        bright=bright, cutoff=cutoff, efficiency=efficiency, vacuum_variance=vacuum_variance, unbinned=unbinned,
        ions=ions, derived=derived,
    )  # fmt: skip
    require_data(loaded)
    check_derived(loaded)
    loaded, options, choice = chosen(loaded, options, estimator)

    def again(half: Experiment, quick: Options) -> Analysis:
        quicker = Direct.name if on_single_shots(representation) else representation
        return _analysed(half, quick, choice, parts, quicker, False, None).record

    with jax.enable_x64(True):
        record, arrays = _analysed(loaded, options, choice, parts, representation, replicates is None, progress)
        add_drift(record, loaded, options, again)
    return Result(jsonable(record), arrays, loaded.inputs)


def _analysed(
    experiment: Experiment,
    options: Options,
    choice: Choice,
    parts: Parts,
    representation: str,
    by_size: bool,
    progress: Progress | None,
) -> Analysed:
    if is_readout_only(experiment) and not parts:
        return analysed_readout(experiment, options)
    # A function of the user's is promised all the states at once.
    is_joint = parts or choice.function or on_single_shots(representation) or uses_blocks(experiment, representation)
    is_separate = not is_joint and separate.is_separable(experiment)

    def prepared(part: Experiment, its_seed: int) -> Subject:
        return subject_of(part, its_seed, parts, representation, sparse=True)

    def subjects() -> list[Subject]:
        if is_separate:
            return separate.prepared_apart(experiment, options.seed, prepared)
        return [prepared(experiment, options.seed)]

    needs_a_fit = "a part of your own" if parts else option_for_a_fit(options, representation)
    found, direct = prepared_or_direct(experiment, representation, subjects, needs_a_fit, options.seed, rounded=True)
    schedule = Schedule(progress, parts=len(found or [direct]))

    def of_subject(subject: Subject, its_options: Options) -> Analysed:
        return analysed(subject.calibrated(), its_options, choice, by_size, schedule)

    if direct is not None:
        result = registry.kind("analysis", direct.name)(direct, options, by_size, schedule)
    elif is_separate:
        result = separate.analyze_separately(experiment, found or [], options, of_subject)
    else:
        result = of_subject((found or [])[0], options)
    schedule.finish()
    return result
