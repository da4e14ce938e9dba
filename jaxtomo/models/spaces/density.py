"""The set in which the unknown states lie."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import dagger, eigenvalues, identity_like, inner, is_positive, trace
from jaxtomo.algebra.pytree import Leaf, pytree, static


@pytree
class DensityMatrices:
    """``count`` density matrices, held as one array (count, d, d)."""

    count: int = static()
    dimension: int = static()
    measured: int | None = static(default=None, kw_only=True)  # at most so many numbers of each, where that is known

    @property
    def cost(self) -> float:
        """The complex multiplications in a product of two such stacks."""
        return float(self.count * self.dimension**3)

    @property
    def barrier_gap(self) -> Leaf:
        """The most that the gap can be at the maximum of L + ln det ρ."""
        return self.count * self.dimension

    @property
    def width(self) -> int:
        """A rank within which some state has the highest likelihood.

        Whatever m measured numbers a state has, one of rank √m or less has them too (Barvinok, Pataki).
        A profile's constraint is one number more.
        """
        return self.dimension if self.measured is None else min(math.isqrt(self.measured + 1) + 1, self.dimension)

    def centre(self, real_type: jnp.dtype) -> Array:
        mixed = jnp.eye(self.dimension, dtype=jnp.result_type(real_type, jnp.complex64)) / self.dimension
        return jnp.broadcast_to(mixed, (self.count, *mixed.shape))

    def random(self, key: Array, real_type: jnp.dtype) -> Array:
        """States drawn from the Hilbert–Schmidt measure."""
        centre = self.centre(real_type)
        factors = jax.random.normal(key, centre.shape, centre.dtype)
        return self.normalised(factors @ dagger(factors))

    def normalised(self, states: Array) -> Array:
        return states * (1 / trace(states))[:, None, None]

    def restricted(self, matrices: Array) -> Array:
        """With zeros wherever every state of this space has them."""
        return matrices

    def gap(self, states: Array, gradient: Array) -> Array:
        """Σ λmax(G) − Tr(Gρ): by concavity, no states have a log-likelihood higher by more than this."""
        return (eigenvalues(gradient)[:, -1] - inner(gradient, states)).sum()

    def gap_is_below(self, states: Array, gradient: Array, tolerance: Array) -> Array:
        """A sufficient test of ``gap < tolerance`` that needs no eigenvalues. It is exact for one state."""
        level = inner(gradient, states) + tolerance / self.count
        return is_positive(level[:, None, None] * identity_like(gradient) - gradient).all()
