"""Channels as a state space, and their measurement.

A channel with Choi matrix J and input dimension d is held as the state J / d. An input σ and an effect Π
are then the one effect d σᵀ ⊗ Π, and preserving the trace is the linear constraint Tr_out(J / d) = 1 / d.
"""

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.channels import blocks
from jaxtomo.algebra.hermitian import cholesky, dagger, hermitian_part, identity_like, is_positive
from jaxtomo.algebra.pytree import pytree, static
from jaxtomo.models.spaces.density import DensityMatrices


@pytree
class Channels(DensityMatrices):
    """Completely positive, trace-preserving maps. ``dimension`` is that of the input times that of the output."""

    inputs: int = static(kw_only=True)

    @property
    def outputs(self) -> int:
        return self.dimension // self.inputs

    @property
    def pinned(self) -> int:
        """How many coordinates all channels share: those along H ⊗ 1, with which a span's basis starts."""
        return self.inputs**2

    def marginal(self, matrices: Array) -> Array:
        """d · Tr_out, which is the identity for a channel."""
        identity = jnp.eye(self.outputs, dtype=matrices.dtype)[:, None]
        return self.inputs * (blocks(matrices, self.inputs) * identity).sum((-3, -1))

    def marginal_of_product(self, left: Array, right: Array) -> Array:
        """``marginal(left @ right)`` for a Hermitian ``right``, without the whole product."""
        rows = (len(left), self.inputs, -1)
        return self.inputs * left.reshape(rows) @ dagger(right.reshape(rows))

    def lifted(self, matrices: Array) -> Array:
        """H ⊗ 1."""
        identity = jnp.eye(self.outputs, dtype=matrices.dtype)[:, None]
        return (matrices[:, :, None, :, None] * identity).reshape(len(matrices), self.dimension, self.dimension)

    def conjugated(self, operators: Array, matrices: Array) -> Array:
        """(A ⊗ 1) M (A ⊗ 1)† for a Hermitian M."""
        rows = (len(matrices), self.inputs, -1)
        half = dagger((operators @ matrices.reshape(rows)).reshape(matrices.shape))
        return (operators @ half.reshape(rows)).reshape(matrices.shape)

    def normalised(self, states: Array) -> Array:
        return self.conjugated(cholesky(self.marginal(states))[1], states)

    def _reduced(self, states: Array, gradient: Array) -> Array:
        return gradient - self.lifted(hermitian_part(self.marginal_of_product(gradient, states)))

    def gap(self, states: Array, gradient: Array) -> Array:
        """λmax(G − Λ ⊗ 1), with Λ the Hermitian part of Tr_out(G J): by duality, no channel gains more than this."""
        return jnp.linalg.eigvalsh(self._reduced(states, gradient))[:, -1].sum()

    def gap_is_below(self, states: Array, gradient: Array, tolerance: Array) -> Array:
        return is_positive(tolerance / self.count * identity_like(gradient) - self._reduced(states, gradient)).all()
