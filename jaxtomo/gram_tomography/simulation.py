"""Random states and projective measurements, and the table that they give."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from jaxtomo.algebra.vectors import as_vectors
from jaxtomo.errors import InputError


class SimulatedTable(NamedTuple):
    table: np.ndarray  # (states, measurements, outcomes): counts, or probabilities
    states: np.ndarray  # (states, d, d)
    effects: np.ndarray  # (measurements, outcomes, d, d)
    gram: np.ndarray  # the true Gram matrix: states, then effects


def _gaussian(generator: np.random.Generator, *shape: int) -> np.ndarray:
    return generator.normal(size=(*shape, 2)) @ np.array([1, 1j])


def simulate_gram(
    dimension: int,
    states: int,
    measurements: int,
    shots: int | None = None,
    *,
    ranks: Sequence[int] | None = None,
    white_noise: float = 0.0,
    readout: np.ndarray | None = None,
    seed: int = 0,
) -> SimulatedTable:
    """Haar-random pure states and bases. Without ``shots`` the table holds exact probabilities.

    ``ranks`` groups each basis into projectors. ``white_noise`` mixes the states, and ``readout[k, l]`` is the
    probability of reading outcome k as l. With the same seed, a larger table extends the states and measurements
    of a smaller one.
    """
    sizes = {"dimension": dimension, "states": states, "measurements": measurements, "shots": shots}
    for name, value in sizes.items():
        if (value is not None or name != "shots") and not (isinstance(value, Integral) and int(value) >= 1):
            raise InputError(f"{name} is {value!r}. Give a positive whole number.")
    ranks = [1] * dimension if ranks is None else list(ranks)
    if sum(ranks) != dimension or min(ranks) < 1:
        raise InputError(f"ranks is {ranks}. Give positive whole numbers that sum to {dimension}.")
    if not 0 <= white_noise <= 1:
        raise InputError(f"white_noise is {white_noise!r}. Give a number from 0 to 1.")
    confusion = np.eye(len(ranks)) if readout is None else np.asarray(readout, float)
    if confusion.shape != (len(ranks),) * 2 or confusion.min() < 0 or not np.allclose(confusion.sum(1), 1):
        raise InputError(f"readout must be a {len(ranks)} × {len(ranks)} matrix of probabilities whose rows sum to 1.")

    for_states, for_bases, for_shots = np.random.default_rng(seed).spawn(3)
    kets = _gaussian(for_states, states, dimension)
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    rho = (1 - white_noise) * np.einsum("wi,wj->wij", kets, kets.conj()) + white_noise * np.eye(dimension) / dimension
    bases = np.linalg.qr(_gaussian(for_bases, measurements, dimension, dimension)).Q
    effects = np.einsum("vin,vjn,nk->vkij", bases, bases.conj(), np.repeat(confusion, ranks, axis=0))
    vectors = np.concatenate([as_vectors(rho), as_vectors(effects).reshape(-1, dimension**2)])
    gram = vectors @ vectors.T
    table = gram[:states, states:].reshape(states, measurements, -1).clip(0, 1)
    if shots is not None:
        table = for_shots.multinomial(shots, table / table.sum(-1, keepdims=True))
    return SimulatedTable(table, rho, effects, gram)
