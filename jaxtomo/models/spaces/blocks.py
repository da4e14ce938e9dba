"""Permutation-invariant states of N ions, as spin blocks.

One detector and global pulses see only the part of a state that no permutation of the ions changes. That part is
⊕_j B_j ⊗ 1/m_j, with m_j copies of each spin j. A state is held as the block-diagonal matrix ⊕ B_j, of trace one and
of size about N²/4, and an operator as ⊕ O_j, so an expectation is the usual trace.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, eigenvalues, identity_like, inner, one_at_a_time
from jaxtomo.algebra.pytree import pytree, static
from jaxtomo.algebra.spin import block_sizes, multiplicities
from jaxtomo.core.space import StateSpace

Blocks = list[np.ndarray]


def joined(blocks: Blocks) -> np.ndarray:
    """The block-diagonal matrices (..., d, d)."""
    ends = np.cumsum([0, *(block.shape[-1] for block in blocks)])
    matrix = np.zeros((*blocks[0].shape[:-2], ends[-1], ends[-1]), complex)
    for block, start, end in zip(blocks, ends, ends[1:], strict=False):
        matrix[..., start:end, start:end] = block
    return matrix


def split(matrix: np.ndarray, ions: int) -> Blocks:
    ends = np.cumsum([0, *block_sizes(ions)])
    return [matrix[..., start:end, start:end] for start, end in pairwise(ends)]


class Layout(NamedTuple):
    """Blocks packed along the diagonals of a few matrices of the largest block's size, two in each."""

    places: tuple[tuple[int, int], ...]  # for each block, its matrix and its first row there
    rows: np.ndarray  # (matrices, N + 1): the row of the block-diagonal matrix
    mask: np.ndarray  # (matrices, N + 1, N + 1): the entries that belong to a block


@cache
def layout(ions: int) -> Layout:
    places: list[tuple[int, int]] = []
    filled: list[int] = []
    for size in block_sizes(ions):
        matrix = next((index for index, used in enumerate(filled) if used + size <= ions + 1), len(filled))
        filled += [0] * (matrix == len(filled))
        places.append((matrix, filled[matrix]))
        filled[matrix] += size
    rows = np.zeros((len(filled), ions + 1), np.int32)
    mask = np.zeros((len(filled), *[ions + 1] * 2), bool)
    start = 0
    for (matrix, first), size in zip(places, block_sizes(ions), strict=True):
        inside = slice(first, first + size)
        rows[matrix, inside] = start + np.arange(size)
        mask[matrix, inside, inside] = True
        start = start + size
    return Layout(tuple(places), rows, mask)


def pack(matrices: Array, ions: int) -> Array:
    """(states, d, d) to (states, matrices, N + 1, N + 1)."""
    _, rows, mask = layout(ions)
    return jnp.asarray(matrices)[:, rows[:, :, None], rows[:, None]] * mask


def unpack(packed: Array, ions: int) -> Array:
    """The inverse of ``pack``. Each entry is looked up, as XLA would place them one at a time."""
    sizes = block_sizes(ions)
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    matrices, firsts = np.array(layout(ions).places)[blocks].T
    rows = firsts + np.concatenate([np.arange(size) for size in sizes])
    # The barrier keeps XLA from storing tables of d² entries in the program.
    blocks, starts, rows = lax.optimization_barrier((blocks, (matrices * (ions + 1) + rows) * (ions + 1), rows))
    entries = jnp.reshape(packed, (len(packed), -1)).at[:, starts[:, None] + rows]
    return jnp.where(blocks[:, None] == blocks, entries.get(mode="promise_in_bounds", wrap_negative_indices=False), 0)


@pytree
class SpinBlocks(StateSpace):
    """``count`` block-diagonal density matrices (count, d, d), or the same ``packed`` for L-BFGS."""

    representation: ClassVar[str] = "blocks"
    has_derivatives: ClassVar[bool] = False
    is_separable: ClassVar[bool] = True

    ions: int = static()
    packed: bool = static(default=False)

    @classmethod
    def of(cls, count: int, ions: int) -> "SpinBlocks":
        return cls(count, sum(block_sizes(ions)), ions)

    @property
    def cost(self) -> float:
        return float(self.count * layout(self.ions).mask.size * (self.ions + 1))

    def centre(self, real_type: jnp.dtype) -> Array:
        if not self.packed:
            return super().centre(real_type)
        mixed = layout(self.ions).mask * np.eye(self.ions + 1) / self.dimension
        return jnp.broadcast_to(
            jnp.asarray(mixed, jnp.result_type(real_type, jnp.complex64)), (self.count, *mixed.shape)
        )

    def random(self, key: Array, real_type: jnp.dtype) -> Array:
        centre = replace(self, packed=False).centre(real_type)
        factors = pack(jax.random.normal(key, centre.shape, centre.dtype), self.ions)
        return self.normalised(unpack(factors @ dagger(factors), self.ions))

    def restricted(self, matrices: Array) -> Array:
        if self.packed:
            return matrices * layout(self.ions).mask
        stack = matrices.reshape(-1, self.dimension, self.dimension)
        return unpack(pack(stack, self.ions), self.ions).reshape(matrices.shape)

    def packed_form(self) -> Self:
        return replace(self, packed=True)

    def pack(self, matrices: Array) -> Array:
        return pack(matrices, self.ions) if self.packed else matrices

    def unpack(self, matrices: Array) -> Array:
        return unpack(matrices, self.ions) if self.packed else matrices

    def copies(self) -> np.ndarray:
        """For each row of a state, how many copies of its block the 2^N dimensions hold."""
        return np.repeat(multiplicities(self.ions), block_sizes(self.ions))

    def estimator_obstacle(self, name: str) -> str | None:
        # The other estimators measure distance, entropy or prior weight over all 2^N dimensions.
        return super().estimator_obstacle(name) and "it needs dense states, and these are spin blocks"

    def _excess(self, states: Array, gradient: Array) -> Array:
        """G − Tr(Gρ), packed, and zero between the blocks."""
        if not self.packed:
            states = pack(states, self.ions)
            gradient = pack(gradient, self.ions)
        level = inner(gradient, states).sum(1)[:, None, None, None]
        return (gradient - level * identity_like(gradient)) * layout(self.ions).mask

    def gap(self, states: Array, gradient: Array) -> Array:
        return eigenvalues(self._excess(states, gradient)).max((1, 2)).sum()

    def gap_is_below(self, states: Array, gradient: Array, tolerance: Array) -> Array:
        excess = self._excess(states, gradient)
        return jnp.isfinite(
            one_at_a_time(jnp.linalg.cholesky, tolerance / self.count * identity_like(excess) - excess)
        ).all()
