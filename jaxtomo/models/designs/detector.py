"""Detector tomography: what runs on known states measure of the effects."""

from dataclasses import dataclass

import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.vectors import as_vectors, extend_basis, operator_basis
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.designs.bases import Basis, MatrixBasis
from jaxtomo.models.measurements.detector import DetectorMeasurement
from jaxtomo.models.spaces.povms import Povms

_MAX_ENTRIES = 2**25  # of a fit's curvature blocks


@dataclass(frozen=True, eq=False)
class EffectBasis(MatrixBasis):
    """The span of the known states, which is what they measure of each of so many effects."""

    outcomes: int

    @property
    def bounds_by_blocks(self) -> bool:
        return True

    def blocks(self) -> list[np.ndarray]:
        """The constraints on all effects together: their sum, and the measured part of each but the first."""
        on_sum = operator_basis(self.shape[-1])
        selectors = np.eye(self.outcomes)[:, 1:, None, None, None]
        return [np.concatenate([on_sum, *(selector * self.array)]) for selector in selectors]

    def split(self, matrix: np.ndarray) -> list[np.ndarray]:
        return list(matrix)

    def affords_bounds(self, programs: int) -> bool:
        constraints = self.full_rank + (self.outcomes - 1) * len(self)
        return constraints**2 * self.outcomes * self.full_rank < policy.BOUNDS_UP_TO_COST

    def why_undetermined(self, is_linear: bool) -> str:
        return "the known states do not span it, and its bounds would take too long at this size. Add known states"


@dataclass(frozen=True, eq=False)
class DetectorDesign(BaseDesign):
    states: np.ndarray  # (runs, d, d): what reaches the detector

    @classmethod
    def of(cls, experiment: Experiment) -> "DetectorDesign":
        runs = experiment.runs
        outcomes = _outcomes(experiment)
        size = experiment.space.dimension
        if outcomes * size**2 * max(size**2, len(runs)) > _MAX_ENTRIES:
            raise InputError(
                f"{experiment.source}: {outcomes} outcomes in dimension {size} are too many. Merge outcomes."
            )
        unitaries = np.array([run.setting.unitary() for run in runs])
        known = np.array([experiment.known[run.state].density() for run in runs])
        return cls(
            owners=np.ones((len(runs), outcomes)),
            probes=np.ones(len(runs), bool),
            known=np.zeros((len(runs), outcomes)),
            shots=np.array([run.shots for run in runs], float),
            states=unitaries @ known @ unitaries.conj().swapaxes(1, 2),
        )

    def space(self) -> Povms:
        return Povms(self.outcomes, self.states.shape[-1])

    def measurement(self) -> DetectorMeasurement:
        return DetectorMeasurement(self.states.shape[-1] * as_vectors(self.states), self.known, self.probes * 1.0)

    def bases(self, transition: np.ndarray | None = None) -> list[Basis]:
        return [EffectBasis(extend_basis(self.states[:0], self.states[self.shots > 0]), self.outcomes)]


def _outcomes(experiment: Experiment) -> int:
    if experiment.is_scenario:
        truth = experiment.truth
        if truth is None or truth.detector is None:
            raise InputError(
                f"{experiment.source}: detector tomography needs data or a true detector. "
                "Give each run a `histogram`, or the effects as `detector` under [truth]."
            )
        return len(truth.detector)
    if not any(run.shots for run in experiment.runs):
        raise InputError(f"{experiment.source}: detector tomography needs data. Give each run a `histogram`.")
    return max(int(max(run.data.values.max(initial=0) for run in experiment.runs if run.data)) + 1, 2)
