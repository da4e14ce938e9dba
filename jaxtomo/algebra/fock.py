"""One mode of light in the photon-number basis, in NumPy. The quadrature is x = (a + a†)/√2."""

import math

import numpy as np

_NODES = 8  # Gauss-Legendre nodes in each piece of a bin
_WIDEST_PIECE = 0.25  # in x


def wavefunctions(x: np.ndarray, size: int) -> np.ndarray:
    """<x|n> for n below ``size``, along a new last axis, by the normalised Hermite recursion (no overflow)."""
    waves = np.zeros((size + 1, *np.shape(x)))
    waves[0] = np.pi**-0.25 * np.exp(-0.5 * np.square(x))
    for n in range(1, size):
        waves[n] = math.sqrt(2 / n) * x * waves[n - 1] - math.sqrt(1 - 1 / n) * waves[n - 2]
    return np.moveaxis(waves[:size], 0, -1)


def quadrature_bins(edges: np.ndarray, size: int) -> np.ndarray:
    """∫ |x><x| dx over each bin, (edges + 1, size, size). The two outer bins reach to infinity."""
    far = max(np.abs(edges).max(), math.sqrt(2 * size)) + 6
    ends = [-far, *edges, far]
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    effects = np.empty((len(edges) + 1, size, size))
    for index, effect in enumerate(effects):
        length = ends[index + 1] - ends[index]
        pieces = math.ceil(length / min(_WIDEST_PIECE, 1 / math.sqrt(size)))
        x = ends[index] + length / pieces * (np.arange(pieces)[:, None] + (nodes + 1) / 2).ravel()
        waves = wavefunctions(x, size)
        dx = np.tile(weights * length / pieces / 2, pieces)
        effect[:] = waves.T * dx @ waves
    return effects


def survival(size: int, efficiency: float) -> np.ndarray:
    """[n, k]: the probability that k of n photons survive."""
    table = np.zeros((size, size))
    table[0, 0] = 1
    for n in range(1, size):
        table[n] = (1 - efficiency) * table[n - 1] + efficiency * np.roll(table[n - 1], 1)
    return table


def behind_loss(effects: np.ndarray, efficiency: float) -> np.ndarray:
    """Effects (..., size, size) of a detector behind a beam splitter of transmission ``efficiency``."""
    if efficiency == 1:
        return effects
    size = effects.shape[-1]
    amplitudes = np.sqrt(survival(size, efficiency))
    seen = np.zeros_like(effects)
    for lost in range(size):
        kept = np.diagonal(amplitudes, -lost)
        seen[..., lost:, lost:] += np.outer(kept, kept) * effects[..., : size - lost, : size - lost]
    return seen


def displacement(alpha: complex, size: int) -> np.ndarray:
    """The first ``size`` rows of D(α) = exp(α a† − α* a), with enough columns to hold their whole norm."""
    if alpha == 0:
        return np.eye(size, dtype=complex)
    radius = math.sqrt(size) + abs(alpha)
    # The exponential is taken in a larger space, so that truncation does not affect the columns returned.
    cutoff = math.ceil((radius + 6) ** 2)
    columns = math.ceil((radius + 4) ** 2)
    raising = np.diag(np.sqrt(np.arange(1, cutoff)), -1)
    values, vectors = np.linalg.eigh(1j * (alpha * raising - np.conj(alpha) * raising.T))
    return (vectors[:size] * np.exp(-1j * values)) @ vectors[:columns].conj().T


def coherent(alpha: complex, size: int) -> np.ndarray:
    """The first ``size`` amplitudes of |α>, not renormalised after truncation."""
    vacuum = math.exp(-0.5 * abs(alpha) ** 2)
    ratios = alpha / np.sqrt(np.arange(1, size))
    return np.cumprod([vacuum, *ratios]).astype(complex)


def wigner(density: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """W(x, p) = ∫ <x − y|ρ|x + y> exp(2ipy) dy / π on a grid, (len(p), len(x))."""
    reach = math.sqrt(2 * len(density)) + 5
    step = 0.5 * math.pi / (reach + np.abs(p).max())
    y = np.arange(-reach, reach, step)
    left, right = (wavefunctions(x[:, None] + sign * y, len(density)) for sign in (-1, 1))
    coherence = ((left @ density) * right).sum(-1)  # <x − y|ρ|x + y>, (len(x), len(y))
    return (np.exp(2j * p[:, None] * y) @ coherence.T).real * step / np.pi
