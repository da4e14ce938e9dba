"""From the Gram matrix to Hermitian matrices.

The Gram matrix fixes vectors up to a rotation of R^(d²), and few rotations make them positive matrices. Projectors
reveal the right one without a search: P∘P = P and P∘Q = 0, for the product A∘B = (AB + BA)/2, are linear equations
for that product, with the coefficients that fixed the metric. A matrix basis is then built from the product alone.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxtomo.algebra.vectors import as_operators, as_vectors
from jaxtomo.gram_tomography.linear import equations, unpacked


class Gauge(NamedTuple):
    """States and effects in the fixed gauge, and the two states that fixed it."""

    states: np.ndarray
    effects: np.ndarray
    phase_state: int  # Its first row is real and positive.
    sign_state: int  # Its Im ρ[1, 0] is positive.


def _product(vectors: np.ndarray, projectors: np.ndarray, orthogonal: np.ndarray) -> np.ndarray:
    """T with (a∘b)[c] = a · T[c] b, given the indices of ``projectors`` and of ``orthogonal`` pairs (n, 2)."""
    first = np.concatenate([projectors, orthogonal[:, 0]])
    second = np.concatenate([projectors, orthogonal[:, 1]])
    design = equations(vectors[first], vectors[second])
    normal = design.T @ design
    normal[np.diag_indices_from(normal)] += 1e-13 * normal.max() + 1e-100
    solution = np.linalg.solve(normal, design[: len(projectors)].T @ vectors[projectors])
    return unpacked(solution.T, vectors.shape[1])


def _spectral_projectors(product: np.ndarray, identity: np.ndarray, element: np.ndarray, dimension: int) -> np.ndarray:
    """The powers of a generic element span its d projectors, which are the eigenvectors of multiplying by it."""
    multiply = product @ element
    powers = identity[:, None]
    for _ in range(dimension - 1):
        powers = np.linalg.qr(np.column_stack([powers, multiply @ powers[:, -1]])).Q
    found = (powers @ np.linalg.eigh(powers.T @ (multiply + multiply.T) @ powers).eigenvectors).T
    return found * np.sign(found @ identity)[:, None]


def _rotation(product: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The rotation that takes ``diagonal`` to the |k><k|, and the product to that of matrices."""
    dimension = len(diagonal)
    units = np.eye(dimension)

    def off_diagonal(j: int, k: int) -> list[np.ndarray]:
        corner = np.outer(units[j], units[k])
        return [corner + corner.T, 1j * (corner.T - corner)]

    sources = list(diagonal)
    images = [np.diag(unit) for unit in units]
    x = {}
    y = {}
    for k in range(1, dimension):
        # Only the Pauli matrices X and Y between the levels 0 and k obey |0><0|∘A = |k><k|∘A = A/2.
        both = (product @ diagonal[0]) @ (product @ diagonal[k])
        x[k], y[k] = 2**0.5 * np.linalg.eigh(both + both.T).eigenvectors[:, -2:].T
        if (product @ x[1] @ x[k]) @ (product @ y[1] @ y[k]) < 0:
            y[k] = -y[k]
        sources += [x[k], y[k]]
        images += off_diagonal(0, k)
    for j, k in combinations(range(1, dimension), 2):
        sources += [product @ x[j] @ x[k] + product @ y[j] @ y[k], product @ x[j] @ y[k] - product @ y[j] @ x[k]]
        images += off_diagonal(j, k)
    u, _, v = np.linalg.svd(np.array(sources).T @ as_vectors(np.array(images)))
    return u @ v


def hermitian_operators(
    vectors: np.ndarray, identity: np.ndarray, projectors: np.ndarray, orthogonal: np.ndarray, basis: np.ndarray | None
) -> np.ndarray:
    """Matrices with the inner products of ``vectors`` (n, d²), positive as far as noise allows.

    ``basis`` holds the indices of one measurement of d rank-one projectors, if there is one.
    """
    dimension = round(vectors.shape[1] ** 0.5)
    if dimension == 2:  # Every rotation that keeps the identity will do.
        frames = [np.linalg.svd(vector[None]).Vh for vector in (identity, as_vectors(np.eye(2)))]
        sign = np.sign((frames[0][0] @ identity) * (frames[1][0] @ as_vectors(np.eye(2))))
        return as_operators(sign * vectors @ frames[0].T @ frames[1], 2)
    product = _product(vectors, projectors, orthogonal)
    if basis is not None:
        return as_operators(vectors @ _rotation(product, vectors[basis]), dimension)
    # An element with close eigenvalues gives poor projectors, so take the most positive result of several.
    candidates = (
        as_operators(vectors @ _rotation(product, _spectral_projectors(product, identity, start, dimension)), dimension)
        for start in np.random.default_rng(0).normal(size=(8, dimension**2))
    )
    return min(candidates, key=lambda found: (np.minimum(np.linalg.eigvalsh(found), 0) ** 2).sum())


def gauge_fixed(states: np.ndarray, effects: np.ndarray, measurement: int) -> Gauge:
    """Fix what the Gram matrix leaves free: a unitary, and complex conjugation.

    The basis diagonalises Σ k E_k of ``measurement``, in rising order. The first state with no small entry in its
    first row has that row real and positive. The first state with a sizeable Im ρ[1, 0] has that positive.
    """
    povm = effects[measurement]
    values, basis = np.linalg.eigh(np.tensordot(np.arange(len(povm)), povm, 1))
    # Within a degenerate projector, a fixed mixture of the states chooses the basis.
    mixture = basis.conj().T @ np.tensordot(0.5 ** np.arange(1, len(states) + 1), states, 1) @ basis
    levels = np.cumsum(np.diff(values, prepend=values[0]) > 1e-6)
    basis = basis @ np.linalg.eigh(np.diag(2 * levels) + mixture * (levels[:, None] == levels)).eigenvectors

    def first_sizeable(sizes: np.ndarray) -> int:
        return int((sizes >= 0.3 * sizes.max()).argmax())

    rows = (basis.conj().T @ states @ basis)[:, 0]
    phase_state = first_sizeable(np.abs(rows[:, 1:]).min(1))
    basis = basis * np.exp(-1j * np.angle(rows[phase_state]))
    states = basis.conj().T @ states @ basis
    effects = basis.conj().T @ effects @ basis
    sign_state = first_sizeable(np.abs(states[:, 1, 0].imag))
    if states[sign_state, 1, 0].imag < 0:
        states = states.conj()
        effects = effects.conj()
    return Gauge(states, effects, phase_state, sign_state)
