"""How counts arise from probabilities. Arrays are (runs, bins)."""

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.multinomial import multinomial
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.sampling import positive


@pytree
class Multinomial:
    """Each run has a set number of shots."""

    def exposure(self, counts: Leaf) -> Leaf:
        """Expected counts for each unit of probability, (runs, 1)."""
        return counts.sum(-1, keepdims=True)

    def frequencies(self, counts: Leaf) -> Leaf:
        """The probabilities at which these counts are the expected ones. Even ones for a run with no shots."""
        exposure = self.exposure(counts)
        return (counts + (exposure == 0) / counts.shape[-1]) / (exposure + (exposure == 0))

    def log_likelihood(self, counts: Array, probabilities: Array) -> Array:
        return (counts * jnp.log(positive(probabilities))).sum()

    def slope(self, counts: Array, probabilities: Array) -> Array:
        """∂L/∂p, less each run's total. That changes no feasible direction, and keeps sums small."""
        return counts / positive(probabilities) - self.exposure(counts)

    def half_deviance(self, counts: Array, probabilities: Array) -> Array:
        """L(frequencies) − L(probabilities), half the deviance, as one non-negative term a bin.

        Unlike the log-likelihood it stays small, so float32 resolves it.
        """
        expected = self.exposure(counts) * positive(probabilities)
        ratio = jnp.where(counts > 0, expected / jnp.where(counts > 0, counts, 1), 1)
        return jnp.where(counts > 0, counts * (ratio - 1 - jnp.log(ratio)), expected)

    def draw(self, key: Array, exposure: Array, probabilities: Array) -> Array:
        return multinomial(key, jnp.round(exposure[..., 0]), jnp.maximum(probabilities, 0))
