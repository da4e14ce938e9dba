"""The coordinates of the states on which the likelihood depends, as Newton's method needs them."""

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import inner
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.algebra.vectors import RANK_TOLERANCE


@pytree
class Span:
    """Coordinates y[state, i] = Tr(basis[state, i] · ρ[state]) on which the likelihood depends.

    Each state's basis is orthonormal, starts with the identity, and is padded with zeros to a common length.
    """

    basis: Leaf  # (states, rank, d, d)
    loadings: Leaf  # (probes, outcomes, states, rank): ∂populations/∂y
    faint: Leaf = None  # (states, n, d, d): the directions in the span that the shots do not resolve, if any

    def without_faint(self, changes: Array) -> Array:
        """Changes of the states, (states, d, d), less their part along the faint directions."""
        if self.faint is None:
            return changes
        return changes - (inner(self.faint, changes[:, None])[..., None, None] * self.faint).sum(1)

    def holds(self, operator: Leaf) -> bool:
        """Whether ``widened`` would add nothing, for NumPy arrays in double precision."""
        rest = self._unmeasured(operator)
        return bool((inner(rest, rest) <= (10 * RANK_TOLERANCE) ** 2 * inner(operator, operator)).all())

    def _unmeasured(self, operator: Leaf) -> Leaf:
        return operator - (inner(self.basis, operator[:, None])[..., None, None] * self.basis).sum(1)

    def widened(self, operator: Array) -> "Span":
        """With one more coordinate, for the unmeasured part of ``operator`` (states, d, d), so a fit can fix it.

        No population depends on it, so the loadings leave it out.
        """
        rest = self._unmeasured(operator)
        length = jnp.sqrt(inner(rest, rest))
        unmeasured = length > max(10 * RANK_TOLERANCE, 100 * jnp.finfo(length.dtype).eps) * jnp.sqrt(
            inner(operator, operator)
        )
        unit = rest * jnp.where(unmeasured, 1 / jnp.where(unmeasured, length, 1), 0)[:, None, None]
        return Span(jnp.concatenate([self.basis, unit[:, None]], 1), self.loadings)
