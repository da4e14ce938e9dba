"""Readouts that have nothing to fit."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.readout import Readout, Response


@pytree
class FixedReadout(Readout):
    """A calibrated or perfect readout. It has no parameters."""

    name: ClassVar[str] = "fixed"
    matrix: Leaf

    def transition(self, parameters: Array) -> Array:
        return self.matrix

    def start(self, counts: Array) -> Array:
        return jnp.zeros(0, counts.dtype)

    def interior(self, parameters: Array, margin: Array) -> Array:
        return parameters

    def scatter(self, key: Array, parameters: Array) -> Array:
        return parameters

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        return jnp.zeros((), parameters.dtype)

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        return lambda forces: forces

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        return gradient

    def project(self, parameters: Array) -> Array:
        return parameters


@pytree
class PerfectReadout(FixedReadout):
    """Each outcome has a bin of its own, so there is nothing to multiply."""

    def apply(self, parameters: Array, populations: Array) -> Array:
        return populations

    def scaling(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Response:
        return lambda forces: forces


@pytree
class PostselectedReadout(FixedReadout):
    """Detectors that miss shots, when nobody counted the misses. Each run is conditioned on a detection."""

    global_gap: ClassVar[bool] = False

    def apply(self, parameters: Array, populations: Array) -> Array:
        detected = populations @ self.matrix
        return detected / detected.sum(-1, keepdims=True)
