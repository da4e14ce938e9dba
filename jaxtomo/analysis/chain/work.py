"""From the shots of one experiment to its fits, their checks, and the numbers to quote. Studies share it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from jaxtomo import policy
from jaxtomo.analysis.chain import checks
from jaxtomo.analysis.chain.beside import Beside
from jaxtomo.analysis.chain.intervals import Quoted, Sampled, Scale, quoted
from jaxtomo.analysis.chain.plan import ChainPlan
from jaxtomo.analysis.options import Options
from jaxtomo.device import current
from jaxtomo.direct.measured import IonShots
from jaxtomo.models.simulation.chain_values import value_in
from jaxtomo.mps import sight
from jaxtomo.mps.ansatz import ChainPoint
from jaxtomo.mps.contraction import FittedChain
from jaxtomo.mps.crossing import FOLDS, cross_fitted, folds_of, held_out
from jaxtomo.mps.model import ChainShots
from jaxtomo.mps.selection import Selected, Selection
from jaxtomo.notation import Observable
from jaxtomo.results.records import ChainCheck, DirectFigure, ObservableRecord
from jaxtomo.schedule import Progress

FITTING = "fitting"
BOOTSTRAP = "bootstrap"
ROUNDS_A_REPLICATE = 5
_FEWEST_REPLICATES = 3
_WAVE = 5  # replicates that are drawn at once, for each core

Splits = list[tuple[ChainShots, np.ndarray]]


def affordable_replicates(seconds_a_round: float) -> int:
    """On two cores. The number is the same on every device, so that the result is too."""
    count = 2 * policy.CHAIN_BOOTSTRAP_SECONDS / (ROUNDS_A_REPLICATE * seconds_a_round)
    return int(np.clip(count, *policy.CHAIN_REPLICATES))


@dataclass(eq=False)
class FittedState:
    name: str
    shots: ChainShots
    selected: Selected
    chain: FittedChain
    reach: int
    open_phase: list[int]  # the ions of an order whose phase the settings do not fix
    compared: list[checks.Compared] = field(default_factory=list)
    checks: list[ChainCheck] = field(default_factory=list)

    @property
    def transition(self) -> np.ndarray:
        return self.selected.done.fit.point.transition.astype(float)

    @property
    def p_value(self) -> float:
        return checks.together(self.checks)

    @property
    def has_passed(self) -> bool:
        return self.p_value >= checks.LEVEL

    @property
    def missing_shots(self) -> int:
        """With too few, the penalty drops entanglement that is there, and no replicate shows that."""
        return max(policy.FEWEST_CHAIN_SHOTS_AN_ION * self.chain.ions - round(self.shots.tiles.counts.sum()), 0)

    def stands_for(self, observable: Observable) -> bool:
        """Whether the fit's figure may be quoted."""
        ions = set(observable.subsystem)
        if observable.paulis:
            supports = [{ion for ion, each in enumerate(letters) if each != "I"} for letters, _ in observable.paulis]
            ions = max(supports, key=lambda support: len(support & set(self.open_phase)))
        sees_the_phase = bool(self.open_phase) and ions >= set(self.open_phase) and observable.bright is None
        is_fixed = self.reach > 1 and not (self.missing_shots or sees_the_phase)
        return is_fixed and self.has_passed and bool(self.selected.done.fit.converged)


@dataclass(eq=False)
class ChainWork:
    """JAX's 64-bit mode must be on. ``number`` is that of the experiment in a study."""

    plan: ChainPlan
    shots: IonShots
    options: Options
    beside: Beside
    progress: Progress = lambda *_: None
    number: int = 0
    failed: int = field(default=0, init=False)  # replicates
    quotes: dict[tuple[str, str], Quoted] = field(default_factory=dict, init=False)
    entropies: dict[str, list[list[Quoted]]] = field(default_factory=dict, init=False)

    @cached_property
    def _fitted(self) -> dict[str, FittedState]:
        plan = self.plan
        wanted = plan.wanted(self.options)
        found = {}
        for place, name in enumerate(plan.experiment.unknown):
            shots = plan.shots_of(name, self.shots)
            rng = np.random.default_rng([self.options.seed, self.number, place])
            selected = Selection(plan.size(name), shots, wanted, rng, partial(self._fitting, place)).run()
            chain = FittedChain.of(selected.done.fit.point)
            runs = plan.runs_of(name)
            axes = self.shots.axes[runs]
            open_phase = sight.with_an_open_phase(chain.correlations, axes, plan.plan.runs.shots[runs])
            found[name] = FittedState(name, shots, selected, chain, sight.reach(axes), open_phase)
        return found

    @cached_property
    def estimates(self) -> dict[tuple[str, str], float]:
        """By state and name."""
        chains = {name: state.chain for name, state in self._fitted.items()}
        return dict(zip(self.plan.figures, self._figures(chains), strict=True))

    @cached_property
    def states(self) -> dict[str, FittedState]:
        """With their checks."""
        beside = self.beside
        for name, state in self._fitted.items():
            strings = checks.compared_strings(beside, name, state.chain)
            state.compared = [strings, checks.compared_purities(beside, name, state.chain, strings)]
            estimates = {observable: value for (its, observable), value in self.estimates.items() if its == name}
            state.checks = [
                *checks.checks_of(beside, name, state.selected, state.compared, estimates),
                checks.of_rare_shots(self.plan.size(name), state.shots, state.selected.tested),
                checks.of_settings(beside, self.shots, name, state.chain, state.transition),
            ]
        self.progress(FITTING, 1, 1)
        return self._fitted

    def _fitting(self, place: int, done: int, total: int) -> None:
        self.progress(FITTING, place * total + done, len(self.plan.experiment.unknown) * total)

    def _figures(self, chains: dict[str, FittedChain]) -> np.ndarray:
        observables = self.plan.experiment.observables
        return np.array([value_in(observables[name], chains[state], chains) for state, name in self.plan.figures])

    # The bootstrap

    @property
    def seconds_a_round(self) -> float:
        """Of all states, on one core."""
        return sum(self.plan.size(name).seconds(state.selected.ansatz.bond) for name, state in self.states.items())

    def _all_figures(self, points: Sequence[ChainPoint]) -> np.ndarray:
        """For a point of each state: the observables, and then the entropies."""
        chains = dict(zip(self.states, map(FittedChain.of, points), strict=True))
        return np.concatenate([self._figures(chains), *(chain.entropies().ravel() for chain in chains.values())])

    def _cross_fitted(self, splits_of: Callable[[int, FittedState], Splits]) -> list[np.ndarray]:
        """For each split in which the fits of all states converge, the figures as trained and as crossed."""
        by_state = [
            cross_fitted(self.plan.size(name), state.selected.parent, state.selected.effort, splits_of(place, state))
            for place, (name, state) in enumerate(self.states.items())
        ]
        rows = ([each for each in row if each] for row in zip(*by_state, strict=True))
        return [
            np.array(list(map(self._all_figures, zip(*row, strict=True)))) for row in rows if len(row) == len(by_state)
        ]

    def _folds(self, place: int, state: FittedState) -> Splits:
        rng = np.random.default_rng([self.options.seed, self.number, place, 1])
        return [(state.shots, fold) for fold in folds_of(state.shots, rng)]

    def _replicates(self, numbers: Sequence[int], place: int, state: FittedState) -> Splits:
        """The states of a replicate share the random numbers of its references."""
        seeds = (np.random.SeedSequence([self.options.seed, self.number, each, 2]) for each in numbers)
        words = np.array([[*seed.generate_state(2), place] for seed in seeds], np.uint32)
        drawn = self.plan.size(state.name).draw(state.selected.parent, state.shots, words)
        return [(shots, held_out(shots, np.random.default_rng(its))) for shots, its in zip(drawn, words, strict=True)]

    def bootstrap(self, count: int) -> None:
        """Fills ``quotes`` and ``entropies``, if enough fits converge."""
        states = self.states
        if not count:
            return
        folds = self._cross_fitted(self._folds)
        chunks = (self.plan.size(name).chunk(state.selected.ansatz.bond) for name, state in states.items())
        wave = max(_WAVE * current().workers, *chunks)
        replicates = []
        for first in range(0, count, wave):
            self.progress(BOOTSTRAP, FOLDS + first, FOLDS + count)
            replicates += self._cross_fitted(partial(self._replicates, range(first, min(first + wave, count))))
        self.failed = count - len(replicates)
        if min(len(replicates), len(folds)) < _FEWEST_REPLICATES:
            return
        parent = self._all_figures([state.selected.parent for state in states.values()])
        columns = map(Sampled, np.array(folds)[:, 1].T, parent, *np.transpose(replicates, (1, 2, 0)))

        def quote(scale: Scale) -> Quoted:
            return quoted(next(columns), scale, self.options.confidence, self.options.side)

        observables = self.plan.experiment.observables
        self.quotes = {key: quote(Scale.of(observables[key[1]])) for key in self.plan.figures}
        sizes = range(1, self.plan.experiment.space.sites + 1)
        for name in states:
            self.entropies[name] = [[quote(Scale((0, size))) for size in sizes] for _ in range(2)]

    # The numbers to quote

    def records(self) -> list[ObservableRecord]:
        """Where the fit does not stand for a figure, its direct estimate or its lower limit is quoted."""
        states = self.states
        found = []
        for (state, name), fitted in self.estimates.items():
            observable = self.plan.experiment.observables[name]
            estimate = float(np.clip(fitted, *Scale.of(observable).range))
            found.append(record := ObservableRecord(name, state, observable.text, True, estimate=estimate))
            record.bounds = np.array([estimate, estimate])
            record.lower_limit = self.beside.lower_limit(state, name)
            if seen := self.beside.seen(state, name):
                value = seen.value if np.isfinite(seen.value) else None
                record.direct = DirectFigure(value, seen.interval, seen.sd, self.beside.method(state, name))
            if quote := self.quotes.get((state, name)):
                record.bias = estimate - quote.value
                record.sd = quote.sd
                record.intervals["bootstrap"] = quote.interval
            if all(states[each].stands_for(observable) for each in (state, observable.other or state)):
                record.value = quote.value if quote else estimate
                record.value_method = "bootstrap" if quote else "ml"
                record.method = "bootstrap" if quote else None
            elif record.direct is not None:
                record.value = record.direct.value
                record.value_method = None if record.value is None else record.direct.method
                record.method = "linear"
                record.intervals["linear"] = record.direct.interval
            elif record.lower_limit:
                record.method = "parent"
                record.intervals["parent"] = np.array([record.lower_limit, 1.0])
            record.interval = record.intervals.get(record.method or "")
        return found
