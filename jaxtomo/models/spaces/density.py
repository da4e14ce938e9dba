"""Plain density matrices."""

from typing import ClassVar

from jax import Array

from jaxtomo.algebra.hermitian import identity_like, inner, is_positive
from jaxtomo.algebra.pytree import pytree
from jaxtomo.core.space import StateSpace


@pytree
class DensityMatrices(StateSpace):
    has_every_state: ClassVar[bool] = True
    is_separable: ClassVar[bool] = True

    def gap_is_below(self, states: Array, gradient: Array, tolerance: Array) -> Array:
        """By a Cholesky factorisation, with an equal share of the tolerance for each state."""
        level = inner(gradient, states) + tolerance / self.count
        return is_positive(level[:, None, None] * identity_like(gradient) - gradient).all()
