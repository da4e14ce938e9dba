"""What the runs of an experiment measure, before any data are seen."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxtomo.core.measurement import Measurement
from jaxtomo.core.space import StateSpace
from jaxtomo.core.span import Span
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.models.designs.bases import Basis
from jaxtomo.models.designs.resolution import tells_all_apart


@dataclass(frozen=True, eq=False)
class BaseDesign:
    """A subclass is one representation of the states and of the effects that act on them."""

    representation: ClassVar[str] = "dense"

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
    def reference_populations(self) -> np.ndarray:
        """(runs, outcomes), and zero for the runs that are no references."""
        return self.known * self.references[:, None]

    @property
    def used(self) -> np.ndarray:
        """(unknown states, probes): which probes measure a state and have shots."""
        return (self.owners.T > 0) & (self.shots[self.probes] > 0)

    @property
    def shots_by_state(self) -> np.ndarray:
        return self.shots[self.probes] @ self.owners

    def space(self) -> StateSpace:
        raise NotImplementedError

    def measurement(self) -> Measurement:
        raise NotImplementedError

    def bases(self, transition: np.ndarray | None = None) -> list[Basis]:
        """For each unknown state, an orthonormal basis of the operators that its shots resolve.

        A ``transition`` matrix of lower rank than the number of outcomes merges some of them.
        """
        raise NotImplementedError

    def bases_at(self, transition: np.ndarray, probabilities: np.ndarray | None) -> list[Basis] | None:
        """What is measured at a fit with this readout, or None if that is what an ideal readout measures."""
        return None if tells_all_apart(transition) else self.bases(transition)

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


def require_unknown(experiment: Experiment) -> tuple[str, ...]:
    if not experiment.unknown:
        raise InputError(
            f"{experiment.source}: every run is on a known state, so there is no state to estimate. Add runs whose "
            "`state` is a name that is neither a ket nor in [known]. To estimate the detector, first turn each shot "
            "into one whole number from 0, as by a threshold. Then give a table with the header `state,outcome,count`, "
            'or runs with measure = "unknown" and no [readout].'
        )
    return experiment.unknown
