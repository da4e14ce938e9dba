"""What the estimators other than ML share: their result, and the model with its readout held at the ML value."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.model import Model, Point
from jaxtomo.core.readout import Readout
from jaxtomo.models.readouts.fixed import FixedReadout


class Estimate(NamedTuple):
    """Where ``converged`` is false, ``states`` is only what was reached."""

    states: Array  # (unknown states, d, d)
    converged: Array
    figures: dict[str, Array]  # the estimator's own, such as its steps and its gap


@pytree
class HeldReadout(FixedReadout):
    """Another readout at the parameters ``matrix``, which keeps its structure."""

    original: Readout
    totals: Leaf  # with an unknown rate: the sum of each state's populations, which the rate moves to keep

    def transition(self, parameters: Array) -> Array:
        return self.original.transition(self.matrix)

    def apply(self, parameters: Array, populations: Array) -> Array:
        held = self.matrix if self.totals is None else self.matrix * self.totals / populations[:, :-1].sum(0)
        return self.original.apply(held, populations)


def held(model: Model, best: Point) -> Model:
    """The model with the states as its only unknowns. With an unknown rate, its likelihood is the extended one."""
    if model.readout.is_fixed:
        return model
    totals = model.measurement.apply(best.states)[:, :-1].sum(0) if model.readout.has_rates else None
    return replace(model, readout=HeldReadout(best.readout, model.readout, totals))


def at(states: Array) -> Point:
    """A point of a held model."""
    return Point(states, jnp.zeros(0, states.real.dtype))


def frequencies(model: Model, counts: Array) -> Array:
    exposure = model.sampling.exposure(counts)
    return counts / jnp.where(exposure > 0, exposure, 1)
