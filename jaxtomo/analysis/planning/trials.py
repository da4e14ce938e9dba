"""Designs judged by the error that their fits really have, in simulated experiments."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtomo.analysis.planning.pool import whole_shots
from jaxtomo.analysis.planning.search import Choices
from jaxtomo.uncertainty.bootstrap import Stream, identities
from jaxtomo.uncertainty.engine import Engine

_MOST_FAILED = 0.01  # the share of fits that may fail to converge
_MOST_VARIED = 8  # runs whose share is varied alone


class Error(NamedTuple):
    rmse: float  # over experiments and unknown states; infinite if too many fits failed
    se: float  # the standard error of that


def _repeated(arrays: Any, count: int) -> Any:
    return jax.tree.map(lambda array: np.broadcast_to(array, (count, *array.shape)), arrays)


@dataclass(eq=False)
class Trials:
    """Designs are shares of the runs of ``choices``, so one compiled fit serves them all."""

    choices: Choices
    engine: Engine
    experiments: int
    done: int = field(default=0, init=False)  # how many designs were simulated

    def error(self, shares: np.ndarray, total: int, repeats: int = 1) -> Error:
        """The error with ``total`` shots. Each call simulates new experiments."""
        truth = self.choices.truth
        engine = self.engine
        count = repeats * self.experiments
        probabilities = np.maximum(np.asarray(engine.model.probabilities(truth)), 0)
        expected = whole_shots(shares, total)[:, None] * probabilities
        quantities = self.choices.quantities(shares)
        self.done = self.done + 1
        squares = []
        for first in range(0, count, engine.wave):
            engine.progress(f"simulating design {self.done}", first, count)
            numbers = np.arange(first, min(first + engine.wave, count))
            counts, chances, start = _repeated((expected, probabilities, truth), len(numbers))
            drawn = engine.draw(identities(Stream.INNER, np.array(self.done), numbers), counts, chances)
            fits = engine.fit(drawn, start)
            errors = [
                quantity.values(fits["states"]) - quantity.values(np.asarray(truth.states)[None])
                for quantity in quantities
            ]
            squares.append(np.mean(np.square(errors), 0)[fits["converged"]])
        engine.progress(f"simulating design {self.done}", count, count)
        good = np.concatenate(squares)
        if len(good) < (1 - _MOST_FAILED) * count:
            return Error(np.inf, np.inf)
        rmse = float(np.sqrt(good.mean()))
        return Error(rmse, float(good.std() / np.sqrt(len(good)) / max(2 * rmse, 1e-300)))

    def best(self, seeds: list[np.ndarray], total: int) -> np.ndarray:
        """The best of some designs and their mixtures, with fewer references too, and then with single runs changed."""
        probes = self.choices.prepared.design.probes
        designs = [*seeds, *((seeds[-1] + other) / 2 for other in seeds[:-1])]
        if not probes.all():
            designs += [shares * np.where(probes, 1, factor) for shares in designs for factor in (0.4, 0.15)]
        winner = self._winner(designs, total)
        varied = [run for run in np.argsort(-winner)[:_MOST_VARIED] if winner[run]]
        runs = np.arange(len(winner))
        changed = [winner * np.where(runs == run, factor, 1) for run in varied for factor in (0.4, 2)]
        return self._winner([winner, *changed], total)

    def _winner(self, designs: list[np.ndarray], total: int) -> np.ndarray:
        """The three that look best are tried again, as the best of many noisy figures is mostly luck."""
        designs = [(shares > 0) * np.maximum(shares / shares.sum(), self.choices.least) for shares in designs]
        order = np.argsort([self.error(shares, total).rmse for shares in designs])[:3]
        winner = min((designs[index] for index in order), key=lambda shares: self.error(shares, total, 2).rmse)
        return winner / winner.sum()

    def shots_for(self, shares: np.ndarray, total: int, rmse: float, wanted: float) -> int | None:
        """Near the boundary the error does not fall as one over the root of the shots, so the guess is refined."""
        for _ in range(4):
            if not np.isfinite(rmse):
                return None
            total = shots_by_scaling(shares, total, rmse, wanted)
            if total > 10**12:
                return None
            rmse = self.error(shares, total, 2).rmse
        return shots_by_scaling(shares, total, rmse, wanted) if np.isfinite(rmse) else None


def shots_by_scaling(shares: np.ndarray, total: int, error: float, wanted: float) -> int:
    """The shots for the ``wanted`` error if it falls as 1/√shots, but at least ten for each run that is used."""
    return max(int(np.ceil(total * (error / wanted) ** 2)), 10 * int((shares > 0).sum()))
