"""What the runs of a process experiment measure of the channel."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.channels import blocks
from jaxtomo.algebra.vectors import RANK_TOLERANCE, as_operators, as_vectors
from jaxtomo.core.measurement import Measurement
from jaxtomo.core.span import Span
from jaxtomo.models.designs.bases import Basis, MatrixBasis, stack_faint
from jaxtomo.models.designs.resolution import resolved_and_faint, resolved_rank, told_apart
from jaxtomo.models.measurements.channel import ChannelMeasurement
from jaxtomo.models.measurements.dense import DenseMeasurement
from jaxtomo.models.spaces.channels import Channels


def products(states: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """σᵀ ⊗ Π for states (n, d, d) and effects (n, outcomes, e, e)."""
    size = states.shape[-1] * effects.shape[-1]
    return np.einsum("nba,nkij->nkaibj", states, effects).reshape(*effects.shape[:2], size, size)


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows, rtol=RANK_TOLERANCE))


def _without_faint(rows: np.ndarray, shots: float) -> np.ndarray:
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    faint = directions[resolved_rank(values, shots) :]
    return rows - rows @ faint.T @ faint


@dataclass(frozen=True, eq=False)
class ProductSpan(Basis):
    """The span of the H ⊗ 1 and the measured σᵀ ⊗ Π, where it is too large to write out."""

    has_profile: ClassVar[bool] = False

    states: np.ndarray  # (inputs, d²): each σᵀ, in the coordinates of ``as_vectors``
    effects: np.ndarray  # (effects, e²): their traceless parts
    seen: np.ndarray  # (inputs, effects)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        inputs = self.states.shape[1]
        size = round((self.states.shape[1] * self.effects.shape[1]) ** 0.5)
        rows = self.seen.any(1)
        columns = self.seen.any(0)
        if self.seen[rows][:, columns].all():
            return inputs + _rank(self.states[rows]) * _rank(self.effects[columns]), size, size
        from scipy.linalg.lapack import dpstrf

        each = (self.effects.T * self.seen[:, None]) @ self.effects
        gram = np.empty((size**2, size**2))
        for row, part in zip(self.states.T, gram.reshape(inputs, -1, inputs, each.shape[1]), strict=True):
            part[:] = np.tensordot(row[:, None] * self.states, each, (0, 0)).swapaxes(0, 1)
        return inputs + dpstrf(gram.T, tol=1e-10 * gram.diagonal().max(), overwrite_a=True)[2], size, size

    def affords_bounds(self, programs: int) -> bool:
        return False

    def unmeasured_part(self, operator: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import LinearOperator, lsqr

        if operator.ndim > 2:
            return np.array([self.unmeasured_part(one) for one in operator])
        inputs, outputs = (round(rows.shape[1] ** 0.5) for rows in (self.states, self.effects))
        left, right = (as_operators(np.eye(size**2), size) for size in (inputs, outputs))
        wanted = np.einsum("xba,aibj,yji->xy", left, blocks(operator, inputs), right, optimize=True).real
        identity = np.eye(outputs).ravel()
        wanted -= np.outer(wanted @ identity, identity) / outputs
        design = LinearOperator(
            (wanted.size, self.seen.size),
            lambda weights: (self.states.T @ (self.seen * weights.reshape(self.seen.shape)) @ self.effects).ravel(),
            lambda table: (self.seen * (self.states @ table.reshape(wanted.shape) @ self.effects.T)).ravel(),
            dtype=float,
        )
        weights = lsqr(design, wanted.ravel(), atol=1e-12, btol=1e-12, iter_lim=20_000)[0]
        rest = wanted - (design @ weights).reshape(wanted.shape)
        return np.einsum("xy,xab,yij->aibj", rest, left, right, optimize=True).reshape(operator.shape)


@dataclass(frozen=True, eq=False)
class ChannelDesign:
    states: np.ndarray  # (distinct inputs, d, d)
    effects: np.ndarray  # (distinct settings, outcomes, e, e)
    state_of: np.ndarray  # (runs,)
    setting_of: np.ndarray  # (runs,)
    probes: np.ndarray  # (runs,): whether a run goes through the channel
    known: np.ndarray  # (runs, outcomes): the references' populations
    shots: np.ndarray  # (runs,)
    lossy: bool  # whether the last output level stands for loss

    @property
    def used(self) -> np.ndarray:
        """(runs,): the probes that have shots."""
        return self.probes & (self.shots > 0)

    @property
    def space(self) -> Channels:
        return Channels(1, self.states.shape[-1] * self.effects.shape[-1], input_dimension=self.states.shape[-1])

    @property
    def full_rank(self) -> int:
        """The rank of a complete design. Coherence with the level for loss is no part of the map."""
        return self.space.inputs**2 * ((self.space.outputs - self.lossy) ** 2 + self.lossy)

    def _dense(self, runs: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return self.space.inputs * products(self.states[self.state_of[runs]], effects[self.setting_of[runs]])

    def measurement(self) -> Measurement:
        if self.space.dimension <= policy.DENSE_CHANNEL_UP_TO:
            flat = self._dense(self.probes, self.effects).reshape(self.probes.sum(), self.known.shape[1], -1)
            rows = np.eye(len(self.probes))[:, self.probes]
            return DenseMeasurement(
                np.concatenate([flat.real, flat.imag], -1), np.ones((len(flat), 1)), rows, self.known
            )
        flat = self.space.inputs * self.states.reshape(len(self.states), -1)
        places = (self.state_of * len(self.effects) + self.setting_of).astype(np.int32)
        return ChannelMeasurement(
            np.concatenate([flat.real, flat.imag], 1),
            as_vectors(self.effects),
            places,
            self.probes.astype(float),
            self.known,
            (self.space.inputs, self.space.outputs),
        )

    def basis(self, transition: np.ndarray | None = None) -> Basis:
        """An orthonormal basis of the H ⊗ 1, identity first, and then of what the shots resolve.

        A ``transition`` matrix of lower rank than the number of outcomes merges some of them. For a large channel
        the result is a ``ProductSpan``.
        """
        if self.space.dimension > policy.WRITTEN_CHANNEL_UP_TO:
            outputs = self.space.outputs
            effects = self.effects
            if transition is not None:
                effects = np.einsum("skab,kj->sjab", effects, told_apart(transition))
            seen = np.zeros((len(self.states), *effects.shape[:2]), bool)
            seen[self.state_of[self.used], self.setting_of[self.used]] = True
            traceless = effects - np.einsum("skaa->sk", effects)[..., None, None] * np.eye(outputs) / outputs
            vectors = as_vectors(traceless).reshape(-1, outputs**2)
            shots = self.shots[self.used].sum()
            states = _without_faint(as_vectors(self.states.conj()), shots)
            return ProductSpan(states, _without_faint(vectors, shots), seen.reshape(len(seen), -1))
        return MatrixBasis(self._directions(transition)[0])

    def _directions(self, transition: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The resolved ones, and the faint ones."""
        effects = self._dense(self.used, self.effects)
        return resolved_and_faint(self.space.conserved(), effects, self.shots[self.used], transition)

    def span(self) -> Span | None:
        if self.space.dimension > policy.WRITTEN_CHANNEL_UP_TO:
            return None
        resolved, faint = self._directions(None)
        basis = np.concatenate([resolved, faint])
        runs = np.flatnonzero(self.probes | (self.space.dimension > policy.DENSE_CHANNEL_UP_TO))
        loadings = as_vectors(self._dense(runs, self.effects)) @ as_vectors(basis).T
        return Span(basis[None], (loadings * self.probes[runs, None, None])[:, :, None], stack_faint([faint]))
