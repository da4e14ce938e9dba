"""The measurement of an unknown detector: known states go in, and its effects are the unknowns."""

import math

from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.algebra.vectors import as_operators, as_vectors
from jaxtomo.core.measurement import Measurement


@pytree
class DetectorMeasurement(Measurement):
    """populations[run, k] = Tr(σ[run] · Π_k), for effects that are held as Π_k / d."""

    inputs: Leaf  # (runs, d²): d σ, in the coordinates of ``as_vectors``
    known: Leaf  # all zero
    probes: Leaf  # all one

    @property
    def cost(self) -> float:
        return float(self.inputs.size * self.known.shape[1])

    def apply(self, states: Array) -> Array:
        return self.inputs @ as_vectors(states).T

    def adjoint(self, weights: Array) -> Array:
        return as_operators(weights.T @ self.inputs, math.isqrt(self.inputs.shape[1]))
