"""Arbitrary single-qubit pulses with one detector per qubit, as in a parity scan, where dense effects are too large."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.operators import PAULIS
from jaxtomo.description.experiment import Experiment
from jaxtomo.models.designs.bases import Basis, entries_by_trial
from jaxtomo.models.designs.pauli import QubitDesign
from jaxtomo.models.designs.resolution import is_resolved
from jaxtomo.models.measurements.local import (
    LocalMeasurement,
    contract,
    expand,
    pauli_factors,
    projectors_of,
    reads_each_qubit,
)
from jaxtomo.models.measurements.pauli import walsh


@dataclass(frozen=True, eq=False)
class LocalBasis(Basis):
    """A run measures the product of its spin directions over each subset of the qubits.

    Products over different subsets are orthogonal, so the Gram matrix has one (runs, runs) block per subset.
    """

    projectors: np.ndarray  # (runs, qubits, 2, 2, 2)
    shots: float = math.inf  # the total over these runs

    @property
    def faint(self) -> int:
        return self._diagonalised[1]

    @property
    def _orthonormal(self) -> np.ndarray:
        """(subsets, runs, runs): each column combines the runs' products into a unit operator, or is zero."""
        return self._diagonalised[0]

    @cached_property
    def _diagonalised(self) -> tuple[np.ndarray, int]:
        """``_orthonormal``, and the number of directions that are measured too weakly for the shots to resolve."""
        spins = self.projectors[:, :, 0] - self.projectors[:, :, 1]
        directions = np.einsum("rqab,xba->qrx", spins, [PAULIS[name] for name in "XYZ"]).real / 2
        # A qubit contributes Tr(1) = 2 to an overlap if it is outside the subset, and 2 n · n' if it is inside.
        factors = [np.stack([np.full((len(axes),) * 2, 2.0), 2 * axes @ axes.T]) for axes in directions]
        gram = reduce(lambda a, b: (a[:, None] * b).reshape(-1, *b.shape[1:]), factors)  # (subsets, runs, runs)
        values, vectors = np.linalg.eigh(gram)
        relative = values / values[:, -1:]
        measured = relative > 1e-12
        kept = measured & is_resolved(self.shots * relative[:, ::-1])[:, ::-1]
        normalisation = kept / np.sqrt(np.where(kept, values, 1))
        return vectors * normalisation[:, None], int((measured & ~kept).sum())

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return int(self._orthonormal.any(1).sum()), len(self._orthonormal), len(self._orthonormal)

    def _combined(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the runs' spin products, with ``weights`` of shape (runs, subsets)."""
        return reduce(np.add, map(expand, self.projectors, walsh(weights)))

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        if operator.ndim > 2:
            return np.array([self.unmeasured_part(matrix) for matrix in operator])
        overlaps = walsh(contract(self.projectors, operator))
        coefficients = np.einsum("srj,rs->sj", self._orthonormal, overlaps)
        return operator - self._combined(np.einsum("srj,sj->rs", self._orthonormal, coefficients))

    def matrices(self) -> np.ndarray:
        subsets = np.eye(self.shape[1])
        nonzero = np.argwhere(self._orthonormal.any(1))
        return np.array([self._combined(np.outer(self._orthonormal[s, :, j], subsets[s])) for s, j in nonzero])

    def measured_entries(self) -> np.ndarray:
        return entries_by_trial(self)


@dataclass(frozen=True, eq=False)
class LocalDesign(QubitDesign):
    projectors: np.ndarray  # (probes, qubits, 2, 2, 2)

    @classmethod
    def of(cls, experiment: Experiment) -> "LocalDesign | None":
        qubits = experiment.space.sites
        if qubits < policy.LOCAL_FROM_QUBITS or len(experiment.runs) ** 2 << qubits > policy.LOCAL_UP_TO_ENTRIES:
            return None
        if not reads_each_qubit(experiment):
            return None
        fields = cls.shared_fields(experiment)
        if fields is None:
            return None
        owners, probes, known, shots = fields
        projectors = np.array([projectors_of(run.setting) for run in experiment.runs])
        return cls(owners, probes, known, shots, projectors[probes])

    def measurement(self) -> LocalMeasurement:
        rows = np.eye(len(self.probes))[:, self.probes]
        return LocalMeasurement(pauli_factors(self.projectors), self.owners, rows, self.known)

    def basis(self, used: np.ndarray) -> Basis:
        return LocalBasis(self.projectors[used], self.shots[self.probes][used].sum())
