"""The part of each state that the measurements see."""

from typing import Any

import numpy as np

from jaxtomo.core.span import RANK_TOLERANCE


class StructuredBasis:
    """An orthonormal basis that is described and not written out. It stands in for an array (rank, d, d)."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def faint(self) -> int:
        """How many more directions are measured, but too faintly for the shots to resolve."""
        return 0

    def unmeasured_operator(self, operator: np.ndarray) -> np.ndarray:
        """As ``unmeasured_part``, for an observable and not a state."""
        return self.unmeasured_part(operator)

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def contains(self, operator: np.ndarray, negligible: float = 10 * RANK_TOLERANCE) -> bool:
        return depends_little(self.unmeasured_operator(operator), operator, negligible)

    def matrices(self) -> np.ndarray:
        raise NotImplementedError

    def measured_entries(self) -> np.ndarray:
        raise NotImplementedError


Basis = Any  # an array (rank, d, d) or a StructuredBasis


def as_matrices(basis: Basis) -> np.ndarray:
    return basis.matrices() if isinstance(basis, StructuredBasis) else basis


def measured_entries(basis: Basis) -> np.ndarray:
    """(2, d, d): whether the real and the imaginary part of each entry of the state lie in the span."""
    if isinstance(basis, StructuredBasis):
        return basis.measured_entries()
    identity = np.eye(basis.shape[-1])
    real = (2 - identity) * (basis.real**2).sum(0)
    imaginary = 2 * (basis.imag**2).sum(0) + identity
    return np.stack([real, imaginary]) > 1 - 1e-6


def gram_spectrum(effects: np.ndarray) -> np.ndarray:
    """The eigenvalues of Tr(Π_j Π_k) that are not zero, largest first, for effects (n, d, d)."""
    values = np.linalg.svd(as_vectors(effects), compute_uv=False)
    return values[values > RANK_TOLERANCE * values[0]] ** 2


def as_vectors(operators: np.ndarray) -> np.ndarray:
    """Hermitian (..., d, d) to real (..., d²), keeping inner products."""
    return (operators.real + operators.imag).reshape(*operators.shape[:-2], operators.shape[-1] ** 2)


def as_operators(vectors: np.ndarray, dimension: int) -> np.ndarray:
    matrices = vectors.reshape(*vectors.shape[:-1], dimension, dimension)
    transposed = np.swapaxes(matrices, -1, -2)
    return 0.5 * (matrices + transposed) + 0.5j * (matrices - transposed)


def extend_basis(basis: np.ndarray, operators: np.ndarray, negligible: float = RANK_TOLERANCE) -> np.ndarray:
    """An orthonormal basis (rank, d, d), followed by what the Hermitian ``operators`` add to its span, by SVD."""
    known = as_vectors(basis)
    new = as_vectors(operators)
    if not len(new):
        return basis
    scale = np.linalg.norm(new, axis=1).max()
    _, values, directions = np.linalg.svd(new - new @ known.T @ known, full_matrices=False)
    added = directions[values > negligible * scale]
    return np.concatenate([basis, as_operators(added - added @ known.T @ known, basis.shape[-1])])


def spanning_basis(operators: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the identity and the operators (n, d, d)."""
    dimension = operators.shape[-1]
    return extend_basis(np.eye(dimension, dtype=complex)[None] / np.sqrt(dimension), operators)


def unmeasured_part(basis: Basis, operator: np.ndarray) -> np.ndarray:
    """Of Hermitian (..., d, d)."""
    if isinstance(basis, StructuredBasis):
        return basis.unmeasured_part(operator)
    return operator - np.tensordot(as_vectors(operator) @ as_vectors(basis).T, basis, 1)


def unmeasured_operator(basis: Basis, operator: np.ndarray) -> np.ndarray:
    """What must be taken off an observable to leave one that is measured."""
    if isinstance(basis, StructuredBasis):
        return basis.unmeasured_operator(operator)
    return unmeasured_part(basis, operator)


def in_span(basis: Basis, operator: np.ndarray, negligible: float = 10 * RANK_TOLERANCE) -> bool:
    """Whether what is not measured can move the observable by no more than a ``negligible`` share of its range."""
    if isinstance(basis, StructuredBasis):
        return basis.contains(operator, negligible)
    return depends_little(unmeasured_part(basis, operator), operator, negligible)


def depends_little(rest: np.ndarray, operator: np.ndarray, negligible: float) -> bool:
    """The same, given the unmeasured ``rest`` of the operator. The norms settle most cases without eigenvalues."""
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
