"""Angular momentum for N ions, in NumPy.

A block of spin j has the size 2j + 1, and its row i has m = j − i. Blocks come in the order of falling j, so row i of
block b has b + i bright ions. Everything here comes from eigenvectors of tridiagonal matrices whose eigenvalues
are known and well apart. Unlike sums of factorials, those stay accurate at large spin.
"""

import math
from functools import cache, lru_cache

import numpy as np


def block_sizes(ions: int) -> tuple[int, ...]:
    return tuple(range(ions + 1, 0, -2))


def multiplicities(ions: int) -> np.ndarray:
    """How often each block occurs in the 2^N dimensions."""
    return np.array([math.comb(ions, b) * size / (ions - b + 1) for b, size in enumerate(block_sizes(ions))])


def _ladder(size: int) -> np.ndarray:
    """The entries [i, i + 1] of J₊."""
    rows = np.arange(1, size)
    return np.sqrt(rows * (size - rows))


def spin_matrices(size: int) -> dict[str, np.ndarray]:
    up = np.diag(_ladder(size), 1).astype(complex)
    return {"x": (up + up.T) / 2, "y": (up - up.T) / 2j, "z": np.diag((size - 1) / 2 - np.arange(size) + 0j)}


@cache
def x_basis(size: int) -> np.ndarray:
    """Real eigenvectors of Jx as columns, in the order of falling m."""
    return np.linalg.eigh(spin_matrices(size)["x"].real)[1][:, ::-1]


def rotations(size: int, polar: np.ndarray, azimuth: np.ndarray, column: int | None = None) -> np.ndarray:
    """exp(−i azimuth Jz) exp(−i polar Jy), (n, size, size), or one column of each. Column i has J·n = j − i."""
    m = (size - 1) / 2 - np.arange(size)
    vectors = x_basis(size)
    columns = np.arange(size) if column is None else np.array([column])
    about_x = np.tensordot(np.exp(-1j * polar[:, None] * m), vectors[:, None] * vectors[columns], (1, 2))
    # A rotation about y is one about x between two quarter turns about z.
    phases_after = np.exp(-1j * (azimuth[:, None] + np.pi / 2) * m)
    phases_before = np.exp(0.5j * np.pi * m[columns])
    matrices = phases_after[..., None] * about_x * phases_before
    return matrices if column is None else matrices[..., 0]


@cache
def spherical_tensors(size: int) -> np.ndarray:
    """T[M, L, i], the entry [i, i + M] of the orthonormal tensor operator T_LM, for M ≥ 0."""
    tensors = np.zeros((size, size, size))
    ladder = _ladder(size)
    spin = (size - 1) / 2
    m = (size - 1) / 2 - np.arange(size)
    for order in range(size):
        length = size - order
        # Σ [J, [J, T]] = L (L + 1) T, on one diagonal of T.
        diagonal = np.diag(2 * spin * (spin + 1) - 2 * m[:length] * m[order:])
        subdiagonal = np.diag(ladder[: length - 1] * ladder[order:], -1)
        vectors = np.linalg.eigh(diagonal - subdiagonal)[1].T
        if order:  # Choose the signs so that [J₊, T_L,M−1] is a positive multiple of T_LM.
            previous = tensors[order - 1, order:, : length + 1]
            raised = ladder[:length] * previous[:, 1:] - previous[:, :-1] * ladder[order - 1 :]
            vectors = vectors * np.sign((vectors * raised).sum(1))[:, None]
        tensors[order, order:, :length] = vectors
    return tensors


@cache
def multipole_indices(ions: int) -> np.ndarray:
    """(3, (N + 1)²): the rank L, the order M, and 0 for a cosine part or 1 for a sine part."""
    indices = []
    for rank in range(ions + 1):
        indices.append((rank, 0, 0))
        for order in range(1, rank + 1):
            indices += [(rank, order, 0), (rank, order, 1)]
    return np.array(indices).T


def harmonics(ions: int, polar: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """(n, (N + 1)²): T_L0 about each direction, in the coordinates of ``multipoles``. Each rank is a unit vector."""
    parts = []
    for rank in range(ions + 1):
        column = rotations(2 * rank + 1, polar, azimuth, rank)[:, rank::-1]
        pairs = np.sqrt(2) * np.stack([column.real[:, 1:], -column.imag[:, 1:]], -1)
        parts += [column.real[:, :1], pairs.reshape(len(polar), 2 * rank)]
    return np.concatenate(parts, 1)


def multipoles(block: np.ndarray) -> np.ndarray:
    """Orthonormal real coordinates (..., size²) of Hermitian blocks: Tr(T_L0 B), √2 Re and √2 Im of Tr(T_LM B)."""
    size = block.shape[-1]
    orders, rows = np.indices((size, size))
    diagonals = block[..., np.minimum(rows + orders, size - 1), rows]
    rank, order, sine = multipole_indices(size - 1)
    values = np.einsum("mli,...mi->...ml", spherical_tensors(size), diagonals)[..., order, rank]
    return np.where(sine, values.imag, values.real) * np.where(order, np.sqrt(2), 1)


def from_multipoles(values: np.ndarray) -> np.ndarray:
    """The Hermitian blocks with these coordinates: the inverse of ``multipoles``."""
    size = math.isqrt(values.shape[-1])
    rank, order, sine = multipole_indices(size - 1)
    table = np.zeros((*values.shape[:-1], 2, size, size))
    table[..., sine, order, rank] = values * np.where(order, np.sqrt(0.5), 0.5)
    coefficients = table[..., 0, :, :] + 1j * table[..., 1, :, :]
    diagonals = np.einsum("mli,...ml->...mi", spherical_tensors(size), coefficients)
    rows, columns = np.indices((size, size))
    lower = np.where(rows >= columns, diagonals[..., rows - columns, columns], 0)
    return lower + np.swapaxes(lower, -1, -2).conj()


@lru_cache(maxsize=4)
def outcome_table(ions: int) -> np.ndarray:
    """t[L, b, k]: the coefficient of T_L0 of block b in the projector on k bright ions."""
    table = np.zeros((ions + 1, ions // 2 + 1, ions + 1))
    for b, size in enumerate(block_sizes(ions)):
        table[:size, b, b : b + size] = spherical_tensors(size)[0]
    return table


@cache
def coupling(size: int, larger: bool) -> np.ndarray:
    """Clebsch–Gordan coefficients (size ± 1, 2 size), from a block and one more ion to spin j ± ½."""
    table = np.zeros((size + (1 if larger else -1), size, 2))
    rows = np.arange(size)
    if larger:
        table[rows, rows, 0] = np.sqrt(1 - rows / size)
        table[rows + 1, rows, 1] = np.sqrt((rows + 1) / size)
    else:
        rows = rows[:-1]
        table[rows, rows + 1, 0] = -np.sqrt((rows + 1) / size)
        table[rows, rows, 1] = np.sqrt(1 - (rows + 1) / size)
    return table.reshape(len(table), 2 * size)
