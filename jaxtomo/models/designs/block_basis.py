"""The part of the spin blocks that global pulses along given directions measure.

The populations along n are equivalent to the correlations of r ions along n, for r = 0 to N. Operators of different
r are orthogonal, and those of one r have the multipole ranks r, r − 2, …. So the span is a sum over r of spans of
spherical harmonics, and no effect has to be formed.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.spin import (
    block_sizes,
    from_multipoles,
    multiplicities,
    multipole_indices,
    multipoles,
    outcome_table,
    x_basis,
)
from jaxtomo.algebra.vectors import RANK_TOLERANCE
from jaxtomo.models.designs.bases import Basis
from jaxtomo.models.designs.resolution import resolved_rank
from jaxtomo.models.spaces.blocks import Blocks, joined, split
from jaxtomo.models.spaces.symmetric import operator_blocks
from jaxtomo.notation import Observable


def parameters(ions: int) -> int:
    """The real dimension of the permutation-invariant operators."""
    return math.comb(ions + 3, 3)


def multipole_table(matrix: np.ndarray, ions: int) -> np.ndarray:
    """The multipoles of block-diagonal matrices, (..., blocks, (N + 1)²), padded with zeros."""
    table = np.zeros((*matrix.shape[:-2], ions // 2 + 1, (ions + 1) ** 2))
    for b, block in enumerate(split(matrix, ions)):
        table[..., b, : block.shape[-1] ** 2] = multipoles(block)
    return table


def _exists(ions: int) -> np.ndarray:
    """Which entries of a ``multipole_table`` are not padding."""
    return multipole_indices(ions)[0] < np.array(block_sizes(ions))[:, None]


@lru_cache(maxsize=4)
def _correlations(ions: int) -> np.ndarray:
    """[r, b, L]: the correlation of r ions along z, in coordinates that are orthonormal in the 2^N dimensions."""
    values = x_basis(ions + 1).T / np.sqrt([float(math.comb(ions, k)) for k in range(ions + 1)])
    return np.einsum("rk,lbk->rbl", values, outcome_table(ions)) * np.sqrt(multiplicities(ions))[:, None]


@dataclass(frozen=True, eq=False)
class BlockSpan(Basis):
    """The span of the measured operators, in the multipoles of the spin blocks.

    If the readout cannot tell all outcomes apart, ``merged`` (N + 1, rank) holds the combinations that it can.
    """

    holds_whole_state: ClassVar[bool] = False

    ions: int
    harmonics: np.ndarray  # (runs, (N + 1)²)
    merged: np.ndarray | None = None
    shots: float = math.inf  # the total over these runs

    def to_rounding(self) -> "BlockSpan":
        """The span up to rounding error, including the directions that are too weak for the shots to resolve."""
        return replace(self, shots=math.inf)

    @property
    def faint(self) -> int:
        return len(self.to_rounding()) - len(self)

    @property
    def dimension(self) -> int:
        return sum(block_sizes(self.ions))

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        if self.merged is not None:
            return len(self._vectors), self.dimension, self.dimension
        ranks = (int(self._columns(r).sum()) if rows is None else len(rows) for r, rows in enumerate(self._seen))
        return sum(ranks), self.dimension, self.dimension

    def _columns(self, order: int) -> np.ndarray:
        """Which multipoles occur in a correlation of r = ``order`` ions: those of rank r, r − 2, …."""
        rank = multipole_indices(self.ions)[0]
        return (rank <= order) & (rank % 2 == order % 2)

    @cached_property
    def _seen(self) -> list[np.ndarray | None]:
        """For each r, rows that span its measured harmonics. None if all are measured, as then at every lower r."""
        seen: list[np.ndarray | None] = [None] * (self.ions + 1)
        for order in range(self.ions, 0, -1):
            rows = self.harmonics[:, self._columns(order)]
            values = np.linalg.svd(rows, compute_uv=False)
            rank = resolved_rank(values, self.shots)
            if rank == rows.shape[1]:
                break
            seen[order] = np.linalg.svd(rows, full_matrices=False)[2][:rank]
        return seen

    def _span_of_order(self, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For one r: its multipoles, the unit vector over the blocks of each, and an orthonormal basis of the span."""
        columns = self._columns(order)
        seen = self._seen[order]
        parts = _correlations(self.ions)[order][:, multipole_indices(self.ions)[0][columns]]
        lengths = np.linalg.norm(parts, axis=0)
        basis = np.eye(len(lengths)) if seen is None else np.linalg.qr((seen * lengths).T)[0].T
        return columns, parts / lengths, basis

    def _unmeasured(self, table: np.ndarray) -> np.ndarray:
        """The part of a table of multipoles that is not in the span, in the metric of the 2^N dimensions."""
        rest = np.zeros_like(table)
        for order, rows in enumerate(self._seen):
            if rows is None:
                continue
            columns, units, basis = self._span_of_order(order)
            vector = (table[..., columns] * units).sum(-2, keepdims=True)
            rest[..., columns] += (vector - vector @ basis.T @ basis) * units
        return rest

    def unmeasured_operator(self, operator: np.ndarray) -> np.ndarray:
        """The unmeasured part of a block-diagonal observable.

        An observable's block acts on each copy of that spin, whereas a state's block is the sum over the copies. So
        the multiplicities enter inversely to ``unmeasured_part``.
        """
        if self.merged is not None:
            return self.unmeasured_part(operator)
        roots = np.sqrt(multiplicities(self.ions))[:, None]
        return self._from_table(self._unmeasured(multipole_table(operator, self.ions) * roots) / roots)

    def contains(self, operator: np.ndarray, negligible: float = 10 * RANK_TOLERANCE) -> bool:
        """Whether the expectation of a block-diagonal operator is measured."""
        if self.merged is None:
            # Rounding in the blocks with many copies is large beside the symmetric block, so weigh them first.
            table = multipole_table(operator, self.ions) * np.sqrt(multiplicities(self.ions))[:, None]
            if np.linalg.norm(self._unmeasured(table)) <= 10 * RANK_TOLERANCE * np.linalg.norm(table):
                return True
        return super().contains(operator, negligible)

    def _from_table(self, table: np.ndarray) -> np.ndarray:
        return joined([from_multipoles(table[..., b, : size**2]) for b, size in enumerate(block_sizes(self.ions))])

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        """The part of states (..., d, d) that can be subtracted without changing any probability."""
        table = multipole_table(operator, self.ions)
        roots = np.sqrt(multiplicities(self.ions))[:, None]
        if self.merged is None:
            table = self._unmeasured(table / roots) * roots
        else:
            exists = _exists(self.ions)
            table[..., exists] -= table[..., exists] @ self._vectors.T @ self._vectors
        return self._from_table(table)

    @cached_property
    def _vectors(self) -> np.ndarray:
        """An orthonormal basis (rank, parameters) in the blocks' multipoles, which starts with the identity."""
        exists = _exists(self.ions)
        rank = multipole_indices(self.ions)[0]
        identity = multipole_table(np.eye(self.dimension), self.ions)[exists] / math.sqrt(self.dimension)
        blocks, places = np.nonzero(exists)
        if self.merged is not None:
            shares = (outcome_table(self.ions) @ self.merged)[rank[places], blocks]
            rows = (self.harmonics[:, None, places] * shares.T).reshape(-1, len(identity))
            _, values, directions = np.linalg.svd(rows - np.outer(rows @ identity, identity), full_matrices=False)
            return np.vstack([identity, directions[: resolved_rank(values, self.shots)]])
        parts = [identity[None]]
        for order in range(1, self.ions + 1):
            columns, units, basis = self._span_of_order(order)
            table = np.zeros((len(basis), *exists.shape))
            table[..., columns] = basis[:, None] * units / np.sqrt(multiplicities(self.ions))[:, None]
            parts.append(table[:, exists])
        vectors = np.linalg.qr(np.concatenate(parts).T)[0].T
        return vectors * np.sign(vectors[0] @ identity)

    def blocks(self) -> Blocks:
        """The orthonormal basis of the span, as one array (rank, size, size) per block."""
        ends = np.cumsum([size**2 for size in block_sizes(self.ions)])
        return [from_multipoles(part) for part in np.split(self._vectors, ends[:-1], 1)]

    def matrices(self) -> np.ndarray:
        """The orthonormal basis of the span, as block-diagonal matrices (rank, d, d)."""
        return joined(self.blocks())

    @property
    def full_rank(self) -> int:
        return parameters(self.ions)

    def matrix_of(self, observable: Observable) -> np.ndarray:
        blocks = operator_blocks(observable)
        return observable.matrix() if blocks is None else joined(blocks)

    def corners(self, observable: Observable) -> tuple[int, int]:
        return 0, self.ions

    @property
    def bounds_by_blocks(self) -> bool:
        return self.ions > policy.WRITTEN_BLOCKS_UP_TO_IONS

    def split(self, matrix: np.ndarray) -> Blocks:
        return split(matrix, self.ions)

    def affords_bounds(self, programs: int) -> bool:
        if not self.bounds_by_blocks:
            return super().affords_bounds(programs)
        return len(self) ** 2 * self.full_rank * programs < policy.BLOCK_BOUNDS_UP_TO_COST

    def why_undetermined(self, is_linear: bool) -> str:
        if is_linear:
            return "the pulses do not measure it, and its bounds would take too long at this size. Add a complete scan"
        return "it depends on more than one detector and global pulses can see"
