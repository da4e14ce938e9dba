"""The one likelihood: p[run, bin] = Σ_k Q[k, bin] · Tr(Π[run, k] · state[run])."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import to_real
from jaxtomo.algebra.pytree import pytree, static
from jaxtomo.core.measurement import Measurement
from jaxtomo.core.readout import ENOUGH_SEPARATION, Readout
from jaxtomo.core.sampling import Sampling, positive
from jaxtomo.core.space import StateSpace
from jaxtomo.core.span import Span
from jaxtomo.errors import InputError


class Point(NamedTuple):
    """A value of everything that is unknown."""

    states: Array  # (unknown states, d, d)
    readout: Array  # the readout's parameters
    parameters: Any = None  # those that give the states, in a parametric space


class Evaluation(NamedTuple):
    """The likelihood's first-order picture at a point."""

    populations: Array  # (runs, outcomes)
    probabilities: Array  # (runs, bins)
    slope: Array  # ∂L/∂probabilities
    gradient: Point  # ∂L/∂states, which is R less a multiple of the identity, and ∂L/∂readout


@pytree
class Model:
    """All that a fit needs but the counts. It is a pytree, so it passes through ``jit`` and ``vmap``."""

    space: StateSpace
    measurement: Measurement
    readout: Readout
    sampling: Sampling
    span: Span | None  # None where it is too large to write out, which rules out Newton's method
    shape: tuple[int, int] = static()  # of the counts: (runs, bins)

    def probabilities(self, point: Point) -> Array:
        """(runs, bins)."""
        return self.readout.apply(point.readout, self.measurement.apply(point.states))

    def start(self, counts: Array, key: Array | None = None) -> Point:
        """The first point of a fit, or a random one for a key."""
        if key is None:
            states, parameters = self.space.start(counts.dtype)
            return Point(states, self.readout.start(counts), parameters)
        for_states, for_readout = jax.random.split(key)
        states, parameters = self.space.start(counts.dtype, for_states)
        return Point(states, self.readout.scatter(for_readout, self.readout.start(counts)), parameters)

    def packed_form(self) -> "Model":
        """The same model for states as stacks of small matrices, where its measurement takes those."""
        measurement = self.measurement.packed_form()
        if measurement is self.measurement:
            return self
        return replace(self, space=self.space.packed_form(), measurement=measurement)

    @property
    def adjustable_angles(self) -> Array | None:
        """The pulse angles, in a model that has them as parameters."""
        return None

    def adjusted(self, *, angles: ArrayLike | None = None, known: ArrayLike | None = None) -> "Model":
        """An adjustable model is built again from its angles and known states. This one has none."""
        if angles is not None or known is not None:
            raise InputError("this model has no pulses to adjust. Make it with prepare(experiment, adjustable=True).")
        return self

    def resolved(self, changes: Array) -> Array:
        """Changes of the states, less their part along directions that are measured too faintly to count."""
        return changes if self.span is None else self.span.without_faint(changes)

    def without_faint(self) -> "Model":
        """With effects that do not see the faint directions at all, so that no fit sets those by noise."""
        if self.span is None or self.span.faint is None:
            return self
        measurement: Any = self.measurement  # A span that can be written out comes with dense effects.
        faint = jnp.einsum("ps,snx->pnx", measurement.owners, to_real(self.span.faint))
        effects = measurement.effects - measurement.effects @ faint.mT @ faint
        loadings = jnp.einsum("pkx,six,ps->pksi", effects, to_real(self.span.basis), measurement.owners)
        return replace(self, measurement=replace(measurement, effects=effects), span=Span(self.span.basis, loadings))

    def needs_search(self, counts: Array) -> Array | None:
        """Whether the references are so weak that a fit may end at a lower maximum. None if none ever are."""
        return self.readout.separation(counts) < ENOUGH_SEPARATION if self.readout.has_rivals else None

    def evaluate(self, counts: Array, point: Point) -> Evaluation:
        """The probabilities and the gradient of the log-likelihood at a point."""
        populations = self.measurement.apply(point.states)
        probabilities, pull_back = jax.vjp(self.readout.apply, point.readout, populations)
        probabilities = positive(probabilities)
        slope = self.sampling.slope(counts, probabilities)
        on_readout, on_populations = pull_back(slope)
        return Evaluation(
            populations, probabilities, slope, Point(self.measurement.adjoint(on_populations), on_readout)
        )

    def information(self, counts: Array, evaluation: Evaluation) -> Array:
        """The expected value of −∂²L/∂p², (runs, bins)."""
        return self.sampling.exposure(counts) / evaluation.probabilities

    def shots_on_states(self, counts: Array) -> Array:
        """For each unknown state, and at least one."""
        return jnp.maximum(self.measurement.shots_on_states(self.sampling.exposure(counts)[:, 0]), 1)

    def readout_gap(self, counts: Array, point: Point, evaluation: Evaluation) -> Array:
        # The expected curvature will not do. A rare bin that stayed empty has none, and expecting it hides the gain.
        observed = counts / evaluation.probabilities / evaluation.probabilities
        information = observed if self.sampling.is_poissonian else self.information(counts, evaluation)
        return self.readout.gap(point.readout, evaluation.gradient.readout, evaluation.populations, information)
