"""A quantity as a compiled program evaluates and bounds it, so that no state need leave the device."""

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import hermitian_part, identity_like, inner, trace
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.solvers.bounds import interior


@pytree
class Figure:
    """Tr(operator · ρ) + |Tr(coherence† · ρ)| of one of the states."""

    chosen: Leaf  # (states,): 1 for that state
    operator: Leaf
    coherence: Leaf  # zero, but for a GHZ state of any phase
    limits: Leaf  # of its range
    constraints: Leaf = None  # what is measured, if that leaves the value open
    shift: Leaf = 0.0  # how far below zero its bounds let an eigenvalue go

    def _state(self, states: Array) -> Array:
        return (self.chosen[:, None, None] * states).sum(0)

    def _operator_at(self, state: Array) -> Array:
        overlap = (self.coherence.conj() * state).sum()
        size = jnp.abs(overlap)
        phase = jnp.where(size > 0, overlap / jnp.where(size > 0, size, 1), 1)
        return self.operator + hermitian_part(phase * self.coherence)

    def placed(self, states: Array) -> Array:
        """As ``Quantity.placed``, for one set of states."""
        return self.chosen[:, None, None] * self._operator_at(self._state(states))

    def bounds(self, states: Array) -> Array:
        """As ``Quantity.bounds``, for one set of states."""
        state = self._state(states)
        operator = self._operator_at(state)
        value = inner(operator, state)
        if self.constraints is None:
            return jnp.stack([value, value])
        scale = jnp.abs(self.limits).max()
        total = 1 + self.shift * len(state)
        relaxed = (state + self.shift * identity_like(state)) / total
        found, converged = interior.bounds(self.constraints, relaxed, operator / scale)
        found = jnp.clip(scale * total * found - self.shift * trace(operator), *self.limits)
        return jnp.where(converged, jnp.stack([jnp.minimum(found[0], value), jnp.maximum(found[1], value)]), jnp.nan)
