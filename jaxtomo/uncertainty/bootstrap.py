"""Replicates of many experiments at once: draw, fit, and keep only the figures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from jaxtomo.batching.chunks import Arrays, take
from jaxtomo.uncertainty.engine import Engine, points
from jaxtomo.uncertainty.quantities import Quantity

# Another estimator than ML: from counts (n, runs, bins) and their ML fits to states, NaN where it fails.
Estimator = Callable[[np.ndarray, Arrays], np.ndarray]


class Stream(IntEnum):
    """Draws for different purposes are independent."""

    EXPERIMENT = 0
    PARAMETRIC = 1
    NONPARAMETRIC = 2
    CALIBRATION = 3
    INNER = 4


@dataclass(frozen=True, eq=False)
class Fitted:
    """Data sets with their ML fits. ``numbers`` name them, and so decide what is drawn from each."""

    counts: np.ndarray  # (n, runs, bins)
    fits: Arrays
    numbers: np.ndarray  # (n,)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, index: np.ndarray | slice) -> "Fitted":
        return Fitted(self.counts[index], take(self.fits, index), self.numbers[index])


def identities(stream: int, numbers: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """The two whole numbers from which a draw's key is derived: its parent, and its own index in a stream."""
    return np.stack(np.broadcast_arrays(numbers, replicates * 8 + stream), -1)


def fitted_replicates(
    engine: Engine, parents: Fitted, replicates: range, stream: Stream, label: str | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray, Fitted]]:
    """Fitted replicates of every parent, in waves of bounded size, each with its parent and its place in the range."""
    probabilities = parents.fits["probabilities"]
    total = len(parents) * len(replicates)
    if stream == Stream.NONPARAMETRIC:
        probabilities = engine.model.sampling.frequencies(parents.counts)
    for done in range(0, total, engine.wave):
        if label:
            engine.progress(label, done, total)
        rows, columns = np.divmod(np.arange(done, min(done + engine.wave, total)), len(replicates))
        numbers = parents.numbers[rows]
        indices = replicates.start + columns
        counts = engine.draw(identities(stream, numbers, indices), parents.counts[rows], probabilities[rows])
        fits = engine.fit(counts, take(points(parents.fits), rows))
        yield rows, columns, Fitted(counts, fits, (numbers * 1_000_003 + indices) % 2**32)
    if label:
        engine.progress(label, total, total)


def all_bounds(
    engine: Engine, quantities: Sequence[Quantity], data: Fitted, estimator: Estimator | None = None
) -> np.ndarray:
    """(n, quantities, 2) by the batched solver, and NaN where a fit or a bound failed."""
    states = data.fits["states"] if estimator is None else estimator(data.counts, data.fits)
    good = np.flatnonzero(data.fits["converged"] & np.isfinite(states).all((1, 2, 3)))
    found = np.full((len(data), len(quantities), 2), np.nan)
    for place, quantity in enumerate(quantities if len(good) else ()):
        found[good, place] = quantity.bounds(states[good], engine.bounds)
    return found


@dataclass(frozen=True, eq=False)
class Replicates:
    bounds: np.ndarray  # (experiments, replicates, quantities, 2)
    statistic: np.ndarray  # (experiments, replicates): L(fit) − L(frequencies)

    @property
    def failed(self) -> np.ndarray:
        """For each experiment, how many replicates have no certified fit, or lack a bound."""
        return (np.isnan(self.statistic) | np.isnan(self.bounds).any((2, 3))).sum(1)

    def p_values(self, observed: np.ndarray) -> np.ndarray:
        """The share of replicates that the model fits no better than it fits the data."""
        return (1 + (self.statistic <= observed[:, None]).sum(1)) / (1 + np.isfinite(self.statistic).sum(1))


def replicate(
    engine: Engine,
    quantities: Sequence[Quantity],
    parents: Fitted,
    count: int,
    stream: Stream = Stream.PARAMETRIC,
    estimator: Estimator | None = None,
    label: str | None = "bootstrap",
) -> Replicates:
    result = Replicates(np.empty((len(parents), count, len(quantities), 2)), np.empty((len(parents), count)))
    for rows, columns, data in fitted_replicates(engine, parents, range(count), stream, label):
        result.bounds[rows, columns] = all_bounds(engine, quantities, data, estimator)
        result.statistic[rows, columns] = np.where(data.fits["converged"], data.fits["statistic"], np.nan)
    return result
