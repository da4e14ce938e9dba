"""What a matrix-product fit of an experiment needs, and which direct estimates are set beside it."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtomo.algebra.pytree import in_precision
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.representation import Direct
from jaxtomo.core.checks import is_traced
from jaxtomo.description.by_ion import axes_of, why_not_by_ion
from jaxtomo.description.experiment import Experiment
from jaxtomo.device import check_memory, current
from jaxtomo.direct.measured import IonShots
from jaxtomo.direct.planning.experiment import Entry, plan_direct
from jaxtomo.direct.planning.parent import has_parent
from jaxtomo.errors import InputError
from jaxtomo.models.simulation.chain_values import is_contracted
from jaxtomo.mps import sight
from jaxtomo.mps.arranging import Sampled, arranged, layout_for
from jaxtomo.mps.jobs import Size
from jaxtomo.mps.model import ChainModel, ChainShots
from jaxtomo.mps.selection import Wanted
from jaxtomo.mps.starts import FIRST_BOND
from jaxtomo.notation import Observable
from jaxtomo.notation.tokens import quoted

_TRIPLES_UP_TO_IONS = 32
_PARITIES_UP_TO_RUNS = 81
_CURVE_UP_TO_IONS = 10
_COPIES = 30  # of the shots, in a wave of the bootstrap
CURVE = "the check of the entropies"


def limit_name(name: str) -> str:
    return f"the lower limit of {name}"


@dataclass(frozen=True, eq=False)
class ChainPlan(Direct):
    """``plan`` has the direct estimates of the observables, of their lower limits, and of the ``strings``."""

    name: ClassVar[str] = "mps"
    intervals: ClassVar[tuple[str, ...]] = ()
    takes_restarts: ClassVar[bool] = True

    experiment: Experiment
    entries: dict[tuple[str, str], Entry]  # by state and name, also those that have no direct estimate
    strings: dict[str, Observable]  # the Pauli strings that check the fit, by name

    @classmethod
    def planned(
        cls, experiment: Experiment, reason: str, needs_a_fit: str | None, seed: int, rounded: bool
    ) -> "ChainPlan":
        if needs_a_fit:
            raise InputError(f"{needs_a_fit} does not apply to the representation {cls.name}. Leave one out.")
        return _plan_chain(experiment, reason, seed, rounded)

    @property
    def figures(self) -> list[tuple[str, str]]:
        """The state and the name of each number that was asked for."""
        return [key for key in self.entries if key[1] in self.experiment.observables]

    @property
    def warnings(self) -> list[str]:
        return [*self.experiment.warnings, *self.plan.readout.warnings]

    def runs_of(self, state: str) -> np.ndarray:
        return np.flatnonzero([run.state == state for run in self.experiment.runs] & (self.plan.runs.shots > 0))

    def reach(self, state: str) -> int:
        """As ``sight.reach``. A scenario's random settings are not drawn yet, so some stand in for them."""
        numbers = self.runs_of(state)
        axes = self.plan.runs.axes[numbers]
        is_redrawn = [(run := self.experiment.runs[each]).setting.is_redrawn and run.data is None for each in numbers]
        axes[is_redrawn] = np.random.default_rng(0).standard_normal(axes[is_redrawn].shape)
        return sight.reach(axes)

    def model(self, state: str) -> ChainModel:
        plan = self.plan
        runs = plan.runs[self.runs_of(state)]
        readout: Any = plan.readout.readout(plan.runs)
        layout = layout_for(len(runs), runs.shots.sum(), runs.ions, runs.readout_shape[2])
        given = None if readout.is_learnt else np.broadcast_to(readout.table, runs.readout_shape)
        return ChainModel(plan.readout.ones, given, layout, self.experiment.readout.shared)

    def shots_of(self, state: str, shots: IonShots) -> ChainShots:
        runs = self.plan.runs
        ions, _, bins = runs.readout_shape

        def rows_of(number: int) -> np.ndarray:
            return runs.starts[number] + np.arange(runs.lengths[number])

        references = np.zeros((len(self.plan.readout.references), ions, bins))
        for histograms, number in zip(references, self.plan.readout.references, strict=True):
            rows = rows_of(number)
            histograms[:] = np.stack([shots.counts[rows] @ (shots.bins[rows] == each) for each in range(bins)], 1)
        numbers = self.runs_of(state)
        rows = np.concatenate(list(map(rows_of, numbers)))
        sampled = Sampled(shots.bins[rows], shots.counts[rows], runs.lengths[numbers], shots.axes[numbers])
        return ChainShots(arranged(sampled, bins, self.model(state).layout), references)

    def size(self, state: str) -> Size:
        runs = self.plan.runs[self.runs_of(state)]
        model = self.model(state)
        return Size(model, model.layout.shape(runs.shots, runs.ions, runs.readout_shape[2]), runs.ions)

    def wanted(self, options: Options) -> Wanted:
        """It refuses a bond that would not fit in memory."""
        bond = options.bond if isinstance(options.bond, int) else None
        sizes = map(self.size, self.experiment.unknown)
        needed = min(current().workers, 2) * max(size.memory(bond or FIRST_BOND) for size in sizes)
        remedy = "Take a smaller --bond, or auto." if bond else "Fit some of the ions with --ions, or fewer shots."
        check_memory(needed, f"{self.experiment.source}: fits with the bond {bond or FIRST_BOND}", remedy)
        given = options.purification
        purification = 1 if given == "noise" else given if isinstance(given, int) else None
        is_noisy = {1: False, "noise": True}.get(given or "")
        tolerance = None if options.tolerance is None else float(np.ravel(options.tolerance)[0])
        wanted = Wanted(bond, purification, is_noisy, tolerance=tolerance)
        return wanted._replace(starts=options.restarts + 1) if options.restarts else wanted

    def for_pure_functions(self, model: Any, shots: Any) -> tuple[ChainModel, ChainShots]:
        """The shots may have leading axes."""
        source = self.experiment.source
        if len(self.experiment.unknown) > 1:
            raise InputError(f"{source} has several unknown states, and `fit_mps` takes one. Keep the runs of one.")
        if is_traced(shots):
            raise InputError("shots for `fit_mps` are arranged in NumPy. Use `model.draw` under jit and vmap.")
        (state,) = self.experiment.unknown
        shots = jax.tree.map(np.asarray, shots)
        leading = shots.counts.shape[:-1]
        each = [self.shots_of(state, IonShots(*(part[place] for part in shots))) for place in np.ndindex(leading)]
        stacked = jax.tree.map(lambda *parts: np.reshape(parts, (*leading, *parts[0].shape)), *each)
        return jax.tree.map(jnp.asarray, in_precision((self.model(state), stacked), jnp.result_type(float)))


def _plan_chain(experiment: Experiment, reason: str, seed: int, rounded: bool) -> ChainPlan:
    _check(experiment)
    space = experiment.space
    strings = {
        f"the check of {text}": Observable(text, space, "linear", paulis=((letters, 1.0),))
        for text, letters in _strings(experiment).items()
    }
    beside = dict(strings)
    for name, observable in experiment.observables.items():
        if observable.target is not None and has_parent(observable.target):
            beside[limit_name(name)] = replace(observable, kind="parent")
    if any(run.setting.random for run in experiment.runs):
        beside[CURVE] = Observable(CURVE, space, "renyi2", ions=tuple(range(min(space.sites, _CURVE_UP_TO_IONS))))
    plan = plan_direct(replace(experiment, observables=experiment.observables | beside), seed, rounded)
    if plan.runs.readout_shape[1] > 2:
        raise InputError(
            f"{experiment.source}, readout: a matrix-product fit reads each ion by itself, and crosstalk joins "
            "neighbours. Remove it, or use --representation direct."
        )
    shots = plan.runs.shots.sum()
    if layout_for(len(plan.runs), shots, space.sites, plan.runs.readout_shape[2]).lists_shots:
        what = f"{experiment.source}: {shots:,.0f} single shots and their replicates"
        check_memory(_COPIES * shots * (space.sites + 16), what, "Fit fewer of them, or use --representation direct.")
    seen = [entry for entry in plan.entries if entry.bounded]
    if not seen:
        raise InputError(f'{experiment.source}: its settings see no Pauli string. Add runs with basis = "period(3)".')
    entries = {(entry.state, entry.name): entry for entry in plan.entries}
    return ChainPlan(replace(plan, entries=seen), reason, experiment, entries, strings)


def _check(experiment: Experiment) -> None:
    source = experiment.source
    if reason := why_not_by_ion(experiment) or ("it has one ion" if experiment.space.sites < 2 else None):
        raise InputError(
            f"{source}: a matrix-product fit needs a chain whose ions are each turned and read by themselves, and "
            f"{reason}. Leave `representation` out: for one detector, spin blocks are then fitted."
        )
    if experiment.systematics:
        raise InputError(f"{source}: [systematics] needs a fitted density matrix. Remove it.")
    for name, observable in experiment.observables.items():
        if not is_contracted(observable):
            raise InputError(
                f"{source}, observables.{name}: a matrix-product fit gives no {quoted(observable.text)}. Ask for a "
                "fidelity with a pure state, a Pauli sum, purity or renyi2, or fit a few ions with --ions."
            )


def _strings(experiment: Experiment) -> dict[str, str]:
    """By their short text: all on a few neighbouring ions, and those on all ions that a few Pauli bases measure."""
    ions = experiment.space.sites
    strings = {}
    for size in range(1, 4 if ions <= _TRIPLES_UP_TO_IONS else 3):
        for first, letters in product(range(ions - size + 1), product("XYZ", repeat=size)):
            text = " ".join(f"{letter}{ion}" for ion, letter in enumerate(letters, first))
            strings[text] = ("I" * first + "".join(letters)).ljust(ions, "I")
    runs = [run for run in experiment.runs if run.state in experiment.unknown and not run.setting.random]
    if 0 < len(runs) <= _PARITIES_UP_TO_RUNS and ions > 3:
        for axes in np.abs(axes_of(runs)):
            if axes.max(1).min() > 1 - 1e-9:
                whole = "".join("XYZ"[place] for place in axes.argmax(1))
                strings[whole] = whole
    return strings
