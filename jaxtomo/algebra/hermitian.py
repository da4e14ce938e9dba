"""Kernels for stacks of Hermitian matrices.

Small matrices take plain array arithmetic, which vectorises across replicates. Large ones take LAPACK.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.pytree import Leaf
from jaxtomo.device import current

_LARGEST_ELIMINATION = 20
_LARGEST_WRITTEN_OUT = 8


def one_at_a_time(function: Callable[..., Any], *stacks: Array) -> Any:
    """A LAPACK routine on stacks of matrices, without giving it a batch on a CPU.

    There jaxlib shares a batch out to XLA's thread pool and waits for it from inside that pool. As
    many such calls at once as there are cores wait for each other for ever.
    """
    batch = stacks[0].shape[:-2]
    if current().batches_large or math.prod(batch) == 1:
        return function(*stacks)
    results = lax.map(lambda matrices: function(*matrices), [stack.reshape(-1, *stack.shape[-2:]) for stack in stacks])
    return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)


def eigenvalues(matrices: Leaf) -> Leaf:
    if isinstance(matrices, np.ndarray):
        return np.linalg.eigvalsh(matrices)
    return one_at_a_time(jnp.linalg.eigvalsh, matrices)


def eigensystem(matrices: Array) -> tuple[Array, Array]:
    return one_at_a_time(jnp.linalg.eigh, matrices)


def dagger(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2).conj()


def hermitian_part(matrices: Array) -> Array:
    return 0.5 * (matrices + dagger(matrices))


def identity_like(matrices: Array) -> Array:
    size = matrices.shape[-1]
    if size <= _LARGEST_ELIMINATION:  # A constant takes no tracing and no kernel.
        return np.eye(size, dtype=matrices.dtype)  # type: ignore[return-value]
    return jnp.eye(size, dtype=matrices.dtype)


def diagonal(matrices: Array) -> Array:
    """The real part of the diagonal."""
    return (matrices.real * identity_like(matrices.real)).sum(-1)


def trace(matrices: Array) -> Array:
    return diagonal(matrices).sum(-1)


def inner(left: Array, right: Array) -> Array:
    """Re Tr(left† right), over the last two axes."""
    return (left.real * right.real + left.imag * right.imag).sum((-2, -1))


def to_real(matrices: Array) -> Array:
    """(..., d, d) complex to (..., 2 d²) real, so that ``inner`` becomes the dot product."""
    flat = matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)
    return jnp.concatenate([flat.real, flat.imag], -1)


def from_real(vectors: Array) -> Array:
    size = vectors.shape[-1] // 2
    side = round(size**0.5)
    return lax.complex(vectors[..., :size], vectors[..., size:]).reshape(*vectors.shape[:-1], side, side)


def lapack_cholesky(matrices: Array) -> tuple[Array, Array]:
    lower = lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(identity_like(matrices), matrices.shape)
    return lower, lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _written_out_cholesky(matrices: Array) -> tuple[Array, Array]:
    """Entry by entry and with no loop, which a GPU runs as a few kernels where a loop takes three for each row."""
    size = matrices.shape[-1]
    zero = jnp.zeros_like(matrices[..., 0, 0])
    lower = [[zero] * size for _ in range(size)]
    inverse = [[zero] * size for _ in range(size)]
    reciprocals: list[Array] = []
    for row in range(size):
        for column in range(row + 1):
            rest = matrices[..., column, row].conj() - sum(
                lower[row][k] * lower[column][k].conj() for k in range(column)
            )
            if column == row:
                reciprocals.append(lax.rsqrt(rest.real))
            lower[row][column] = (rest if column < row else rest.real.astype(rest.dtype)) * reciprocals[column]
        inverse[row][row] = reciprocals[row].astype(zero.dtype)
        for column in range(row):
            inverse[row][column] = -reciprocals[row] * sum(
                lower[row][k] * inverse[k][column] for k in range(column, row)
            )
    first, second = (jnp.stack([*itertools.chain(*rows)], -1).reshape(matrices.shape) for rows in (lower, inverse))
    return first, second


@jax.jit
def cholesky(matrices: Array) -> tuple[Array, Array]:
    """The lower-triangular L with L L† = A, and its inverse. They hold NaN unless A is positive definite."""
    size = matrices.shape[-1]
    if size > _LARGEST_ELIMINATION:
        return one_at_a_time(lapack_cholesky, matrices)

    if current().unrolls and size <= _LARGEST_WRITTEN_OUT:
        return _written_out_cholesky(matrices)

    rows, columns = np.indices((size, size))

    def eliminate(index: Array, block: Array) -> Array:
        """Gaussian elimination in place: finished rows hold L⁻¹ up to the diagonal, and L† right of it."""
        row = lax.dynamic_index_in_dim(block, index, -2, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, index, -1, allow_negative_indices=False).real
        row = jnp.where(columns[0] == index, 1, row) * (1 / jnp.sqrt(pivot))
        below = jnp.where(columns == index, 0, block) - row[..., :, None].conj() * row[..., None, :]
        return jnp.where(rows > index, below, jnp.where(rows == index, row[..., None, :], block))

    block = lax.fori_loop(0, size, eliminate, matrices, unroll=current().unrolls)
    lower = jnp.where(rows > columns, dagger(block), jnp.where(rows == columns, (1 / diagonal(block))[..., None], 0))
    return lower, jnp.where(rows >= columns, block, 0)


def is_positive(matrices: Array) -> Array:
    """Whether each matrix is positive definite."""
    return jnp.isfinite(cholesky(matrices)[1][..., -1, -1].real)


@jax.jit
def lowest_eigenvalue_bound(matrices: Array) -> Array:
    """A close lower bound on the lowest eigenvalue, good enough to choose a step length.

    For small matrices this is Laguerre's iteration on the characteristic polynomial. All its roots
    are real, so the iteration climbs to the lowest one and never passes it.
    """
    size = matrices.shape[-1]
    is_double = jnp.finfo(matrices.dtype).bits == 64
    if size > (9 if is_double else 4):
        return eigenvalues(matrices)[..., 0]
    mean = trace(matrices) / size
    centred = matrices - mean[..., None, None] * identity_like(matrices)
    norm = jnp.sqrt(inner(centred, centred)) + jnp.finfo(matrices.dtype).eps
    # In double precision the powers cannot overflow, and need not wait for the norm.
    unit = jnp.ones_like(norm) if is_double else norm
    powers = [centred if is_double else centred * (1 / norm)[..., None, None]]
    while 2 * len(powers) < size:
        powers.append(powers[-1] @ powers[0])
    sums = [inner(powers[k // 2 - 1], powers[(k + 1) // 2 - 1]) * (unit / norm) ** k for k in range(2, size + 1)]
    coefficients: list[Any] = [jnp.ones_like(mean), jnp.zeros_like(mean)]
    for k in range(2, size + 1):  # Newton's identities
        coefficients.append(-sum(coefficients[k - j] * sums[j - 2] for j in range(2, k + 1)) / k)

    def climb(root: Array, _: None) -> tuple[Array, None]:
        value = slope = half_curvature = jnp.zeros_like(root)
        for coefficient in coefficients:
            half_curvature = half_curvature * root + slope
            slope = slope * root + value
            value = value * root + coefficient
        spread = jnp.maximum((size - 1) * ((size - 1) * slope**2 - 2 * size * value * half_curvature), 0)
        step = size * jnp.abs(value) / (jnp.abs(slope) + jnp.sqrt(spread))
        return root + 0.98 * step, None  # Stopping short keeps rounding away from a multiple root.

    root, _ = lax.scan(climb, jnp.full_like(mean, -1.0), length=2 if size <= 4 else 3, unroll=current().unrolls)
    return mean + norm * root


def nearest_states(matrices: Array) -> Array:
    """The density matrices nearest to Hermitian ones in the Hilbert–Schmidt norm: their spectra on the simplex."""
    import optax  # It is slow to import, and most fits do not need it.

    values, vectors = jnp.linalg.eigh(matrices)
    return (vectors * jax.vmap(optax.projections.projection_simplex)(values)[:, None, :]) @ dagger(vectors)
