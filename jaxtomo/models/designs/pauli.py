"""Experiments in Pauli bases with one detector per qubit, described by Pauli strings in place of dense effects."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.operators import FIT_BYTES, PAULIS
from jaxtomo.description.experiment import Experiment
from jaxtomo.device import check_memory
from jaxtomo.errors import InputError, TooLarge
from jaxtomo.models.designs.base import BaseDesign, require_unknown
from jaxtomo.models.designs.bases import Basis
from jaxtomo.models.measurements import pauli
from jaxtomo.models.measurements.local import (
    local_populations,
    projectors_after,
    projectors_before,
    pulses_by_site,
    reads_each_qubit,
)
from jaxtomo.models.spaces.density import DensityMatrices
from jaxtomo.notation import Pulse, Setting

_MOST_QUBITS = 10
_MOST_OUTCOMES = 2**26


@cache
def _letter(pulses: tuple[Pulse, ...]) -> str:
    """The Pauli matrix that the pulses turn into Z, or "?"."""
    return _letter_of(projectors_after(pulses))


def _letter_of(projectors: np.ndarray) -> str:
    zero, one = projectors
    return next((name for name in "XYZ" if np.abs(zero - one - PAULIS[name]).max() < 1e-12), "?")


def _letters(setting: Setting) -> str:
    if setting.rotations is not None:
        return "".join(map(_letter_of, projectors_before(setting.rotations)))
    return "".join(map(_letter, pulses_by_site(setting)))


@dataclass(frozen=True, eq=False)
class PauliBasis(Basis):
    seen: np.ndarray  # (d²,): which Pauli strings are measured

    @property
    def shape(self) -> tuple[int, int, int]:
        size = round(len(self.seen) ** 0.5)
        return int(self.seen.sum()), size, size

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        return pauli.combination(pauli.expectations(operator) * ~self.seen) / self.shape[-1]

    def matrices(self) -> np.ndarray:
        one_hot = np.flatnonzero(self.seen)[:, None] == np.arange(len(self.seen))
        return pauli.combination(one_hot / np.sqrt(self.shape[-1]))

    def measured_entries(self) -> np.ndarray:
        index = np.arange(self.shape[-1])
        imaginary = np.bitwise_count(index[:, None] & index) % 2 == 1
        seen = self.seen.reshape(self.shape[1:])
        # A string with the bit flips x has entries only where row XOR column = x.
        by_flips = np.stack([(seen | imaginary).all(1), (seen | ~imaginary).all(1)])
        return by_flips[:, index[:, None] ^ index]


@dataclass(frozen=True, eq=False)
class QubitDesign(BaseDesign):
    """The base of the Pauli and local designs, which both have one detector per qubit."""

    @staticmethod
    def shared_fields(experiment: Experiment) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
        """The fields of ``BaseDesign``. None for a fixed readout that merges outcomes, which needs dense effects."""
        qubits = experiment.space.sites
        runs = experiment.runs
        transition = experiment.readout.transition
        size = 300.0 * (len(runs) << qubits) + FIT_BYTES * 4.0**qubits
        what = f"{experiment.source}: {len(runs)} runs with a detector on each of {qubits} qubits"
        if qubits > _MOST_QUBITS or len(runs) << qubits > _MOST_OUTCOMES:
            raise TooLarge(f"{what} need about {size / 1e9:.3g} GB. Use at most {_MOST_QUBITS} qubits, or fewer runs.")
        check_memory(size, what, "Use fewer qubits or runs, or ask for more memory.")
        if transition is not None and np.linalg.matrix_rank(transition) < len(transition):
            return None
        unknown = require_unknown(experiment)
        probes = np.array([run.state in unknown for run in runs])
        known = np.zeros((len(runs), 2**qubits))
        for index in np.flatnonzero(~probes).tolist():
            known[index] = local_populations([runs[index].setting], experiment.known[runs[index].state].density())[0]
        owners = np.array([[run.state == name for name in unknown] for run in runs], float)[probes]
        return owners, probes, known, np.array([run.shots for run in runs], float)

    def space(self) -> DensityMatrices:
        measured = max(len(basis) + basis.faint for basis in self._bases)
        return DensityMatrices(self.owners.shape[1], self.outcomes, measured=measured)

    def basis(self, used: np.ndarray) -> Basis:
        """A basis of the operators that the probes marked in ``used`` measure."""
        raise NotImplementedError

    def bases(self, transition: np.ndarray | None = None) -> list[Basis]:
        if transition is not None:
            raise InputError("the bins do not tell every qubit's two outcomes apart. Give each detector an edge.")
        return self._bases

    @cached_property
    def _bases(self) -> list[Basis]:
        return list(map(self.basis, self.used))

    def possible(self) -> np.ndarray:
        return self.known + self.probes[:, None]


@dataclass(frozen=True, eq=False)
class PauliDesign(QubitDesign):
    strings: np.ndarray  # (probes, 2^N): the Pauli strings that each probe measures
    flipped: bool = False  # as in ``PauliMeasurement``

    @classmethod
    def of(cls, experiment: Experiment) -> "PauliDesign | None":
        """None unless every run on an unknown state is in a Pauli basis."""
        if experiment.space.sites < policy.PAULI_FROM_QUBITS or not reads_each_qubit(experiment):
            return None
        probes = (run for run in experiment.runs if run.state not in experiment.known)
        bases = [_letters(run.setting) for run in probes]
        if "?" in "".join(bases):
            return None
        fields = cls.shared_fields(experiment)
        if fields is None:
            return None
        return cls(*fields, pauli.strings_seen(bases), flipped=experiment.space.bright == 0)

    def measurement(self) -> pauli.PauliMeasurement:
        strings = np.zeros(self.known.shape, np.int32)
        owners = np.zeros((len(self.probes), self.owners.shape[1]))
        strings[self.probes] = self.strings + self.owners.argmax(1)[:, None] * self.outcomes**2
        owners[self.probes] = self.owners
        references = np.flatnonzero(~self.probes).astype(np.int32)
        return pauli.PauliMeasurement(strings, owners, references, self.known[references], self.outcomes, self.flipped)

    def basis(self, used: np.ndarray) -> Basis:
        return PauliBasis(np.bincount(self.strings[used].ravel(), minlength=self.outcomes**2) > 0)

    def gram_spectrum(self, state: int, transition: np.ndarray) -> np.ndarray | None:
        """Known only for a perfect readout, where the Pauli strings diagonalise the Gram matrix."""
        if not np.array_equal(transition, np.eye(self.outcomes)):
            return None
        used = self.used[state]
        shares = self.shots[self.probes][used] / self.shots[self.probes][used].sum()
        values = np.bincount(self.strings[used].ravel(), np.repeat(shares**2, self.outcomes))
        return np.sort(values[values > 0])[::-1]
