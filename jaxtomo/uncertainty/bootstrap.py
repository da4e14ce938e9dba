"""Replicates of many experiments at once: draw, fit, and keep only the figures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
import numpy as np

from jaxtomo.batching.chunks import Arrays, repeated, take
from jaxtomo.core.parametric import as_vector
from jaxtomo.uncertainty import fused
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.kernels import points
from jaxtomo.uncertainty.quantities.base import Quantity

Watch = Callable[[np.ndarray, np.ndarray], None]  # is shown the states of some replicates, and which converged


class Stream(IntEnum):
    """Draws for different purposes are independent."""

    EXPERIMENT = 0
    PARAMETRIC = 1
    NONPARAMETRIC = 2
    CALIBRATION = 3
    INNER = 4
    ESTIMATOR = 5
    TRUTH = 6
    TWIN = 7


@dataclass(frozen=True, eq=False)
class Fitted:
    """Data sets with their ML fits. ``numbers`` name them, and so decide what is drawn from each."""

    counts: np.ndarray  # (n, runs, bins)
    fits: Arrays
    numbers: np.ndarray  # (n,)
    truths: np.ndarray | None = None  # (n, states, d, d), where each data set was drawn from its own

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, index: np.ndarray | slice) -> "Fitted":
        return Fitted(self.counts[index], take(self.fits, index), self.numbers[index], take(self.truths, index))


class Estimates(NamedTuple):
    """What an estimator makes of data sets. It is NaN where it fails."""

    states: np.ndarray  # (n, states, d, d)
    # By the observable's name, where the estimator gives that itself: (n, states, 3), the value and its two ends.
    figures: Mapping[str, np.ndarray] = {}

    def given(self, quantity: Quantity) -> np.ndarray | None:
        """(n, 3), or None if the quantity is to be taken from the states."""
        return self.figures[quantity.name][:, quantity.index] if quantity.name in self.figures else None


Estimator = Callable[[Fitted], Estimates]  # another than ML


def estimates_of(data: Fitted, estimator: Estimator | None) -> Estimates:
    return Estimates(data.fits["states"]) if estimator is None else estimator(data)


def identities(stream: int, numbers: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """The two whole numbers from which a draw's key is derived: its parent, and its own index in a stream."""
    return np.stack(np.broadcast_arrays(numbers, replicates * 8 + stream), -1)


def waves(
    engine: Engine, parents: int, replicates: range, size: int, label: str | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """All replicates of all parents, so many at a time, each as its parent and its place in the range."""
    total = parents * len(replicates)
    for done in range(0, total, size):
        if label:
            engine.progress(label, done, total)
        yield np.divmod(np.arange(done, min(done + size, total)), len(replicates))
    if label:
        engine.progress(label, total, total)


def _source(engine: Engine, parents: Fitted, stream: Stream) -> Arrays:
    """The parents' fits, with the probabilities from which this stream draws."""
    if stream != Stream.NONPARAMETRIC:
        return parents.fits
    return parents.fits | {"probabilities": engine.model.sampling.frequencies(parents.counts)}


def fitted(
    engine: Engine, parents: Fitted, rows: np.ndarray, indices: np.ndarray, stream: Stream, polish: bool = False
) -> Fitted:
    """The replicates with these indices, of the parents in these rows."""
    numbers = parents.numbers[rows]
    drawn_from = repeated((parents.counts, _source(engine, parents, stream)["probabilities"]), rows)
    counts = engine.draw(identities(stream, numbers, indices), *drawn_from)
    fits = engine.fit(counts, repeated(points(parents.fits), rows), polish=polish)
    return Fitted(counts, fits, (numbers * 1_000_003 + indices) % 2**32, take(parents.truths, rows))


def fitted_replicates(
    engine: Engine, parents: Fitted, replicates: range, stream: Stream, label: str | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray, Fitted]]:
    """Fitted replicates of every parent, in waves of bounded size, each with its parent and its place in the range."""
    for rows, columns in waves(engine, len(parents), replicates, engine.wave, label):
        yield rows, columns, fitted(engine, parents, rows, replicates.start + columns, stream)


def all_bounds(
    engine: Engine, quantities: Sequence[Quantity], data: Fitted, estimator: Estimator | None = None
) -> np.ndarray:
    """(n, quantities, 2) by the batched solver, and NaN where a fit or a bound failed."""
    estimates = estimates_of(data, estimator)
    states = estimates.states
    is_good = data.fits["converged"] & np.isfinite(states).all((1, 2, 3))
    good = slice(None) if is_good.all() else is_good
    found = np.full((len(data), len(quantities), 2), np.nan)
    for place, quantity in enumerate(quantities):
        if (figure := estimates.given(quantity)) is not None:
            found[:, place] = np.where(data.fits["converged"][:, None], figure[:, :1], np.nan)
        elif is_good.any():
            found[good, place] = quantity.given(take(data.truths, good)).bounds(states[good], engine.bounds)
    return found


@dataclass(frozen=True, eq=False)
class Replicates:
    bounds: np.ndarray  # (experiments, replicates, quantities, 2)
    statistic: np.ndarray  # (experiments, replicates): L(fit) − L(frequencies)
    parameters: np.ndarray | None = (
        None  # (experiments, replicates, n), as from ``parameter_vectors``, if they were kept
    )

    @property
    def failed(self) -> np.ndarray:
        """For each experiment, how many replicates have no certified fit, or lack a bound."""
        return (np.isnan(self.statistic) | np.isnan(self.bounds).any((2, 3))).sum(1)


def parameter_vectors(fits: Arrays) -> np.ndarray:
    """For each fit, the parameters of its states and then of its readout."""
    readout = fits["readout"].reshape(len(fits["readout"]), -1)
    if fits["parameters"] is None:
        return readout
    return np.hstack([jax.vmap(lambda parameters: as_vector(parameters)[0])(fits["parameters"]), readout])


def replicate(
    engine: Engine,
    quantities: Sequence[Quantity],
    parents: Fitted,
    count: int,
    stream: Stream = Stream.PARAMETRIC,
    estimator: Estimator | None = None,
    label: str | None = "bootstrap",
    keep_parameters: bool = False,
    watch: Watch | None = None,
) -> Replicates:
    """The bootstrap. A replicate that failed is NaN."""
    bounds = np.empty((len(parents), count, len(quantities), 2))
    statistic = np.empty((len(parents), count))
    kept = np.empty((len(parents), count, parameter_vectors(parents.fits).shape[1])) if keep_parameters else None

    def in_stages(rows: np.ndarray, columns: np.ndarray) -> None:
        data = fitted(engine, parents, rows, columns, stream)
        converged = data.fits["converged"]
        estimates = estimates_of(data, estimator)
        states = estimates.states
        bounds[rows, columns] = all_bounds(engine, quantities, data, lambda _: estimates)
        if watch is not None:
            watch(states, converged & np.isfinite(states).all((1, 2, 3)))
        statistic[rows, columns] = np.where(converged, data.fits["statistic"], np.nan)
        if kept is not None:
            kept[rows, columns] = np.where(converged[:, None], parameter_vectors(data.fits), np.nan)

    figures = fused.figures_of(engine, quantities) if estimator is None and kept is None else None
    size = engine.wave if figures is None else fused.wave(engine)
    for rows, columns in waves(engine, len(parents), range(count), size, label):
        if figures is None:
            in_stages(rows, columns)
            continue
        names = identities(stream, parents.numbers[rows], columns)
        source = _source(engine, parents, stream)
        found = fused.run(
            fused.replicate_kernel, engine, figures, parents.counts, source, rows, names, with_states=watch is not None
        )
        bounds[rows, columns] = found["bounds"]
        statistic[rows, columns] = found["statistic"]
        has_failed = np.isnan(found["statistic"]) | np.isnan(found["bounds"]).any((1, 2))
        if watch is not None:
            watch(found["states"], ~has_failed)
        for part in engine.in_waves(np.flatnonzero(has_failed)):
            in_stages(rows[part], columns[part])
    return Replicates(bounds, statistic, kept)
