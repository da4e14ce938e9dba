"""Experiments in Pauli bases with a detector a qubit, described without a matrix for any effect."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxtomo.algebra.operators import PAULIS
from jaxtomo.errors import InputError
from jaxtomo.models import pauli
from jaxtomo.models.design import BaseDesign, require_unknown
from jaxtomo.models.experiment import Experiment
from jaxtomo.models.outcomes import detector_groups
from jaxtomo.models.span import Basis, StructuredBasis
from jaxtomo.models.states import DensityMatrices
from jaxtomo.notation import Pulse, Setting

FEWEST_QUBITS = 4  # Below this, Newton's method on dense matrices is faster.
_MOST_QUBITS = 10
_MOST_OUTCOMES = 2**26


def reads_each_qubit(experiment: Experiment) -> bool:
    """Whether every run is single-qubit pulses followed by one detector a qubit, in the qubits' order."""
    space = experiment.space
    return (
        space.qubits
        and space.levels == 2
        and not experiment.is_direct
        and detector_groups(experiment) == tuple((site,) for site in range(space.sites))
        and all(run.setting.pulses is not None for run in experiment.runs)
    )


def _pulses_by_site(setting: Setting) -> list[tuple[Pulse, ...]]:
    return [tuple(p for p in setting.pulses or () if p.site in (None, site)) for site in range(setting.space.sites)]


@cache
def _projectors(pulses: tuple[Pulse, ...]) -> np.ndarray:
    """What one qubit's two outcomes project on after these pulses, (2, 2, 2)."""
    unitary = np.eye(2, dtype=complex)
    for pulse in pulses:
        unitary = pulse.matrix() @ unitary
    return unitary.conj()[:, :, None] * unitary[:, None, :]


@cache
def _letter(pulses: tuple[Pulse, ...]) -> str:
    """The Pauli matrix that the pulses turn into Z, or "?"."""
    dark, bright = _projectors(pulses)
    return next((name for name in "XYZ" if np.abs(dark - bright - PAULIS[name]).max() < 1e-12), "?")


def local_populations(setting: Setting, density: np.ndarray) -> np.ndarray:
    """The diagonal of U ρ U† for single-qubit pulses, one qubit at a time. What is zero but for rounding is zero."""
    rest = density[None]
    for pulses in _pulses_by_site(setting):
        half = rest.shape[-1] // 2
        parts = rest.reshape(-1, 2, half, 2, half).transpose(0, 3, 1, 2, 4).reshape(-1, 4, half**2)
        rest = (_projectors(pulses).reshape(2, 4) @ parts).reshape(-1, half, half)
    return np.where(rest.real > 1e-14, rest.real, 0).ravel()


@dataclass(frozen=True, eq=False)
class PauliBasis(StructuredBasis):
    seen: np.ndarray  # (d²,): which Pauli strings are measured

    @property
    def shape(self) -> tuple[int, int, int]:
        size = round(len(self.seen) ** 0.5)
        return int(self.seen.sum()), size, size

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        return pauli.combination(pauli.expectations(operator) * ~self.seen) / self.shape[-1]

    def matrices(self) -> np.ndarray:
        chosen = np.flatnonzero(self.seen)[:, None] == np.arange(len(self.seen))
        return pauli.combination(chosen / np.sqrt(self.shape[-1]))

    def measured_entries(self) -> np.ndarray:
        index = np.arange(self.shape[-1])
        imaginary, seen = np.bitwise_count(index[:, None] & index) % 2 == 1, self.seen.reshape(self.shape[1:])
        return np.stack([(seen | imaginary).all(1), (seen | ~imaginary).all(1)])[:, index[:, None] ^ index]


@dataclass(frozen=True, eq=False)
class PauliDesign(BaseDesign):
    strings: np.ndarray  # (probes, 2^N): the Pauli strings that each probe measures

    @classmethod
    def of(cls, experiment: Experiment) -> "PauliDesign | None":
        """None unless every run on an unknown state is in a Pauli basis."""
        qubits, runs, transition = experiment.space.sites, experiment.runs, experiment.readout.transition
        if qubits < FEWEST_QUBITS or not reads_each_qubit(experiment):
            return None
        unknown = require_unknown(experiment)
        probes = np.array([run.state in unknown for run in runs])
        bases = ["".join(map(_letter, _pulses_by_site(run.setting))) for run in runs if run.state in unknown]
        if "?" in "".join(bases) or (transition is not None and np.linalg.matrix_rank(transition) < len(transition)):
            return None
        if qubits > _MOST_QUBITS or len(runs) << qubits > _MOST_OUTCOMES:
            size = 300e-9 * (len(runs) << qubits) + 1e-6 * 4**qubits
            raise InputError(
                f"{experiment.source}: {len(runs)} Pauli bases of {qubits} qubits need about {size:.3g} GB. "
                f"Use at most {_MOST_QUBITS} qubits, or fewer bases."
            )
        known = np.zeros((len(runs), 2**qubits))
        for index in np.flatnonzero(~probes).tolist():
            known[index] = local_populations(runs[index].setting, experiment.known[runs[index].state].density())
        owners = np.array([[run.state == name for name in unknown] for run in runs], float)[probes]
        return cls(owners, probes, known, np.array([run.shots for run in runs], float), pauli.strings_seen(bases))

    def space(self) -> DensityMatrices:
        return DensityMatrices(self.owners.shape[1], self.outcomes)

    def measurement(self) -> pauli.PauliMeasurement:
        strings, owners = np.zeros(self.known.shape, np.int32), np.zeros((len(self.probes), self.owners.shape[1]))
        strings[self.probes] = self.strings + self.owners.argmax(1)[:, None] * self.outcomes**2
        owners[self.probes] = self.owners
        references = np.flatnonzero(~self.probes).astype(np.int32)
        return pauli.PauliMeasurement(strings, owners, references, self.known[references], self.outcomes)

    def bases(self, transition: np.ndarray | None = None) -> list[Basis]:
        if transition is not None:
            raise InputError("the bins do not tell every qubit's two outcomes apart. Give each detector an edge.")
        return [PauliBasis(np.bincount(self.strings[own].ravel(), minlength=self.outcomes**2) > 0) for own in self.used]

    def possible(self) -> np.ndarray:
        return self.known + self.probes[:, None]

    def gram_spectrum(self, state: int, transition: np.ndarray) -> np.ndarray | None:
        """Pauli strings diagonalise it when the readout is perfect."""
        if not np.array_equal(transition, np.eye(self.outcomes)):
            return None
        own = self.used[state]
        shares = self.shots[self.probes][own] / self.shots[self.probes][own].sum()
        values = np.bincount(self.strings[own].ravel(), np.repeat(shares**2, self.outcomes))
        return np.sort(values[values > 0])[::-1]
