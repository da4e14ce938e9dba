"""The bootstrap of the linear Gram method, and the intervals of purities, overlaps and fidelity bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxtomo.algebra.pytree import Leaf
from jaxtomo.batching.chunks import run_jobs
from jaxtomo.gram_tomography.linear import Completion, packed, unpacked
from jaxtomo.gram_tomography.table import Entries, GramTable
from jaxtomo.schedule import Progress
from jaxtomo.uncertainty.percentiles import quantiles

_CHUNK = 25
_WAVE = 4 * _CHUNK  # the tables that are held in memory at once, between two reports of progress


class Replicates(NamedTuple):
    vectors: np.ndarray  # (replicates, states, d²), whose inner products are the overlaps; NaN where one failed
    misfits: np.ndarray  # the squared distance of each one's residuals from those of the data

    @property
    def succeeded(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.vectors).all((1, 2)))


class _Original(NamedTuple):
    """The linear method's solution for the measured table, from which every replicate starts."""

    known: Entries
    right: Leaf  # B
    metric: Leaf  # packed
    preconditioner: Leaf  # the inverse of the normal equations
    residuals: Leaf


def _replicate(original: _Original, table: Array, transposed: bool) -> dict[str, Array]:
    """The linear method on a table near the measured one, by preconditioned conjugate gradients."""
    rank = original.right.shape[1]
    rows, columns, known_values = original.known
    # The leading right singular vectors, from the smaller of the two squares of the table.
    if table.shape[0] < table.shape[1]:
        values, vectors = jnp.linalg.eigh(table @ table.T)
        span = table.T @ vectors[:, -rank:] / jnp.sqrt(values[-rank:])
    else:
        span = jnp.linalg.eigh(table.T @ table).eigenvectors[:, -rank:]
    # Projecting the original B onto that span keeps the metric close to the original one.
    alignment = span.T @ original.right
    right = span @ alignment

    def entries(metric: Array) -> Array:
        return ((right @ unpacked(metric, rank))[rows] * right[columns]).sum(1)

    def adjoint(residuals: Array) -> Array:
        return packed(right.T @ jnp.zeros_like(right).at[rows].add(residuals[:, None] * right[columns]))

    def normal_equations(metric: Array) -> Array:
        return adjoint(entries(metric))

    target = adjoint(jnp.asarray(known_values))
    metric, _ = cg(normal_equations, target, original.metric, tol=1e-10, maxiter=200, M=original.preconditioner.dot)
    residuals = entries(metric) - known_values
    solved = jnp.linalg.norm(adjoint(residuals)) < 1e-8 * jnp.linalg.norm(target)
    root = jnp.linalg.cholesky(unpacked(metric, rank))
    vectors = right @ root if transposed else jnp.linalg.solve(alignment @ root, (table @ span).T).T
    return {"vectors": jnp.where(solved, vectors, jnp.nan), "misfits": ((residuals - original.residuals) ** 2).sum()}


def resample(
    table: GramTable,
    found: Completion,
    known: Entries,
    transposed: bool,
    count: int,
    seed: int,
    progress: Progress,
) -> Replicates:
    """Redraw every pair's shots from its frequencies. ``transposed`` says that ``known`` is among the states."""
    preconditioner = (found.directions * found.weights) @ found.directions.T
    original = _Original(known, found.right, packed(found.metric), preconditioner, found.residuals)
    waves = []
    for start in range(0, count, _WAVE):
        progress("bootstrap", start, count)
        tables = np.array([table.draw(np.random.default_rng([seed, n])) for n in range(count)[start : start + _WAVE]])
        jobs = tables.swapaxes(1, 2) if transposed else tables
        waves.append(run_jobs(_replicate, original, jobs, _CHUNK, lanes=False, transposed=transposed))
    return Replicates(*(np.concatenate([wave[name] for wave in waves]) for name in Replicates._fields))


def fidelity_bound(overlaps: Any, first: Any, second: Any) -> np.ndarray:
    """Tr ρσ + √((1 − Tr ρ²)(1 − Tr σ²)), from the overlaps and the two purities. It is at least the fidelity."""
    return np.clip(overlaps + np.sqrt(np.maximum(1 - first, 0) * np.maximum(1 - second, 0)), 0, 1)


def state_intervals(block: np.ndarray, vectors: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Basic intervals (states, states, 2) of the overlaps in ``block``, and those of the fidelity bounds.

    The linear estimate ignores positivity, so it stays smooth at pure states, where the basic interval of a
    constrained estimate fails. The fidelity bound is not smooth there, and is taken of the reflected replicates.
    """
    levels = np.array([1 - confidence, 1 + confidence]) / 2
    purities = 2 * np.diag(block) - (vectors**2).sum(2)
    overlaps = np.empty((*block.shape, 2))
    bounds = np.empty((*block.shape, 2))
    for row in range(len(block)):
        reflected = 2 * block[row, row:] - np.einsum("rwi,ri->rw", vectors[:, row:], vectors[:, row])
        bound = fidelity_bound(reflected, purities[:, [row]], purities[:, row:])
        for ends, drawn in ((overlaps, reflected), (bounds, bound)):
            ends[row, row:] = ends[row:, row] = quantiles(np.repeat(drawn.T[..., None], 2, 2), levels)
    return overlaps, bounds
