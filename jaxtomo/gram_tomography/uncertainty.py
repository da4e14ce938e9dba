"""The bootstrap of the linear Gram method, and the intervals of purities, overlaps and fidelity bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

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


def _replicate(shared: dict[str, Array], table: Array, transposed: bool) -> dict[str, Array]:
    """The linear method on a table near the first one, whose normal equations precondition those of this one."""
    rank = shared["right"].shape[1]
    rows = shared["rows"]
    columns = shared["columns"]
    if table.shape[0] < table.shape[1]:
        values, vectors = jnp.linalg.eigh(table @ table.T)
        span = table.T @ vectors[:, -rank:] / jnp.sqrt(values[-rank:])
    else:
        span = jnp.linalg.eigh(table.T @ table)[1][:, -rank:]
    turn = span.T @ shared["right"]
    right = span @ turn

    def entries(metric: Array) -> Array:
        return ((right @ unpacked(metric, rank))[rows] * right[columns]).sum(1)

    def adjoint(residuals: Array) -> Array:
        return packed(right.T @ jnp.zeros_like(right).at[rows].add(residuals[:, None] * right[columns]))

    target = adjoint(shared["values"])
    metric, _ = cg(
        lambda trial: adjoint(entries(trial)), target, shared["metric"], tol=1e-10, maxiter=200, M=shared["inverse"].dot
    )
    residuals = entries(metric) - shared["values"]
    solved = jnp.linalg.norm(adjoint(residuals)) < 1e-8 * jnp.linalg.norm(target)
    root = jnp.linalg.cholesky(unpacked(metric, rank))
    vectors = right @ root if transposed else jnp.linalg.solve(turn @ root, (table @ span).T).T
    return {"vectors": jnp.where(solved, vectors, jnp.nan), "misfits": ((residuals - shared["residuals"]) ** 2).sum()}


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
    shared = known._asdict() | {
        "right": found.right,
        "metric": packed(found.metric),
        "inverse": (found.directions * found.weights) @ found.directions.T,
        "residuals": found.residuals,
    }
    waves = []
    for start in range(0, count, _WAVE):
        progress("bootstrap", start, count)
        tables = np.array([table.draw(np.random.default_rng([seed, n])) for n in range(count)[start : start + _WAVE]])
        jobs = tables.swapaxes(1, 2) if transposed else tables
        waves.append(run_jobs(_replicate, shared, jobs, _CHUNK, lanes=False, transposed=transposed))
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
    overlaps, bounds = np.empty((2, *block.shape, 2))
    for row in range(len(block)):
        reflected = 2 * block[row, row:] - np.einsum("rwi,ri->rw", vectors[:, row:], vectors[:, row])
        bound = fidelity_bound(reflected, purities[:, [row]], purities[:, row:])
        for ends, drawn in ((overlaps, reflected), (bounds, bound)):
            ends[row, row:] = ends[row:, row] = quantiles(np.repeat(drawn.T[..., None], 2, 2), levels)
    return overlaps, bounds
