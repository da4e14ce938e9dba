"""What the runs of an experiment measure, before any data are seen."""

from dataclasses import dataclass

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.models.experiment import Experiment
from jaxtomo.models.measurement import DenseMeasurement
from jaxtomo.models.outcomes import underlying_povm
from jaxtomo.models.span import RANK_TOLERANCE, Span, loadings_of, spanning_basis, stack_bases

MAX_BYTES = 2**30


@dataclass(frozen=True, eq=False)
class Design:
    povm: np.ndarray  # (outcomes, d, d)
    effects: np.ndarray  # (probes, outcomes, d, d): the POVM seen through each probe's pulses
    owners: np.ndarray  # (probes, unknown states), one-hot
    probes: np.ndarray  # (runs,): whether a run is on an unknown state
    known: np.ndarray  # (runs, outcomes): the references' populations, and zero for probes
    shots: np.ndarray  # (runs,)

    @classmethod
    def of(cls, experiment: Experiment) -> "Design":
        povm, unknown, runs = underlying_povm(experiment), require_unknown(experiment), experiment.runs
        probes = np.array([run.state in unknown for run in runs])
        if (size := probes.sum() * povm.nbytes) > MAX_BYTES:
            raise InputError(
                f"{experiment.source}: {probes.sum()} runs with {len(povm)} outcomes in dimension {povm.shape[-1]} "
                f"need {8e-9 * size:.0f} GB as dense matrices. Use fewer qubits or settings."
            )
        effects, known = [], np.zeros((len(runs), len(povm)))
        densities = {name: state.density() for name, state in experiment.known.items()}
        for index, run in enumerate(runs):
            unitary = run.setting.unitary()
            if probes[index]:
                effects.append(unitary.conj().T @ povm @ unitary)
            else:
                known[index] = populations(povm, unitary, densities[run.state])
        owners = np.array([[run.state == name for name in unknown] for run in runs], float)[probes]
        return cls(povm, np.array(effects), owners, probes, known, np.array([run.shots for run in runs], float))

    @property
    def references(self) -> np.ndarray:
        """Which runs are on a known state and have shots."""
        return ~self.probes & (self.shots > 0)

    def measurement(self) -> DenseMeasurement:
        flat = self.effects.reshape(*self.effects.shape[:2], -1)
        rows = np.eye(len(self.probes))[:, self.probes]
        return DenseMeasurement(np.concatenate([flat.real, flat.imag], -1), self.owners, rows, self.known)

    def bases(self, transition: np.ndarray | None = None) -> list[np.ndarray]:
        """For each unknown state, an orthonormal basis of the operators that runs with shots measure.

        A ``transition`` matrix of lower rank than the number of outcomes merges some of them.
        """
        effects = self.effects
        if transition is not None:
            directions, values, _ = np.linalg.svd(transition, full_matrices=False)
            effects = np.einsum("pkab,kj->pjab", effects, directions[:, values > 100 * RANK_TOLERANCE])
        used = (self.owners > 0) & (self.shots[self.probes] > 0)[:, None]
        return [spanning_basis(effects[own].reshape(-1, *effects.shape[2:])) for own in used.T]

    def span(self, bases: list[np.ndarray]) -> Span:
        basis = stack_bases(bases)
        return Span(basis, loadings_of(basis, self.effects, self.owners))


def require_unknown(experiment: Experiment) -> tuple[str, ...]:
    if not experiment.unknown:
        raise InputError(
            f"{experiment.source}: every run is on a known state, so there is no state to estimate. Add runs whose "
            '`state` is a name that is not in [known], or give each run measure = "unknown" to estimate the detector.'
        )
    return experiment.unknown


def populations(povm: np.ndarray, unitary: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The probability of each underlying outcome. What is zero but for rounding is zero."""
    values = np.einsum("kab,ba->k", povm, unitary @ density @ unitary.conj().T).real
    return np.where(values > 1e-14, values, 0)
