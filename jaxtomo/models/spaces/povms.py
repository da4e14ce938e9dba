"""A detector's effects as a state space.

A detector is a channel that measures and records, with the Choi matrix ⊕ Π_kᵀ. Only the blocks are held, as Π_k / d, so
``count`` is the number of outcomes and all traces add up to one.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, dagger, eigenvalues, hermitian_part, identity_like, is_positive
from jaxtomo.algebra.pytree import pytree
from jaxtomo.core.space import StateSpace


@pytree
class Povms(StateSpace):
    family: ClassVar[str] = "povm"
    has_derivatives: ClassVar[bool] = False
    estimators: ClassVar[tuple[str, ...]] = ("ml",)

    @property
    def equalities(self) -> int:
        """Those of Σ Π_k = 1, which tie the blocks together."""
        return self.dimension**2

    def centre(self, real_type: jnp.dtype) -> Array:
        return super().centre(real_type) / self.count

    def normalised(self, states: Array) -> Array:
        _, inverse = cholesky(self.dimension * states.sum(0))
        return inverse @ states @ dagger(inverse)

    def _reduced(self, states: Array, gradient: Array) -> Array:
        return gradient - self.dimension * hermitian_part((gradient @ states).sum(0))

    def gap(self, states: Array, gradient: Array) -> Array:
        """max_k λmax(G_k − Λ), with Λ the Hermitian part of Σ G_k Π_k: by duality, no POVM gains more than this."""
        return eigenvalues(self._reduced(states, gradient))[:, -1].max()

    def gap_is_below(self, states: Array, gradient: Array, tolerance: Array) -> Array:
        return is_positive(tolerance * identity_like(gradient) - self._reduced(states, gradient)).all()

    def estimator_obstacle(self, name: str) -> str | None:
        return super().estimator_obstacle(name) and "it estimates states, and here the detector is unknown"
