"""The linear method, in pure JAX.

A table of rank r = d² factors as D = A Bᵀ. Every Gram matrix of that rank then has the blocks A X⁻¹ Aᵀ and B X Bᵀ for
one symmetric r × r matrix X, the metric. Known entries of the second block are linear equations in X, which is unique
exactly when they have rank r(r + 1)/2. Known entries of the first block do the same for the transposed table.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.errors import InputError
from jaxtomo.gram_tomography.table import Entries, Noise, projective_entries, shot_noise

# Noise gives the normal equations small eigenvalues where they should have zeros. A direction counts as fixed when its
# eigenvalue is this many times what noise alone would give.
_SIGNIFICANCE = 4.0


class Completion(NamedTuple):
    gram: Any
    unique: Array
    positive: Array  # whether the metric is positive definite, as that of real vectors is
    left: Array  # A
    right: Array  # B, with orthonormal columns
    metric: Array
    directions: Array  # the eigenvectors of the normal equations, as columns
    weights: Array  # their inverse eigenvalues; 0 for those that the equations do not fix
    residuals: Array  # of the known entries
    expected_misfit: Array  # roughly the sum of squared residuals that noise would give

    @property
    def equation_rank(self) -> Array:
        """How many directions of the metric the equations fix."""
        return (self.weights > 0).sum()


class LinearGram(NamedTuple):
    gram: Array  # states, then effects. Unless ``unique``, it means nothing.
    unique: Array
    rank: Array  # of the equations; d²(d² + 1)/2 is needed
    residual: Array  # root mean square, of the entries that projective measurements fix


def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of the upper triangle, and a scale that is √2 off the diagonal."""
    first, second = np.triu_indices(size)
    return first, second, np.where(first == second, 1.0, 2**0.5)


def packed(matrices: Any) -> Any:
    """The symmetric part of (..., r, r) as r(r + 1)/2 numbers, keeping inner products."""
    first, second, scale = _triangle(matrices.shape[-1])
    return (matrices[..., first, second] + matrices[..., second, first]) * (scale / 2).astype(matrices.dtype)


def unpacked(vectors: Any, size: int) -> Any:
    first, second, scale = _triangle(size)
    index = np.zeros((size, size), int)
    index[first, second] = index[second, first] = np.arange(len(first))
    return (vectors / scale.astype(vectors.dtype))[..., index]


def equations(left: Any, right: Any) -> Any:
    """Rows whose product with the packed X is left[n] · X right[n]."""
    first, second, scale = _triangle(left.shape[-1])
    return (left[:, first] * right[:, second] + left[:, second] * right[:, first]) * (scale / 2).astype(left.dtype)


def complete(table: Any, known: Entries, noise: Noise, rank: int) -> Completion:
    """The Gram matrix of the rows and the columns of ``table``, given ``known`` entries among the columns.

    A NumPy table is solved in NumPy, since for one table compiling takes a hundred times as long as solving.
    """
    xp = table.__array_namespace__()
    eps = xp.finfo(table.dtype).eps
    column_count = table.shape[1]
    padded = xp.pad(table, [(0, max(rank - size, 0)) for size in table.shape])
    _, singular_values, right_vectors = xp.linalg.svd(padded, full_matrices=False)
    singular_values = singular_values[:rank]
    right = right_vectors[:rank, :column_count].T
    spans = singular_values[-1] > xp.maximum(noise.edge, xp.sqrt(eps) * singular_values[0])
    left = table @ right
    first = right[known.rows]
    second = right[known.columns]

    design = equations(first, second)
    eigenvalues, directions = xp.linalg.eigh(design.T @ design)
    doubled = xp.where(known.rows == known.columns, 2, 1)[:, None]
    moments = (doubled * first).T @ first + (doubled * second).T @ second
    errors = noise.entry / xp.maximum(singular_values, eps * singular_values[0])  # of each column of B

    def noise_power(vectors: Array) -> Array:
        """The sum of squares by which the errors of B move the equations, for each packed matrix."""
        scaled = errors[:, None] * unpacked(vectors, rank)
        return ((scaled @ moments) * scaled).sum((-2, -1))

    fixed = eigenvalues > xp.maximum(1e3 * eps * eigenvalues[-1], _SIGNIFICANCE * noise_power(directions.T))
    weights = xp.where(fixed, 1 / xp.where(fixed, eigenvalues, 1), 0)
    solution = xp.zeros_like(eigenvalues)
    targets = known.values.astype(table.dtype)
    for _ in range(3):  # Iterative refinement recovers the digits that normal equations lose.
        solution += directions @ (weights * ((targets - design @ solution) @ design @ directions))

    metric = unpacked(solution, rank)
    scales, axes = xp.linalg.eigh(metric)
    positive = scales[0] > 100 * eps * scales[-1]
    inverse = (axes / xp.where(xp.abs(scales) > eps * scales[-1], scales, xp.inf)) @ axes.T
    fitted = left @ right.T
    gram = xp.block([[left @ inverse @ left.T, fitted], [fitted.T, right @ metric @ right.T]])
    return Completion(
        gram=0.5 * (gram + gram.T),
        unique=spans & fixed.all() & positive,
        positive=positive,
        left=left,
        right=right,
        metric=metric,
        directions=directions,
        weights=weights,
        residuals=design @ solution - targets,
        expected_misfit=noise_power(solution),
    )


def linear_gram(table: Any, ranks: Sequence[int] | None = None) -> LinearGram:
    """The Gram matrix of projective measurements and the states they measured. Works under ``jit`` and ``vmap``.

    ``table`` (states, measurements, outcomes) holds counts, or exact probabilities, and sets the precision.
    ``ranks`` are those of each measurement's projectors, by default 1. Their sum is the dimension.
    """
    table = jnp.asarray(table)
    if table.ndim != 3 or not table.size:
        raise InputError(f"table has the shape {table.shape}. Give (states, measurements, outcomes).")
    effect_ranks = (1,) * table.shape[2] if ranks is None else tuple(map(int, ranks))
    if len(effect_ranks) != table.shape[2] or min(effect_ranks) < 1:
        raise InputError(
            f"ranks is {effect_ranks}. Give a positive whole number for each of the {table.shape[2]} outcomes."
        )
    return _linear_gram(table if jnp.issubdtype(table.dtype, jnp.floating) else table.astype(float), effect_ranks)


@partial(jax.jit, static_argnames="ranks")
@jax.default_matmul_precision("highest")
def _linear_gram(table: Array, ranks: tuple[int, ...]) -> LinearGram:
    states, measurements, outcomes = table.shape
    totals = table.sum(2)
    frequencies = table / totals[..., None]
    shots = jnp.where(totals.max() > 1.5, totals, jnp.inf)  # Probabilities count as exact.
    noise = shot_noise(frequencies, shots, np.ones((measurements, outcomes), bool))
    noise = noise._replace(entry=jnp.maximum(noise.entry, 10 * jnp.finfo(table.dtype).eps))
    known = Entries.of(projective_entries([ranks] * measurements, [outcomes] * measurements))
    found = complete(frequencies.reshape(states, -1), known, noise, sum(ranks) ** 2)
    return LinearGram(found.gram, found.unique, found.equation_rank, jnp.sqrt((found.residuals**2).mean()))
