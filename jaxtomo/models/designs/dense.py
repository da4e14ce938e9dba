"""What the runs of an experiment measure, before any data are seen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxtomo import policy
from jaxtomo.core.measurement import Measurement
from jaxtomo.core.span import Span
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import underlying_povm
from jaxtomo.errors import InputError
from jaxtomo.models.designs.bases import Basis, gram_spectrum, loadings_of, spanning_basis, stack_bases, stack_faint
from jaxtomo.models.designs.resolution import resolved_and_faint
from jaxtomo.models.measurements.dense import DenseMeasurement
from jaxtomo.models.spaces.density import DensityMatrices

MAX_BYTES = 2**30


@dataclass(frozen=True, eq=False)
class BaseDesign:
    """A subclass is one representation of the states and of the effects that act on them."""

    owners: np.ndarray  # (probes, unknown states), one-hot
    probes: np.ndarray  # (runs,): whether a run is on an unknown state
    known: np.ndarray  # (runs, outcomes): the references' populations, and zero for probes
    shots: np.ndarray  # (runs,)

    @classmethod
    def of(cls, experiment: Experiment) -> "BaseDesign | None":
        """None if this representation does not apply."""
        raise NotImplementedError

    @property
    def outcomes(self) -> int:
        return self.known.shape[1]

    @property
    def references(self) -> np.ndarray:
        """Which runs are on a known state and have shots."""
        return ~self.probes & (self.shots > 0)

    @property
    def used(self) -> np.ndarray:
        """(unknown states, probes): which probes measure a state and have shots."""
        return (self.owners.T > 0) & (self.shots[self.probes] > 0)

    @property
    def shots_by_state(self) -> np.ndarray:
        return self.shots[self.probes] @ self.owners

    def space(self) -> DensityMatrices:
        raise NotImplementedError

    def measurement(self) -> Measurement:
        raise NotImplementedError

    def bases(self, transition: np.ndarray | None = None) -> list[Basis]:
        """For each unknown state, an orthonormal basis of the operators that its shots resolve.

        A ``transition`` matrix of lower rank than the number of outcomes merges some of them.
        """
        raise NotImplementedError

    def faint(self) -> list[int]:
        """For each unknown state, how many more directions its runs measure, but too faintly to resolve."""
        return [basis.faint for basis in self.bases()]

    def span(self) -> Span | None:
        """What Newton's method needs, where it can be written out: all that the likelihood depends on."""
        return None

    def possible(self) -> np.ndarray:
        """(runs, outcomes): positive where some state gives the outcome."""
        raise NotImplementedError

    def gram_spectrum(self, state: int, transition: np.ndarray) -> np.ndarray | None:
        """The eigenvalues of Tr(F_j F_k) that are not zero, largest first, or None where they cost too much.

        The state's runs count as one POVM F, in which each has its share of the shots.
        """
        return None


@dataclass(frozen=True, eq=False)
class Design(BaseDesign):
    """Every effect as a dense matrix."""

    effects: np.ndarray  # (probes, outcomes, d, d): the underlying POVM seen through each probe's pulses

    @classmethod
    def of(cls, experiment: Experiment) -> "Design":
        povm = underlying_povm(experiment)
        unknown = require_unknown(experiment)
        runs = experiment.runs
        probes = np.array([run.state in unknown for run in runs])
        if (size := probes.sum() * povm.nbytes) > MAX_BYTES:
            raise InputError(
                f"{experiment.source}: {probes.sum()} runs with {len(povm)} outcomes in dimension {povm.shape[-1]} "
                f"need {8e-9 * size:.0f} GB as dense matrices. Use fewer qubits or settings."
            )
        effects = []
        known = np.zeros((len(runs), len(povm)))
        densities = {name: state.density() for name, state in experiment.known.items()}
        for index, run in enumerate(runs):
            unitary = run.setting.unitary()
            if probes[index]:
                effects.append(unitary.conj().T @ povm @ unitary)
            else:
                known[index] = populations(povm, unitary, densities[run.state])
        owners = np.array([[run.state == name for name in unknown] for run in runs], float)[probes]
        return cls(owners, probes, known, np.array([run.shots for run in runs], float), np.array(effects))

    def space(self) -> DensityMatrices:
        return DensityMatrices(self.owners.shape[1], self.effects.shape[-1])

    def measurement(self) -> DenseMeasurement:
        flat = self.effects.reshape(*self.effects.shape[:2], -1)
        rows = np.eye(len(self.probes))[:, self.probes]
        return DenseMeasurement(np.concatenate([flat.real, flat.imag], -1), self.owners, rows, self.known)

    def _split(self, transition: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each unknown state, the resolved and the faint directions."""
        identity = spanning_basis(self.effects[0, :0])
        shots = self.shots[self.probes]
        return [resolved_and_faint(identity, self.effects[used], shots[used], transition) for used in self.used]

    @cached_property
    def _directions(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self._split(None)

    def bases(self, transition: np.ndarray | None = None) -> list[Basis]:
        return [resolved for resolved, _ in (self._directions if transition is None else self._split(transition))]

    def faint(self) -> list[int]:
        return [len(faint) for _, faint in self._directions]

    def span(self) -> Span:
        basis = stack_bases([np.concatenate(parts) for parts in self._directions])
        faint = stack_faint([faint for _, faint in self._directions])
        return Span(basis, loadings_of(basis, self.effects, self.owners), faint)

    def possible(self) -> np.ndarray:
        possible = self.known.copy()
        possible[self.probes] = np.einsum("pkaa->pk", self.effects).real
        return possible

    def gram_spectrum(self, state: int, transition: np.ndarray) -> np.ndarray | None:
        used = self.used[state]
        size = self.effects.shape[-1]
        if used.sum() * transition.shape[1] * size**4 > policy.SPECTRUM_UP_TO_COST or not np.isfinite(transition).all():
            return None
        shares = self.shots[self.probes][used] / self.shots[self.probes][used].sum()
        effects = np.moveaxis(np.tensordot(self.effects[used], transition, (1, 0)), -1, 1)
        return gram_spectrum((effects * shares[:, None, None, None]).reshape(-1, size, size))


def require_unknown(experiment: Experiment) -> tuple[str, ...]:
    if not experiment.unknown:
        raise InputError(
            f"{experiment.source}: every run is on a known state, so there is no state to estimate. Add runs whose "
            "`state` is a name that is neither a ket nor in [known]. To estimate the detector, first turn each shot "
            "into one whole number from 0, as by a threshold. Then give a table with the header `state,outcome,count`, "
            'or runs with measure = "unknown" and no [readout].'
        )
    return experiment.unknown


def populations(povm: np.ndarray, unitary: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The probability of each underlying outcome. What is zero but for rounding is zero."""
    values = np.einsum("kab,ba->k", povm, unitary @ density @ unitary.conj().T).real
    return np.where(values > 1e-14, values, 0)
