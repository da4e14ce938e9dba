"""A readout that a user gives as a function of parameters."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.readout import ParametricReadout


@pytree
class CustomReadout(ParametricReadout):
    name: ClassVar[str] = "custom"
    # As a node of JAX's own type, it also keeps a user's code out of the store of this package's traces.
    function: Partial
    guess: Leaf

    def transition(self, parameters: Array) -> Array:
        # A tail that rounds to zero but keeps its slope would look infinitely informative, and freeze a parameter.
        return jnp.asarray(self.function(parameters), parameters.dtype) + 16 * jnp.finfo(parameters.dtype).eps

    def start(self, counts: Array) -> Array:
        return jnp.asarray(self.guess, counts.dtype)
