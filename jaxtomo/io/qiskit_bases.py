"""What the indices ``m_idx`` and ``p_idx`` of Qiskit's tomography stand for: entries of the bases that it ran with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtomo.algebra.operators import PAULIS, kron
from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.notation import Setting, State, parse_basis, parse_pulses, parse_state
from jaxtomo.notation.foreign import as_array
from jaxtomo.notation.gates import LABELS, parse_preparation

_TOLERANCE = 1e-9
_LARGEST_COMPARED = 8  # qubits, up to which a basis is checked for being a product
_AXES = dict(zip("XYZ", np.eye(3), strict=True))


@dataclass(frozen=True, eq=False)
class Bases:
    """``axes[index]`` is the Bloch vector of outcome 0, and ``inputs[qubit][index]`` is a density matrix.

    ``readout[qubit][state, outcome]`` is the chance of an outcome, if the basis holds readout errors.
    """

    axes: Sequence[np.ndarray]
    inputs: Sequence[Sequence[np.ndarray]]
    readout: Sequence[np.ndarray] | None = None

    def setting(self, indices: Sequence[int], space: Space) -> Setting:
        axes = [self.axes[index] for index in indices]
        letters = [_name_of(axis, _AXES) for axis in axes]
        if all(letters) or len(axes) != space.sites:  # A wrong length is refused as a basis.
            return parse_basis("".join(letter or "Z" for letter in letters), space)
        pulses = (
            f"R({math.atan2(math.hypot(x, y), z):.15g}, {math.atan2(-x, y):.15g})@{qubit}"
            for qubit, (x, y, z) in enumerate(axes)
        )
        return parse_pulses(" ".join(pulses), space)

    def preparation(self, indices: Sequence[int], space: Space) -> tuple[str, State]:
        """The name of the output, and the input."""
        factors = [self.inputs[qubit % len(self.inputs)][index] for qubit, index in enumerate(indices)]
        named = dict(zip(LABELS, _densities(LABELS), strict=True))
        letters = [_name_of(factor, named) for factor in factors]
        if all(letters):
            return f"prepare {''.join(letters)}", parse_preparation("".join(letters), space)
        return f"input {'-'.join(map(str, indices))}", parse_state(kron(factors), space)


def named_bases(measurements: Any, preparations: Any) -> Bases:
    """From a letter for each index, as in ``ZXY`` and ``01+R``."""
    for key, value, letters in (
        ("measurement_basis", measurements, "ZXY"),
        ("preparation_basis", preparations, LABELS),
    ):
        if not isinstance(value, str) or not value or value.upper().strip(letters):
            raise InputError(f'`{key}` is wrong. Give a letter for each index, as in "{letters}".')
    return Bases([_AXES[letter] for letter in measurements.upper()], [_densities(preparations.upper())])


def bases_of(experiment: Any, with_readout: bool) -> Bases | None:
    """Those of a ``TomographyExperiment``. None for any other object."""
    # Only these private attributes keep the bases of the circuits when the experiment has no analysis.
    measurement = getattr(experiment, "_meas_circ_basis", None)
    if measurement is None:
        return None
    # The analysis may have been given the same bases with their errors.
    options = getattr(experiment.analysis, "options", {})
    measured = experiment._meas_physical_qubits
    rotations = [
        as_array(measurement.circuit([index], measured[:1]).remove_final_measurements(inplace=False))
        for index in range(measurement.index_shape(measured[:1])[0])
    ]
    axes = [np.array([(u[0] @ PAULIS[letter] @ u[0].conj()).real for letter in "XYZ"]) for u in rotations]
    readout = _readout(options.get("measurement_basis") or measurement, measured, rotations) if with_readout else None
    preparation = options.get("preparation_basis") or experiment._prep_circ_basis
    return Bases(axes, _inputs(preparation, experiment._prep_physical_qubits), readout)


def _readout(basis: Any, qubits: Sequence[int], rotations: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """None for a perfect readout."""
    refusal = InputError(
        "its measurement basis is not a rotation and a readout of each qubit by itself. "
        "Give each run its `povm` in jaxtomo.experiment."
    )
    chances = []
    for qubit in qubits:
        if basis.outcome_shape([qubit]) != (2,) or basis.matrix_shape([qubit]) != (2,):
            raise refusal
        effects = np.array([u @ basis.matrix([index], 0, [qubit]) @ u.conj().T for index, u in enumerate(rotations)])
        zero = effects[0].diagonal().real
        if np.abs(effects - np.diag(zero)).max() > _TOLERANCE:
            raise refusal
        chances.append(np.column_stack([zero, 1 - zero]).clip(0, 1))
    if len(qubits) <= _LARGEST_COMPARED:
        product = kron(basis.matrix([0], 0, [qubit]) for qubit in reversed(qubits))
        if np.abs(basis.matrix([0] * len(qubits), 0, qubits) - product).max() > _TOLERANCE:
            raise refusal
    return chances if np.abs(np.array(chances) - np.eye(2)).max() > _TOLERANCE else None


def _inputs(basis: Any, qubits: Sequence[int]) -> list[list[np.ndarray]]:
    inputs = [[basis.matrix([index], [qubit]) for index in range(basis.index_shape([qubit])[0])] for qubit in qubits]
    if 0 < len(qubits) <= _LARGEST_COMPARED:
        product = kron(states[0] for states in reversed(inputs))
        if len(product) != 2 ** len(qubits) or np.abs(basis.matrix([0] * len(qubits), qubits) - product).max() > 1e-9:
            raise InputError(
                "its preparation basis is not one of single qubits. Give each run its `prepare` in jaxtomo.process."
            )
    return inputs


def _densities(labels: str) -> list[np.ndarray]:
    return [parse_preparation(label, Space(1)).density() for label in labels]


def _name_of(array: np.ndarray, named: dict[str, np.ndarray]) -> str:
    """The name under which ``named`` holds this array, or an empty string."""
    return next((name for name, other in named.items() if np.abs(array - other).max() < _TOLERANCE), "")
