"""Global pulses and one detector, applied to spin blocks through their multipoles. No effect is ever formed.

The probability of k bright ions along a direction n is Σ_LM y_LM(n) · Σ_j t[L, j, k] · Tr(T_LM B_j). The inner sums
do not depend on the run, so all runs together take one matrix product.
"""

from dataclasses import replace
from functools import cache
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.algebra.spin import block_sizes, multipole_indices, outcome_table, spherical_tensors
from jaxtomo.core.measurement import Measurement
from jaxtomo.models.spaces.blocks import layout, pack, unpack


@cache
def _places(ions: int) -> tuple[np.ndarray, np.ndarray]:
    """Index maps between a packed state and the diagonals of its blocks B.

    The first gives the flat index of B[i + M, i] for each (M, block, i). The second is its inverse, and sends an entry
    above the diagonal to the same index as its transpose.
    """
    side = ions + 1
    places, _, mask = layout(ions)
    to_packed = np.zeros((side, len(places), side), np.int32)
    to_diagonals = np.zeros(mask.shape, np.int32)
    for b, ((matrix, first), size) in enumerate(zip(places, block_sizes(ions), strict=True)):
        rows, columns = np.tril_indices(size)
        to_packed[rows - columns, b, columns] = (matrix * side + first + rows) * side + first + columns
        indices = ((rows - columns) * len(places) + b) * side + columns
        to_diagonals[matrix, first + rows, first + columns] = indices
        to_diagonals[matrix, first + columns, first + rows] = indices
    return to_packed, to_diagonals


class _Entries(NamedTuple):
    """The (M, block, n) with n below the length of the block's M-th diagonal. They are a fifth of all, or fewer.

    Entry n stands both for the n-th element of that diagonal and for the multipole of rank L = M + n.
    """

    order: np.ndarray
    block: np.ndarray
    n: np.ndarray
    of_element: np.ndarray  # (M, block, i): the entry, or any one where there is none
    of_rank: np.ndarray  # (L, M, block): the same


@cache
def _entries(ions: int) -> _Entries:
    side = ions + 1
    sizes = np.array(block_sizes(ions))
    order, block, n = np.nonzero(np.arange(side)[:, None, None] + np.arange(side) < sizes[:, None])
    of_element = np.zeros((side, len(sizes), side), np.int32)
    of_rank = np.zeros((side, side, len(sizes)), np.int32)
    of_element[order, block, n] = of_rank[order + n, order, block] = np.arange(len(n))
    return _Entries(order, block, n, of_element, of_rank)


def _along_diagonals(weights: Array, values: Array, ions: int) -> Array:
    """For each entry, its row of ``weights`` times that of ``values`` (states, 2, M, blocks, N + 1)."""
    entries = _entries(ions)
    rows = (entries.order * values.shape[3] + entries.block).astype(np.int32)
    # Without the barriers XLA would compute each number again for every gather that reads it.
    table = lax.optimization_barrier(values.reshape(len(values), 2, -1, ions + 1))
    return lax.optimization_barrier((weights * _take(table, rows, 2)).sum(-1))


def _take(values: Array, places: np.ndarray | Array, axis: int) -> Array:
    """``jnp.take`` without bounds checks."""
    return values.at[(slice(None),) * axis + (places,)].get(mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class MultipoleMeasurement(Measurement):
    many_ions: ClassVar[bool] = True

    harmonics: Leaf  # (states, most runs, (N + 1)²): of each state's runs, padded with zeros
    members: Leaf  # (states, most runs): the run of each of those rows
    slots: Leaf  # (runs,): the row of each run, counted through all states
    owners: Leaf  # (runs, states): 1 for the state that a run measures, and all 0 for a known one
    known: Leaf  # (runs, N + 1), zero for probes
    to_multipoles: Leaf  # (entries, i): the diagonal of each entry's spherical tensor
    to_elements: Leaf  # (entries, L): each entry's element of the spherical tensors
    outcomes: Leaf  # (L, blocks, k)
    ions: int = static()
    packed: bool = static(default=False)  # whether states come as ``blocks.pack`` makes them

    @classmethod
    def of(cls, harmonics: np.ndarray, owners: np.ndarray, known: np.ndarray) -> "MultipoleMeasurement":
        """Group the runs' ``harmonics``, (runs, (N + 1)²), by the state that they measure."""
        ions = known.shape[1] - 1
        groups = [np.flatnonzero(column) for column in owners.T]
        members = np.zeros((len(groups), max(map(len, groups))), np.int32)
        slots = np.zeros(len(known), np.int32)
        rows = np.zeros((*members.shape, harmonics.shape[1]))
        for state, runs in enumerate(groups):
            members[state, : len(runs)] = runs
            rows[state, : len(runs)] = harmonics[runs]
            slots[runs] = state * members.shape[1] + np.arange(len(runs))
        tensors = np.zeros((ions + 1, ions // 2 + 1, ions + 1, ions + 1))
        for b, size in enumerate(block_sizes(ions)):
            tensors[:size, b, :size, :size] = spherical_tensors(size)
        tensors[1:] *= np.sqrt(2)
        order, block, n, _, _ = _entries(ions)
        to_multipoles = tensors[order, block, order + n]
        to_elements = tensors[order, block, :, n]
        return cls(rows, members, slots, owners, known, to_multipoles, to_elements, outcome_table(ions), ions)

    @property
    def cost(self) -> float:
        """The product with the harmonics counts a quarter, as one large matrix product runs faster per operation."""
        return self.harmonics.size * (self.ions + 1) / 4 + 4.0 * len(self.harmonics) * self.outcomes.size * (
            self.ions + 1
        )

    @property
    def probes(self) -> Leaf:  # type: ignore[override]
        return self.owners.sum(1)

    def packed_form(self) -> Self:
        return replace(self, packed=True)

    def apply(self, states: Array) -> Array:
        states = states if self.packed else pack(states, self.ions)
        side = self.ions + 1
        diagonals = _take(jnp.asarray(states).reshape(len(states), -1), _places(self.ions)[0], 1)
        parts = jnp.stack([diagonals.real, diagonals.imag], 1)
        moments = _take(_along_diagonals(self.to_multipoles, parts, self.ions), _entries(self.ions).of_rank, 2)
        table = jnp.einsum("sclmb,lbk->slcmk", moments, self.outcomes).reshape(len(states), -1, side)
        rank, order, sine = multipole_indices(self.ions)
        populations = self.harmonics @ _take(table, (2 * rank + sine) * side + order, 1)
        return self.known + _take(populations.reshape(-1, side), self.slots, 0) * self.owners.sum(1, keepdims=True)

    def adjoint(self, weights: Array) -> Array:
        side = self.ions + 1
        rank, order, sine = multipole_indices(self.ions)
        summed = jnp.einsum("srk,srx->skx", _take(jnp.asarray(weights), self.members, 0), self.harmonics)
        places = np.full((side, 2, side), -1)
        places[rank, sine, order] = np.arange(side**2)
        table = _take(summed, np.maximum(places, 0), 2) * (places >= 0)
        moments = jnp.einsum("sklcm,lbk->scmbl", table, self.outcomes)
        parts = _along_diagonals(self.to_elements, moments, self.ions)
        real, imaginary = _take(parts, _entries(self.ions).of_element.ravel()[_places(self.ions)[1]], 2).swapaxes(0, 1)
        mask = layout(self.ions).mask
        below = np.tri(side, k=-1)
        on_real = (mask * (1 + np.eye(side))).astype(real.dtype)
        on_imaginary = (mask * (below - below.T)).astype(real.dtype)
        packed = 0.5 * lax.complex(real * on_real, imaginary * on_imaginary)
        return packed if self.packed else unpack(packed, self.ions)

    def shots_on_states(self, shots: Array) -> Array:
        return shots @ self.owners
