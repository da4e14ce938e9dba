"""Reads a study, and checks every cell of it before any work starts."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from jaxtomo import io, registry
from jaxtomo.analysis import prediction
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.representation import Direct, on_single_shots, option_for_a_fit, prepared_or_direct
from jaxtomo.analysis.subjects.subject import Subject, subject_of
from jaxtomo.core.parts import Parts
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.estimators.catalogue import ESTIMATORS, estimator_named
from jaxtomo.estimators.choice import Choice, choose
from jaxtomo.estimators.users import Function
from jaxtomo.io import sweep
from jaxtomo.io.derived import check_derived
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.schema import Section, plain, validate
from jaxtomo.io.text import read_toml
from jaxtomo.io.versions import check_format
from jaxtomo.limits import MAX_EXPERIMENTS
from jaxtomo.models.simulation.scenario import truth_of, with_mixed_truth
from jaxtomo.notation.numbers import whole_number
from jaxtomo.notation.tokens import quoted
from jaxtomo.solvers.choice import Asked
from jaxtomo.studies import precision
from jaxtomo.studies.cell import DEFAULT, OWN, Cell
from jaxtomo.studies.fitted_cell import build_cell
from jaxtomo.studies.random_truths import Draw, with_drawn_truths
from jaxtomo.studies.theory import Theory
from jaxtomo.uncertainty.intervals.method import method_named

FORMAT = 1
_INTERVAL_EXPERIMENTS = 100
_DEFAULT_METHODS = (DEFAULT, "basic", "bias_corrected")

StudySource = str | os.PathLike[str] | Mapping[str, Any]


class Settings(Section):
    """What may stand at the top of the file, or be swept."""

    experiments: int = 1000
    interval_experiments: int | None = None
    replicates: int = 200
    calibration_replicates: int | None = None
    interval: str | None = None
    confidence: float = 0.95
    side: str = "both"
    representation: str = "auto"
    bond: int | str | None = None
    purification: int | str | None = None
    restarts: int = 0
    solver: str = "auto"
    tolerance: Any = None
    float32: bool = False
    seed: int = 0
    chunk: int | None = None


class StudyFile(Settings):
    format: Annotated[int, Field(ge=1, le=FORMAT)] = FORMAT
    scenario: Any = None
    estimators: list[str] | None = None
    parameters: dict[str, dict[str, Any]] = Field(default_factory=dict)
    methods: list[str] | None = None
    follow: Annotated[list[str], Field(min_length=1)] | None = None
    precision: dict[str, float] = Field(default_factory=dict)
    predict: bool | None = None
    control_variate: bool = False
    sweep: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Plan:
    source: str
    keys: tuple[str, ...]  # of the sweep
    cells: tuple[Cell, ...]
    inputs: frozenset[Path]
    warnings: tuple[str, ...]
    seed: int | None  # None where it is swept


def read_plan(
    study: StudySource,
    functions: Mapping[str, Function] | None = None,
    seed: int | None = None,
    parts: Parts | None = None,
    solver: Asked | None = None,
    truths: Mapping[str, Draw] | None = None,
) -> Plan:
    """``seed`` and ``solver`` take the place of the file's."""
    mapping, folder, source, inputs = _opened(study)
    check_format(mapping, source, FORMAT)
    file = validate(StudyFile, mapping, source)
    settings = tuple(Settings.model_fields)
    with at(f"{source}, estimators"):
        estimators = _estimators(file.estimators, {} if functions is None else functions)
    with at(f"{source}, parameters"):
        parameters = {estimator_named(name): given for name, given in file.parameters.items()}
        for name in sorted(parameters.keys() - estimators.keys()):
            raise InputError(f"{name} is not among the `estimators`. List it there, or remove its parameters.")
    built_in = [name for name, function in estimators.items() if function is None]
    tunable = {f"parameters.{name}.{key}": (name, key) for name in built_in for key in ESTIMATORS[name].parameters}
    with at(f"{source}, methods"):
        asked = [name if name == DEFAULT else method_named(name) for name in file.methods or () if name != OWN]
    with at(f"{source}, precision"):
        wanted_errors = precision.checked(file.precision)
    if wanted_errors and "experiments" not in file.model_fields_set:
        file = file.model_copy(update={"experiments": precision.MOST_BY_DEFAULT})
    with at(f"{source}, sweep"):
        axes = sweep.axes_of(file.sweep, (*settings, *tunable))
        sweep.check_cells(axes)
        if seed is not None and "seed" in axes:
            raise InputError(
                "it lists seeds, so one seed cannot take their place. Give the seed or sweep it, not both."
            )
        if solver is not None and "solver" in axes:
            raise InputError("it lists solvers, so one cannot take their place. Give the solver or sweep it, not both.")
    if seed is not None:
        file = file.model_copy(update={"seed": Options(seed=seed).seed})
    base = None if "scenario" in axes else _scenario(file.scenario, folder, source)
    cells = []
    warnings = []
    arrays = Inputs(folder)
    obstacles: dict[str, str] = {}
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        labels = {key: sweep.label(value) for key, value in values.items()}
        place = ", ".join([source, *(f"{key} = {str(value)[:40]}" for key, value in labels.items())])
        given = {key: values.pop(key, getattr(file, key)) for key in settings}
        chosen = validate(Settings, given, place).model_dump()
        scenario = base or _scenario(values.pop("scenario"), folder, source)
        with at(place):
            experiments = whole_number("experiments", chosen.pop("experiments"), 1, MAX_EXPERIMENTS)
            subset = chosen.pop("interval_experiments")
            subset = _INTERVAL_EXPERIMENTS if subset is None else subset
            sizes = experiments, min(whole_number("interval_experiments", subset, 0, MAX_EXPERIMENTS), experiments)
            swept = {tunable[key]: values.pop(key) for key in tunable.keys() & values.keys()}
            scenario = with_drawn_truths(sweep.edited(scenario, values), truths or {})
            methods = _DEFAULT_METHODS if file.methods is None else asked
            contenders: dict[str, Choice] = {}
            for name, function in estimators.items():
                keys = parameters.get(name, {}) | {
                    key: value for (estimator, key), value in swept.items() if estimator == name
                }
                contenders[name] = (
                    Choice.of_function(function, name) if function else choose(name, keys, scenario.space, arrays.array)
                )
            truth_of(scenario)
            check_derived(scenario)
            for name in sorted({*(file.follow or ())} - {*scenario.observables, *scenario.derived}):
                raise InputError(
                    f"`follow` names {quoted(name)}, which the scenario lacks. Add it there, or remove it."
                )
            representation = chosen.pop("representation")
            options = Options(**chosen) if solver is None else replace(Options(**chosen), solver=solver)
            cell, notes, reasons = _cell(
                labels, scenario, parts, representation, options, sizes, contenders, methods, file
            )
        cells.append(replace(cell, precision=wanted_errors))
        studied = {quantity.name for quantity in cell.quantities}
        warnings += [
            f"The study has no row for {name}: it follows derived figures that are linear, of states that are fitted."
            for name in scenario.derived
            if name not in studied and name in (file.follow or [name])
        ]
        warnings += notes
        obstacles |= reasons
        inputs |= {*scenario.inputs, *arrays.paths}
    used = {method for cell in cells for task in cell.tasks for methods in task.methods for method in methods}
    for method in (name for name in asked if name in obstacles):
        if method not in used:
            raise InputError(f"{source}, methods: {method} does not apply to {obstacles[method]}. Choose another.")
        warnings.append(f"The {method} interval has no row for {obstacles[method]}.")
    common_seed = None if "seed" in axes else file.seed
    return Plan(source, tuple(axes), tuple(cells), frozenset(inputs), tuple(dict.fromkeys(warnings)), common_seed)


def _cell(
    labels: dict[str, Any],
    scenario: Experiment,
    parts: Parts | None,
    representation: str,
    options: Options,
    sizes: tuple[int, int],
    estimators: Mapping[str, Choice],
    methods: Sequence[str],
    file: StudyFile,
) -> tuple[Cell, list[str], dict[str, str]]:
    follow = file.follow
    representation = options.representation(representation)
    if options.restarts and not (on_single_shots(representation) or Direct).takes_restarts:
        raise InputError("in a study, `restarts` is for the representation mps. Remove it.")
    others = [f"the estimator {name}" for name in estimators if name != "ml"]
    others += ["a random truth"] * scenario.has_random_truth
    others += [f"`{key}`" for key in ("predict", "control_variate") if getattr(file, key)]
    needs_a_fit = "a part of your own" if parts else next(iter(others), option_for_a_fit(options, representation))
    prepare = partial(subject_of, scenario, parts=parts, representation=representation)
    subject, direct = prepared_or_direct(scenario, representation, prepare, needs_a_fit)
    if direct is not None:
        if follow is not None:
            raise InputError("on single shots, all observables cost little more than one. Remove `follow`.")
        return registry.kind("cell", direct.name)(labels, direct, options, sizes, methods)
    assert subject is not None
    cell, warnings, obstacles = build_cell(labels, subject, options, sizes, estimators, methods, follow)
    return replace(cell, theory=_theory(cell, subject, file)), warnings, obstacles


def _theory(cell: Cell, subject: Subject, file: StudyFile) -> Theory | None:
    """Unless the file says otherwise, a sweep of the shots has one wherever it takes little time."""
    obstacle = prediction.obstacle(subject)
    if file.control_variate and subject.prepared.experiment.has_random_truth:
        obstacle = "it is for one truth"
    for key in (key for key in ("control_variate", "predict") if getattr(file, key) and obstacle):
        raise InputError(f"`{key}` does not apply, as {obstacle}. Remove it.")
    is_implied = file.predict is None and "shots" in cell.labels and prediction.is_cheap(subject)
    if not (file.control_variate or file.predict or is_implied):
        return None
    theory = Theory(subject, cell.quantities, cell.options.seed, file.control_variate)
    if file.control_variate and (reason := prediction.misfit(theory.forecaster, subject.prepared.counts)):
        raise InputError(f"`control_variate` does not apply, as {reason}. Remove it.")
    return theory


def _opened(study: StudySource) -> tuple[dict[str, Any], Path, str, set[Path]]:
    """The study's keys, where its paths start, its name in messages, and the files that were read."""
    if isinstance(study, Mapping):
        return plain(study), Path(), "study", set()
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"expected the path of a study file or a mapping of its keys, not a {type(study).__name__}.")
    path = Path(study)
    mapping = read_toml(Inputs(path.parent).read(path.name), path.name)
    if "run" in mapping:
        raise InputError(f'{path.name} has runs, so it is not a study. Write a file with scenario = "{path.name}".')
    return mapping, path.parent, path.name, {path}


def _scenario(value: Any, folder: Path, source: str) -> Experiment:
    if isinstance(value, str):
        with at(f"{source}, scenario"):
            value = io.load(folder / value)
    elif isinstance(value, Mapping):
        value = io.from_document(value, folder, f"{source}, scenario")
    if not isinstance(value, Experiment):
        raise InputError(
            f'{source}: it needs a scenario to draw from. Name its file, as in scenario = "two-ions.toml".'
        )
    truth_of(with_mixed_truth(value))
    return value


def _estimators(listed: list[str] | None, functions: Mapping[str, Function]) -> dict[str, Function | None]:
    """The built-in estimators that are listed, with None for a function, and then all of the user's."""
    if not isinstance(functions, Mapping) or not all(isinstance(k, str) and callable(f) for k, f in functions.items()):
        raise InputError('give your own estimators by name, as in estimators={"mine": f}.')
    for name in functions.keys() & ESTIMATORS.keys():
        raise InputError(f"{quoted(name)} is a built-in estimator. Give yours another name.")
    built_in = (estimator_named(name) for name in (["ml"] if listed is None else listed) if name not in functions)
    if not (estimators := dict.fromkeys(built_in) | dict(functions)):
        raise InputError('the list is empty. Name one, such as "ml".')
    return estimators
