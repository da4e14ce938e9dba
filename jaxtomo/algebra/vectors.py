"""Hermitian matrices as real vectors, and orthonormal bases of them."""

from typing import Any

import numpy as np

# Singular values below this share of the largest are rounding. Which of the others count is up to ``resolution``.
RANK_TOLERANCE = 1e-7


def as_vectors(operators: Any) -> Any:
    """Hermitian (..., d, d) to real (..., d²), keeping inner products."""
    return (operators.real + operators.imag).reshape(*operators.shape[:-2], operators.shape[-1] ** 2)


def as_operators(vectors: Any, dimension: int) -> Any:
    """The inverse of ``as_vectors``. Both take NumPy's arrays or JAX's."""
    matrices = vectors.reshape(*vectors.shape[:-1], dimension, dimension)
    transposed = matrices.swapaxes(-1, -2)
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


def gram_spectrum(effects: np.ndarray) -> np.ndarray:
    """The eigenvalues of Tr(Π_j Π_k) that are not zero, largest first, for effects (n, d, d)."""
    values = np.linalg.svd(as_vectors(effects), compute_uv=False)
    return values[values > RANK_TOLERANCE * values[0]] ** 2


def operator_basis(size: int) -> np.ndarray:
    """An orthonormal basis of all Hermitian matrices that starts with the identity, (d², d, d)."""
    vectors = np.eye(size**2)
    mirror = vectors[0] - np.eye(size).ravel() / np.sqrt(size)
    return as_operators(vectors - 2 * np.outer(mirror, mirror) / (mirror @ mirror), size)
