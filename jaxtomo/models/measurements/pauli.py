"""Measurements in Pauli bases, applied through their Kronecker structure. No effect is ever formed.

A Pauli string is a pair of bit masks (x, z), for i^|x & z| X^x Z^z, and has the index x · 2^N + z.
Both the step from a state to its Pauli expectations and the step from those to a basis's
populations are Walsh–Hadamard transforms.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.core.measurement import Measurement


@cache
def _signs(size: int) -> np.ndarray:
    """The Hadamard matrix (−1)^|j & k|."""
    index = np.arange(size)
    return 1.0 - 2 * (np.bitwise_count(index[:, None] & index) % 2)


def walsh(values: Any) -> Any:
    """Σ_j (−1)^|j & k| values[..., j], along the last axis. A long axis is split into two short ones."""
    size = values.shape[-1]
    low = size if size <= 32 else 2 ** ((size.bit_length()) // 2)
    result = values.reshape(-1, low) @ _signs(low).astype(values.dtype)
    if low < size:
        result = _signs(size // low).astype(values.dtype) @ result.reshape(-1, size // low, low)
    return result.reshape(values.shape)


@cache
def _tables(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flat index of ρ[j, j ^ x] for each (x, j); the inverse of that permutation; and i^|x & z| for each (x, z)."""
    index = np.arange(size, dtype=np.int32)
    places = (index * size + (index[:, None] ^ index)).ravel()
    phases = np.array([1, 1j, -1, -1j], np.complex64)[np.bitwise_count(index[:, None] & index) % 4]
    return places, np.argsort(places).astype(np.int32), phases


def expectations(matrices: Any) -> Any:
    """Tr(P · matrix) for every Pauli string, from Hermitian (..., d, d) to real (..., d²). NumPy or JAX."""
    places, _, phases = _tables(matrices.shape[-1])
    # Exactly one of the real and the imaginary part survives for each string, so their sum can be transformed.
    flat = (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)
    by_x = flat[..., places].reshape(matrices.shape)
    signs = phases.real - phases.imag
    return (walsh(by_x) * signs).reshape(flat.shape)


def combination(weights: Any) -> Any:
    """Σ weights[P] · P, the adjoint of ``expectations``."""
    size = round(weights.shape[-1] ** 0.5)
    _, inverse_places, phases = _tables(size)
    square = (*weights.shape[:-1], size, size)
    signs = phases.real - phases.imag
    by_x = walsh(weights.reshape(square) * signs)
    summed = by_x.reshape(weights.shape)[..., inverse_places].reshape(square)
    # This is Re + Im of the result. The real part is symmetric, and the imaginary part antisymmetric.
    return 0.5 * (summed + summed.mT) + 0.5j * (summed - summed.mT)


def strings_seen(bases: list[str]) -> np.ndarray:
    """(bases, 2^N): for each subset of the qubits, the string that a basis such as "XZ" measures on it."""
    qubits = len(bases[0])
    letters = np.array(list(map(list, bases)))
    bits = 1 << np.arange(qubits)[::-1]
    subsets = np.arange(1 << qubits)
    x = (letters != "Z") @ bits  # X and Y set the x bit.
    z = (letters != "X") @ bits  # Y and Z set the z bit.
    return ((x[:, None] & subsets) << qubits | (z[:, None] & subsets)).astype(np.int32)


@pytree
class PauliMeasurement(Measurement):
    """The populations of the 2^N outcomes of each run's basis."""

    strings: Leaf  # (runs, 2^N): places among the expectations of all unknown states, one state after the other
    owners: Leaf  # (runs, states): 1 for the state that a run measures, and all 0 for a known one
    references: Leaf  # (references,): which runs are on known states
    known: Leaf  # (references, 2^N): their populations
    outcomes: int = static()
    flipped: bool = static(default=False)  # whether a qubit's outcome 0 is the −1 eigenstate, as when |0> is bright

    @property
    def probes(self) -> Leaf:  # type: ignore[override]
        return self.owners.sum(1)

    @property
    def cost(self) -> float:
        return 40.0 * self.strings.size

    def _ordered(self, rows: Array) -> Array:
        """Flipping every bit of an outcome reverses the order of the outcomes."""
        return rows[..., ::-1] if self.flipped else rows

    def apply(self, states: Array) -> Array:
        seen = expectations(states).ravel().at[self.strings].get(mode="promise_in_bounds", wrap_negative_indices=False)
        populations = self._ordered(walsh(seen)) * (1 / self.outcomes)
        return populations.at[self.references].set(self.known) if len(self.references) else populations

    def adjoint(self, weights: Array) -> Array:
        shares = walsh(self._ordered(weights)) * (self.probes[:, None] / self.outcomes)
        summed = jnp.zeros(self.owners.shape[1] * self.outcomes**2, weights.dtype)
        summed = summed.at[self.strings].add(shares, mode="promise_in_bounds", wrap_negative_indices=False)
        return combination(summed.reshape(-1, self.outcomes**2))

    def shots_on_states(self, shots: Array) -> Array:
        return shots @ self.owners
