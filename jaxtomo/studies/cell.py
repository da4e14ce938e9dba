"""One cell of a sweep: a scenario that is ready to draw from, and what to find out about it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtomo.algebra.pytree import in_precision
from jaxtomo.analysis.diagnostics import engine_warnings
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.spin_blocks import check_estimator
from jaxtomo.batching.traces import source_digest
from jaxtomo.core.model import Model
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.estimators.catalogue import Choice
from jaxtomo.io.inputs import Inputs
from jaxtomo.models.one_state import OneState, one_state_models
from jaxtomo.models.process import PreparedProcess, prepare_any
from jaxtomo.models.simulation.scenario import true_states, truth_of
from jaxtomo.models.spaces.blocks import SpinBlocks
from jaxtomo.studies.estimators import Contender, Function
from jaxtomo.uncertainty.bootstrap import Fitted
from jaxtomo.uncertainty.channels import studied_quantities
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.inference import PROFILE_METHODS, Inference
from jaxtomo.uncertainty.large import engine_for
from jaxtomo.uncertainty.quantities import Linear, Quantity, quantities_of

DEFAULT = "default"
CALIBRATION_REPLICATES = 199


@dataclass(frozen=True, eq=False)
class Task:
    """One estimator in a cell. The tuples have an entry for each quantity."""

    estimator: Contender
    methods: tuple[tuple[str, ...], ...]
    defaults: tuple[str | None, ...]


@dataclass(frozen=True, eq=False)
class Cell:
    labels: dict[str, Any]  # the swept values
    model: Model
    expected: np.ndarray  # (runs, bins): the mean counts under the truth
    states: np.ndarray  # the true ones
    quantities: Sequence[Quantity]
    options: Options
    experiments: int
    interval_experiments: int
    tasks: tuple[Task, ...] = ()
    alone: tuple[OneState, ...] = ()

    def engine(self) -> Engine:
        with jax.enable_x64(True):
            return engine_for(self.model, self.expected, **self.options.for_engine)

    @cached_property
    def seconds_a_fit(self) -> float:
        return self.engine().seconds_a_fit

    @cached_property
    def truths(self) -> np.ndarray:
        """Each quantity's true value, without the rounding that would move a pure state's off the end of the range."""
        values = (float(f"{quantity.values(self.states[None])[0]:.14g}") for quantity in self.quantities)
        return np.array(
            [np.clip(value, *quantity.range) for value, quantity in zip(values, self.quantities, strict=True)]
        )

    @cached_property
    def digest(self) -> str:
        """A hash of everything that decides the numbers of one experiment. Names and labels do not."""
        inputs = Inputs(Path())
        leaves, structure = jax.tree.flatten(self.model)
        inputs.note(
            [source_digest(), str(structure), [np.asarray(leaf) for leaf in leaves], self.expected, self.states]
        )
        inputs.note(asdict(self.options) | {"chunk": None})
        for quantity in self.quantities:
            matrix = quantity.observable.matrix() if quantity.observable.kind == "fidelity" else None
            matrix = quantity.matrix if isinstance(quantity, Linear) else matrix
            inputs.note([quantity.index, quantity.observable.kind, matrix, quantity.range, len(quantity.basis)])
        return inputs.digest


def build_cell(
    labels: dict[str, Any],
    scenario: Experiment,
    options: Options,
    sizes: tuple[int, int],
    estimators: Mapping[str, Function | Choice],
    methods: Sequence[str],
) -> tuple[Cell, list[str], dict[str, str]]:
    """The cell, its warnings, and for each method that does not apply everywhere in it, the reason."""
    truth_of(scenario)
    prepared = prepare_any(scenario)
    if not scenario.observables and not isinstance(prepared, PreparedProcess):
        raise InputError(f"{scenario.source} has no observables to study. Add one under [observables].")
    with jax.enable_x64(True):
        transition = np.asarray(_first_transition(prepared.model, prepared.counts))
    if isinstance(prepared, PreparedProcess):
        quantities = studied_quantities(prepared, prepared.measured(transition)[0])
        truth = prepared.experiment.true_state
    else:
        quantities = quantities_of(scenario, prepared.measured(transition), prepared.design.faint())
        truth = true_states(scenario)
    cell = Cell(
        labels, prepared.model, prepared.counts, truth, quantities, options, *sizes, alone=one_state_models(prepared)
    )
    engine = cell.engine()
    nothing = Fitted(prepared.counts[:0], {}, np.zeros(0, int))
    judge = Inference(engine, quantities, nothing, options.replicates, options.calibration_replicates, alone=cell.alone)
    tasks = []
    obstacles: dict[str, str] = {}
    for name, function in estimators.items():
        if isinstance(cell.model.space, SpinBlocks) and isinstance(function, Choice):
            check_estimator(function.name)
        with jax.enable_x64(True):
            estimator = Contender.of(name, function, engine.model, in_precision(prepared.counts, engine.real_type))
        chosen = []
        defaults = []
        for quantity in quantities:
            defaults.append(_default(judge, estimator, quantity, options.interval))
            wanted = filter(None, (defaults[-1] if method == DEFAULT else method for method in methods))
            reasons = {method: _obstacle(judge, estimator, quantity, method) for method in wanted}
            chosen.append(tuple(method for method, reason in reasons.items() if reason is None))
            for method, reason in reasons.items():
                if reason is not None:
                    obstacles.setdefault(method, f"{quantity.name} of {quantity.state} by {name}: {reason}")
        tasks.append(Task(estimator, tuple(chosen), tuple(defaults)))
    warnings = [
        f"The data do not determine {quantity.name} of {quantity.state}."
        for quantity in quantities
        if not quantity.bounded
    ]
    warnings += engine_warnings(engine, prepared.counts, options.float32)
    options = replace(options, calibration_replicates=options.calibration_replicates or _calibrations(options))
    return replace(cell, options=options, tasks=tuple(tasks)), [*prepared.warnings, *warnings], obstacles


@jax.jit
def _first_transition(model: Model, counts: jax.Array) -> jax.Array:
    return model.readout.transition(model.readout.start(counts))


def _calibrations(options: Options) -> int:
    """The default, raised where the confidence is so high that it would leave fewer than two in the tail."""
    return max(CALIBRATION_REPLICATES, round(2 / (1 - options.confidence)) - 1)


def _obstacle(judge: Inference, estimator: Contender, quantity: Quantity, method: str) -> str | None:
    if method in PROFILE_METHODS and not estimator.is_ml:
        return "profile intervals belong to the estimator ml"
    return judge.obstacle(method, quantity)


def _default(judge: Inference, estimator: Contender, quantity: Quantity, asked: str | None) -> str | None:
    order = filter(None, (asked, judge.default_method(quantity), "basic"))
    return next((method for method in order if _obstacle(judge, estimator, quantity, method) is None), None)
