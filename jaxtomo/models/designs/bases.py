"""The operators that a state's runs measure, as an orthonormal basis, and what follows from it for an observable."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.operators import qubit_indices
from jaxtomo.algebra.vectors import RANK_TOLERANCE, as_vectors, operator_basis
from jaxtomo.core.parts import restricted_on_host
from jaxtomo.core.space import StateSpace
from jaxtomo.notation import Observable


class Basis:
    """It stands for an array (rank, d, d), which a subclass need not write out."""

    holds_whole_state: ClassVar[bool] = True  # whether a state's matrix gives its purity, entropy and the like
    has_profile: ClassVar[bool] = True  # whether the model behind it has constrained fits

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.shape[0]

    def matrices(self) -> np.ndarray:
        raise NotImplementedError

    @property
    def full_rank(self) -> int:
        """The rank at which it determines the state."""
        return self.shape[-1] ** 2

    @property
    def is_complete(self) -> bool:
        return len(self) == self.full_rank

    @property
    def faint(self) -> int:
        """How many more directions are measured, but too faintly for the shots to resolve."""
        return 0

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        """Of states (..., d, d): what can be taken away without a change in any probability."""
        raise NotImplementedError

    def unmeasured_operator(self, operator: np.ndarray) -> np.ndarray:
        """What must be taken off an observable to leave one that is measured."""
        return self.unmeasured_part(operator)

    def contains(self, operator: np.ndarray, negligible: float = 10 * RANK_TOLERANCE) -> bool:
        """Whether what is not measured can move the observable by no more than a ``negligible`` share of its range."""
        return depends_little(self.unmeasured_operator(operator), operator, negligible)

    def measured_entries(self) -> np.ndarray:
        """(2, d, d): whether the real and the imaginary part of each entry of the state lie in the span."""
        raise NotImplementedError

    # Observables

    def matrix_of(self, observable: Observable) -> np.ndarray:
        """A linear observable, as it acts on the states of this representation."""
        return observable.matrix()

    def corners(self, observable: Observable) -> tuple[int, int]:
        """The rows of |0…0> and |1…1>."""
        indices = qubit_indices(observable.space)
        return int(indices[0]), int(indices[-1])

    def restricted(self, operators: np.ndarray) -> np.ndarray:
        """Without the part on which no state of the model has any weight."""
        return operators

    def narrowed(self, operator: np.ndarray, extremes: tuple[float, float]) -> tuple[float, float]:
        """The range of an observable over the model's states, given its range over all states."""
        return extremes

    # Bounds

    @property
    def bounds_by_blocks(self) -> bool:
        """Whether bounds are found a block at a time, which is too slow for every replicate of a bootstrap."""
        return False

    def blocks(self) -> list[np.ndarray]:
        """The basis, as one array (rank, size, size) for each diagonal block."""
        return [self.matrices()]

    def split(self, matrix: np.ndarray) -> list[np.ndarray]:
        """The diagonal blocks of a state or an observable."""
        return [matrix]

    def affords_bounds(self, programs: int) -> bool:
        """Whether so many pairs of semidefinite programs can bound an observable."""
        rank, size, _ = self.shape
        return rank * size**2 * (rank + size) < policy.BOUNDS_UP_TO_COST

    def why_undetermined(self, is_linear: bool) -> str:
        """The reason and the remedy, for an observable with neither a value nor bounds."""
        return (
            f"it depends on more than the measurements see, which is {len(self)} of {self.full_rank} dimensions. "
            "Add settings that see the rest"
        )


@dataclass(frozen=True, eq=False)
class MatrixBasis(Basis):
    """One that is written out."""

    array: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def matrices(self) -> np.ndarray:
        return self.array

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        return operator - np.tensordot(as_vectors(operator) @ as_vectors(self.array).T, self.array, 1)

    def measured_entries(self) -> np.ndarray:
        identity = np.eye(self.shape[-1])
        real = (2 - identity) * (self.array.real**2).sum(0)
        imaginary = 2 * (self.array.imag**2).sum(0) + identity
        return np.stack([real, imaginary]) > 1 - 1e-6


@dataclass(frozen=True, eq=False)
class RestrictedBasis(MatrixBasis):
    """Within a state space of the user's, where only an operator's projection on that space counts."""

    space: StateSpace

    @cached_property
    def full_rank(self) -> int:
        """The trace of the projection."""
        everything = operator_basis(self.shape[-1])
        return round((as_vectors(everything) * as_vectors(self.restricted(everything))).sum())

    def restricted(self, operators: np.ndarray) -> np.ndarray:
        return restricted_on_host(self.space, operators)

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        return super().unmeasured_part(self.restricted(operator))

    def measured_entries(self) -> np.ndarray:
        return entries_by_trial(self)

    def narrowed(self, operator: np.ndarray, extremes: tuple[float, float]) -> tuple[float, float]:
        low, high = np.linalg.eigvalsh(self.restricted(operator))[[0, -1]].round(13)
        return float(low), float(high)


def entries_by_trial(basis: Basis) -> np.ndarray:
    """An entry is in the span exactly when the unmeasured part of a generic operator is zero there."""
    generic = np.random.default_rng(0).normal(size=(*basis.shape[1:], 2)) @ [1, 1j]
    rest = basis.unmeasured_part(generic + generic.conj().T)
    return np.abs([rest.real, rest.imag]) < 1e-3


def unmeasured_part(basis: np.ndarray, operator: np.ndarray) -> np.ndarray:
    """For a basis that is a bare array."""
    return MatrixBasis(basis).unmeasured_part(operator)


def in_span(basis: np.ndarray, operator: np.ndarray, negligible: float = 10 * RANK_TOLERANCE) -> bool:
    """For a basis that is a bare array."""
    return MatrixBasis(basis).contains(operator, negligible)


def depends_little(rest: np.ndarray, operator: np.ndarray, negligible: float) -> bool:
    """As ``Basis.contains``, given the unmeasured ``rest``. The norms settle most cases without eigenvalues."""
    share = float(np.linalg.norm(rest) / (np.linalg.norm(operator) + 1e-300))
    if share <= 10 * RANK_TOLERANCE or share > 2 * negligible * np.sqrt(len(operator)):
        return bool(share <= 10 * RANK_TOLERANCE)
    return bool(np.ptp(np.linalg.eigvalsh(rest)) <= negligible * np.ptp(np.linalg.eigvalsh(operator)))


def stack_faint(faint: list[np.ndarray]) -> np.ndarray | None:
    return stack_bases(faint) if any(map(len, faint)) else None


def stack_bases(bases: list[np.ndarray]) -> np.ndarray:
    rank = max(map(len, bases))
    return np.array([np.pad(basis, [(0, rank - len(basis)), (0, 0), (0, 0)]) for basis in bases])


def loadings_of(basis: np.ndarray, effects: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The effects (probes, outcomes, d, d) in the coordinates of the stacked ``basis``."""
    return np.tensordot(as_vectors(effects), as_vectors(basis), (-1, -1)) * owners[:, None, :, None]
