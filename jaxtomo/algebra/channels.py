"""The forms of a quantum channel, in NumPy. A Choi matrix is Σ |i><j| ⊗ E(|i><j|), with the input first."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np

from jaxtomo.algebra.operators import PAULIS, kron


def blocks(choi: Any, inputs: int) -> Any:
    """Reshape Choi matrices (..., D, D) to (..., input, output, input, output). NumPy or JAX."""
    outputs = choi.shape[-1] // inputs
    return choi.reshape(*choi.shape[:-2], inputs, outputs, inputs, outputs)


def outputs_of(choi: np.ndarray, states: np.ndarray) -> np.ndarray:
    """E(ρ) for each of the states (..., d, d)."""
    return np.tensordot(states, blocks(choi, states.shape[-1]), ((-2, -1), (0, 2)))


def qubits_in(dimension: int) -> int | None:
    """The number of qubits with this dimension, or None if it is not one of 2, 4, 8, …"""
    power_of_two = dimension > 1 and not dimension & (dimension - 1)
    return dimension.bit_length() - 1 if power_of_two else None


def pauli_labels(qubits: int) -> list[str]:
    return ["".join(letters) for letters in product("IXYZ", repeat=qubits)]


@cache
def _paulis(dimension: int) -> np.ndarray:
    labels = pauli_labels(dimension.bit_length() - 1)
    return np.array([kron(PAULIS[letter] for letter in label) for label in labels])


def _kets(operators: np.ndarray) -> np.ndarray:
    """Σ |i> ⊗ K|i> for each K, as rows."""
    return operators.swapaxes(1, 2).reshape(len(operators), -1)


def choi_from_kraus(kraus: np.ndarray) -> np.ndarray:
    return _kets(kraus).T @ _kets(kraus).conj()


def kraus_from_choi(choi: np.ndarray, inputs: int, smallest: float = 1e-13) -> np.ndarray:
    """Orthogonal Kraus operators (n, output, input) by falling norm, each with its largest entry real and positive."""
    values, vectors = np.linalg.eigh(choi)
    kept = np.flatnonzero(values >= smallest * values[-1])[::-1]
    kets = (vectors[:, kept] * np.sqrt(values[kept])).T
    largest = np.abs(kets).round(9).argmax(1)  # Rounded, so that numerical noise does not break ties.
    peaks = np.take_along_axis(kets, largest[:, None], 1)
    return (kets * np.exp(-1j * np.angle(peaks))).reshape(len(kept), inputs, -1).swapaxes(1, 2)


def chi_from_choi(choi: np.ndarray) -> np.ndarray:
    """The process matrix in the Pauli basis: E(ρ) = Σ chi[m, n] P_m ρ P_n."""
    kets = _kets(_paulis(round(len(choi) ** 0.5)))
    return kets.conj() @ choi @ kets.T / len(choi)


def choi_from_chi(chi: np.ndarray) -> np.ndarray:
    kets = _kets(_paulis(round(len(chi) ** 0.5)))
    return kets.T @ chi @ kets.conj()


def ptm_from_choi(choi: np.ndarray, inputs: int) -> np.ndarray:
    """The Pauli transfer matrix Tr(P_m E(P_n)) / d, with d the input's dimension."""
    images = outputs_of(choi, _paulis(inputs))
    return np.tensordot(_paulis(len(choi) // inputs), images, ((1, 2), (2, 1))).real / inputs


def choi_from_ptm(ptm: np.ndarray) -> np.ndarray:
    outputs, inputs = (round(size**0.5) for size in ptm.shape)
    parts = np.einsum("mn,nba,mij->aibj", ptm, _paulis(inputs), _paulis(outputs), optimize=True)
    return parts.reshape(inputs * outputs, -1) / outputs


def unitarity(choi: np.ndarray, inputs: int) -> np.ndarray:
    """The mean squared singular value of the map from traceless inputs to traceless outputs, for (..., D, D)."""
    parts = blocks(choi, inputs)
    outputs = choi.shape[-1] // inputs
    on_input = np.einsum("...aibi->...ab", parts)
    on_output = np.einsum("...aiaj->...ij", parts)
    choi_norm2 = (np.abs(choi) ** 2).sum((-2, -1))
    input_norm2 = (np.abs(on_input) ** 2).sum((-2, -1))
    output_norm2 = (np.abs(on_output) ** 2).sum((-2, -1))
    trace = np.einsum("...aa->...", choi).real
    traceless_norm2 = choi_norm2 - input_norm2 / outputs - output_norm2 / inputs + trace**2 / choi.shape[-1]
    return traceless_norm2 / (inputs**2 - 1)


def with_lost_level(choi: np.ndarray, inputs: int) -> np.ndarray:
    """The trace-preserving map that sends what ``choi`` loses to one more output level."""
    parts = np.pad(blocks(choi, inputs), [(0, 0), (0, 1)] * 2)
    parts[:, -1, :, -1] = np.eye(inputs) - np.einsum("aibi->ab", parts)
    return parts.reshape(len(choi) + inputs, -1)


def without_lost_level(choi: np.ndarray, inputs: int) -> np.ndarray:
    """The inverse of ``with_lost_level``: drop the last output level."""
    size = choi.shape[-1] - inputs
    return blocks(choi, inputs)[..., :-1, :, :-1].reshape(*choi.shape[:-2], size, size)
