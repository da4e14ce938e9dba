"""The unknown rates of coincidence counting, in the place of a readout. See ``designs/rates.py``."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.readout import Readout


@pytree
class RateReadout(Readout):
    """The parameters are the states' rates, in units that make them about one."""

    name: ClassVar[str] = "rate"
    global_gap: ClassVar[bool] = True
    has_rates: ClassVar[bool] = True
    shares: Leaf  # (states, runs): from counts to the rate that a fully mixed state would need
    headroom: Leaf  # (states,): by what factor another state may need a higher rate for the same counts
    units: Leaf  # (states,): from a parameter to counts for each unit of time

    def transition(self, parameters: Array) -> Array:
        return jnp.append(parameters, 1)[:, None]

    def start(self, counts: Array) -> Array:
        return jnp.maximum(self.shares @ counts[:, 0], 1e-6)

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """What the tangent gains at any rate from zero up to the highest that a state may need."""
        return (parameters * jnp.maximum(gradient * (self.headroom - 1), -gradient)).sum()

    def describe(self, parameters: Array) -> dict[str, float | list[float]]:
        return {"rate": (np.asarray(parameters) * self.units).tolist()}
