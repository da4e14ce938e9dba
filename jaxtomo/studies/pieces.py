"""The units of work: one estimator on a fixed block of a cell's experiments.

An experiment's draws depend only on the seed and its number, and the blocks only on the cell. So no
number depends on the order of the work, on who does it, or on an interruption.
"""

import hashlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from jaxtomo import policy
from jaxtomo.batching.chunks import Arrays, take
from jaxtomo.studies.cell import Cell, Task
from jaxtomo.uncertainty.bootstrap import Fitted, Stream, identities
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.estimation import Batched, suited_to
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.method import is_bootstrap

_FITS_IN_A_TEST = 0.5
_FITS_IN_BOTH_ENDS = 16  # roughly, for each calibration replicate


@dataclass(frozen=True, eq=False)
class Piece:
    """With ``ends`` it finds only the ends of the calibrated intervals. Without, it does all the rest."""

    cell: Cell
    task: Task
    numbers: range
    ends: bool

    @cached_property
    def key(self) -> str:
        content = (self.cell.digest, self.task.estimator.fingerprint, self.task.methods, self.numbers, self.ends)
        return hashlib.sha256(repr(content).encode()).hexdigest()[:40]

    def follows(self, other: "Piece") -> bool:
        is_alike = self.cell is other.cell and self.task is other.task and self.ends == other.ends
        return is_alike and self.numbers.start == other.numbers.stop

    @property
    def effort(self) -> int:
        return len(self.numbers) * _fits_each(self.cell, self.task, self.ends)


def _fits_each(cell: Cell, task: Task, ends: bool) -> int:
    calibrations = (cell.options.calibration_replicates or 0) * sum("calibrated" in methods for methods in task.methods)
    if ends:
        return _FITS_IN_BOTH_ENDS * calibrations
    inner = 100 if any("double" in methods for methods in task.methods) else 1
    return 1 + inner * cell.options.replicates + int(_FITS_IN_A_TEST * calibrations)


def pieces_of(cell: Cell, task: Task) -> Iterator[Piece]:
    for ends, count in ((False, cell.experiments), (True, cell.interval_experiments)):
        if fits := _fits_each(cell, task, ends):
            affordable = 2 ** np.floor(np.log2(policy.STUDY_BLOCK_COST / (fits * cell.engine().cost)))
            size = int(
                np.clip(affordable, 32, 16 * policy.STUDY_BLOCK)
                if fits == 1
                else np.clip(affordable, 1, policy.STUDY_BLOCK)
            )
            # A piece carries only its own task to a worker.
            alone = replace(cell, tasks=())
            for start in range(0, count, size):
                yield Piece(alone, task, range(start, min(start + size, count)), ends)


def drawn(cell: Cell, engine: Engine, numbers: np.ndarray) -> np.ndarray:
    """The counts of these experiments, (n, runs, bins)."""
    probabilities = engine.model.sampling.frequencies(cell.expected)
    rows = (np.broadcast_to(array, (len(numbers), *array.shape)) for array in (cell.expected, probabilities))
    return engine.draw(identities(Stream.EXPERIMENT, numbers, np.zeros_like(numbers)), *rows)


def compute(piece: Piece) -> Arrays:
    """Arrays with one row an experiment. Those of one quantity and method are named ``what/place/method``."""
    cell = piece.cell
    options = piece.cell.options
    numbers = np.array(piece.numbers)
    with jax.enable_x64(True):
        engine = suited_to(piece.task.estimator, cell.engine())
        counts = drawn(cell, engine, numbers)
        data = Fitted(counts, engine.fit(counts, polish=True), numbers)
        estimator = None if piece.task.estimator.is_ml else Batched(engine, piece.task.estimator)
        inference = Inference(
            engine, cell.quantities, data, estimator=estimator, alone=cell.alone, **options.for_inference
        )
        found = {}
        for place, (quantity, methods) in enumerate(zip(cell.quantities, piece.task.methods, strict=True)):
            for method in methods:
                if (method == "calibrated") == piece.ends:
                    found[f"interval/{place}/{method}"] = inference.interval(method, quantity)
                elif not piece.ends:
                    found[f"accepted/{place}/{method}"] = inference.accepts(quantity, cell.truths[place])
        return found if piece.ends else found | _estimates(cell, inference) | _model_check(piece.task, inference)


def computed_together(pieces: Sequence[Piece], most: int) -> Generator[tuple[Piece, Arrays], None, None]:
    """Each piece with its arrays. Up to ``most`` that follow each other are done at once, to fill a GPU's batches."""
    runs: list[list[Piece]] = []
    for piece in pieces:
        if runs and len(runs[-1]) < most and piece.follows(runs[-1][-1]):
            runs[-1].append(piece)
        else:
            runs.append([piece])
    for run in runs:
        first = run[0].numbers.start
        arrays = compute(replace(run[0], numbers=range(first, run[-1].numbers.stop)))
        for piece in run:
            yield piece, take(arrays, slice(piece.numbers.start - first, piece.numbers.stop - first))


def _estimates(cell: Cell, inference: Inference) -> Arrays:
    data = inference.data
    estimator = inference.estimator
    quantities = cell.quantities
    states = data.fits["states"] if estimator is None else estimator(data.counts, data.fits)
    good = np.isfinite(states).all((1, 2, 3)) & (data.fits["converged"] | (estimator is not None))
    errors = np.where(good[:, None, None, None], states - cell.states, np.nan)
    values = [np.where(good & quantity.bounded, quantity.values(states), np.nan) for quantity in quantities]
    distances = np.array([quantity.distances(errors) for quantity in quantities])
    true_bounds = np.array([quantity.bounds(cell.states[None], inference.engine.bounds)[0] for quantity in quantities])
    bounds = np.where(np.array([quantity.bounded for quantity in quantities])[:, None], inference.bounds, np.nan)
    return {
        "estimate": np.stack(values, 1),
        "bounds": bounds,
        "bound_errors": bounds - true_bounds,
        "hs_error": distances[:, 0].T,
        "hs_measured": distances[:, 1].T,
    }


def _model_check(task: Task, inference: Inference) -> Arrays:
    """The check belongs to the ML fit. Another estimator has it only if its intervals need those replicates anyway."""
    used = {method for methods in task.methods for method in methods}
    count = len(inference.data)
    p_values = np.full(count, np.nan)
    failed = np.zeros(count, int)
    if inference.replicates and (task.estimator.is_ml or any(map(is_bootstrap, used - {"nonparametric"}))):
        checked = inference.data.fits["converged"] & np.isfinite(inference.parametric.statistic).any(1)
        p_values = np.where(checked, inference.p_values(), np.nan)
        failed = inference.parametric.failed
    if "nonparametric" in used:
        failed = failed + inference.nonparametric.failed
    # The calibration counts its failures for the block as a whole.
    failed[0] += sum(profiler.failed for profiler in inference.profilers.values())
    return {"p_value": p_values, "failed_replicates": failed}
