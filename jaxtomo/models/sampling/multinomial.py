"""Runs with a set number of shots."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.multinomial import multinomial
from jaxtomo.algebra.pytree import pytree
from jaxtomo.core.sampling import Sampling, positive


@pytree
class Multinomial(Sampling):
    is_poissonian: ClassVar[bool] = True

    def log_likelihood(self, counts: Array, probabilities: Array) -> Array:
        return (counts * jnp.log(positive(probabilities))).sum()

    def slope(self, counts: Array, probabilities: Array) -> Array:
        """Less each run's total, which keeps sums small."""
        return counts / positive(probabilities) - self.exposure(counts)

    def half_deviance(self, counts: Array, probabilities: Array) -> Array:
        """No term is negative."""
        expected = self.exposure(counts) * positive(probabilities)
        ratio = jnp.where(counts > 0, expected / jnp.where(counts > 0, counts, 1), 1)
        return jnp.where(counts > 0, counts * (ratio - 1 - jnp.log(ratio)), expected)

    def draw(self, key: Array, exposure: Array, probabilities: Array) -> Array:
        return multinomial(key, jnp.round(exposure[..., 0]), jnp.maximum(probabilities, 0))
