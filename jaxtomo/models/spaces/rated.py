"""Density matrices that are fitted together with a rate each. See ``designs/rates.py``."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import eigenvalues, identity_like, inner, is_positive
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.space import StateSpace


@pytree
class RatedStates(StateSpace):
    """States whose gap allows for a change of the rate with them, so that the two gaps add up to a joint bound."""

    has_every_state: ClassVar[bool] = True

    total: Leaf  # G, the sum of each state's effects
    whitening: Leaf  # G^(−1/2), on its support
    condition: Leaf  # (states,): at least the ratio of G's extreme eigenvalues, on its support

    @property
    def barrier_gap(self) -> Leaf:
        """The most that the gap can be at the maximum of L + ln det ρ. The correction magnifies the plain gap."""
        return self.dimension * self.condition.sum()

    def _excesses(self, states: Array, gradient: Array) -> Array:
        """(2, states, d, d): the gradient less its mean in the state, in the plain and in the G-corrected problem."""
        plain = gradient - inner(gradient, states)[:, None, None] * identity_like(gradient)
        corrected = self.whitening @ plain @ self.whitening * inner(self.total, states)[:, None, None]
        return jnp.stack([plain, corrected])

    def gap(self, states: Array, gradient: Array) -> Array:
        """The gap in the G-corrected problem, whose states are √G ρ √G / Tr(G ρ), or the plain one if larger."""
        return eigenvalues(self._excesses(states, gradient))[..., -1].max(0).sum()

    def gap_is_below(self, states: Array, gradient: Array, tolerance: Array) -> Array:
        return is_positive(tolerance / self.count * identity_like(gradient) - self._excesses(states, gradient)).all()
