"""Fits and draws as compiled jobs in single precision. One program serves all fits with tensors of one size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import in_precision
from jaxtomo.batching.chunks import run_jobs, take
from jaxtomo.batching.programs import Work
from jaxtomo.device import current
from jaxtomo.mps.ansatz import ChainPoint
from jaxtomo.mps.fitting import ROUND, ChainFit, Effort, fitted
from jaxtomo.mps.model import ChainModel, ChainShots

# What is fitted beside the readout: the tensors, the noise that all ions share, and each one's own.
HELD = (True, False, False)
COMMON = (True, True, False)
BY_ION = (True, True, True)
NOISE_ALONE = (False, True, False)
_LARGE_FROM_BOND = 16  # There a library's matrix products, on all cores, are three times as fast.


class Job(NamedTuple):
    shots: ChainShots
    start: ChainPoint
    effort: Effort


class Done(NamedTuple):
    fit: ChainFit
    log_probabilities: Any  # of every entry of the counts, also where that is zero
    of_references: Any  # their log-likelihood


def effort(freedom: tuple[bool, bool, bool], tolerance: float, rounds: int, strength: float) -> Effort:
    return Effort(np.array(freedom), np.float32(tolerance), np.int32(rounds), np.float32(strength))


def _fit_kernel(model: ChainModel, job: Job) -> dict[str, Done]:
    fit = fitted(model, *job)
    return {"done": Done(fit, model.log_probabilities(fit.point, job.shots), model.of_references(fit.point, job.shots))}


def _draw_kernel(shared: tuple[ChainModel, ChainPoint, ChainShots], words: Array) -> dict[str, ChainShots]:
    model, point, shots = shared
    return {"drawn": model.draw(jax.random.wrap_key_data(words[:2], impl="threefry2x32"), point, shots, words[2])}


@dataclass(frozen=True)
class Size:
    """What the work on one state's shots takes."""

    model: ChainModel
    shape: tuple[int, int, int]  # of the counts: tiles, blocks and their length
    ions: int

    def seconds(self, bond: int) -> float:
        """Of a round, on one core."""
        vectors = self.shape[0] * self.shape[1] * self.model.layout.vectors(self.ions, self.shape[2])
        by_vector = vectors * (1e-10 * bond**4 + 1.4e-9 * bond**2)
        return ROUND * (by_vector + 4e-9 * np.prod(self.shape) + 2e-9 * self.ions * self.shape[0] * bond**4)

    def memory(self, bond: int) -> float:
        """Of one fit, in bytes."""
        about = self.shape, self.ions, bond
        in_tiles = self.model.tiles_at_once(*about) * self.model.tile_bytes(*about)
        return 128.0 * self.ions * bond**4 + in_tiles + 24 * np.prod(self.shape)

    def chunk(self, bond: int) -> int:
        """On a CPU each fit has a core to itself."""
        device = current()
        return device.batch(1e8 * self.seconds(bond), self.memory(bond)) if device.batches_large else 1

    def fit(self, jobs: Sequence[Job]) -> list[Done]:
        """Their starts have tensors of one shape."""
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *in_precision(list(jobs), np.float32))
        bond = jobs[0].start.tensors.shape[1]
        work: Work = "large" if bond >= _LARGE_FROM_BOND else "small"
        found = run_jobs(_fit_kernel, in_precision(self.model, np.float32), stacked, self.chunk(bond), False, work)
        return [take(found["done"], row) for row in range(len(jobs))]

    def draw(self, point: ChainPoint, shots: ChainShots, words: np.ndarray) -> list[ChainShots]:
        """An experiment for each row of ``words``, which are the two of its key and the number of the state."""
        shared = in_precision((self.model, point, shots), np.float32)
        found = run_jobs(_draw_kernel, shared, words, self.chunk(point.tensors.shape[1]), False, "small")
        return [take(found["drawn"], row) for row in range(len(words))]
