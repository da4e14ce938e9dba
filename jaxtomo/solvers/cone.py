"""Primal-dual interior-point steps in the cone of positive matrices, in square-root form.

A state ρ = L L† and its dual Z are only ever seen from the frame in which ρ is the identity. There
the dual is C C† = L† Z L, a step is ρ → L (1 + ΔX) L†, and near the central path every matrix is
well conditioned, however close to pure ρ is. The search direction is the HKM one. The operators
A_i that define the coordinates Tr(A_i ρ) are carried along as L† A_i L C^(−†), and made
orthonormal again after each step, so no Schur complement is ever ill conditioned.

Arrays have a leading axis of states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import (
    cholesky,
    dagger,
    diagonal,
    from_real,
    hermitian_part,
    identity_like,
    inner,
    lowest_eigenvalue_bound,
    to_real,
)


class Cone(NamedTuple):
    factor: Array  # L
    dual: Array  # C
    inverse: Array  # C^(−†)
    frame: Array  # the orthonormal operators, (states, rank, 2 d²)
    scale: Array  # U, lower triangular: a step with components v along the frame changes the coordinates by U v

    @property
    def states(self) -> Array:
        return self.factor @ dagger(self.factor)

    @property
    def complementarity(self) -> Array:
        """Tr(Z ρ) for each state."""
        return inner(self.dual, self.dual)


class Move(NamedTuple):
    """A search direction: ρ → L (1 + primal) L†, and C C† → C (1 + dual) C†."""

    primal: Array
    dual: Array


def orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Rows O and a lower-triangular U with vectors = U O. Rows of zeros stay zero.

    One pass is accurate for a moderate condition number, and each further pass takes off a factor 1/√eps.
    """
    gram = vectors @ jnp.swapaxes(vectors, -1, -2)
    lengths = diagonal(gram)
    # The rounding errors of the Gram matrix grow with its size.
    shift = jnp.where(lengths > 0, max(16, gram.shape[-1]) * jnp.finfo(gram.dtype).eps * lengths, 1)
    scale, inverse = cholesky(gram + shift[..., None] * identity_like(gram))
    return inverse @ vectors, scale


def centred_cone(factor: Array, operators: Array, barrier: Array) -> Cone:
    """The cone at ρ = L L† with Z = barrier · ρ⁻¹. ``operators`` are L† A_i L, (states, rank, d, d)."""
    root = jnp.sqrt(barrier)[..., None, None]
    identity = jnp.broadcast_to(identity_like(factor), factor.shape)
    frame, scale = orthonormalise(to_real(operators))
    return Cone(factor, identity * root, identity * (1 / root), frame, scale / root)


def aim(cone: Cone, barrier: Array, predicted: Move | None = None) -> Array:
    """The pull towards the central path at ``barrier``, with Mehrotra's correction for a predicted move."""
    pull = barrier[..., None, None] * cone.inverse
    return pull if predicted is None else pull - predicted.primal @ (cone.dual @ predicted.dual)


def components(cone: Cone, matrices: Array) -> Array:
    return jnp.einsum("six,sx->si", cone.frame, to_real(matrices))


def combine(cone: Cone, weights: Array) -> Array:
    return from_real(jnp.einsum("six,si->sx", cone.frame, weights))


def move(cone: Cone, pull: Array, new_dual: Array) -> Move:
    """The direction that ends at the dual L† Z L = new_dual · C†."""
    back = dagger(cone.inverse)
    return Move(hermitian_part((pull - new_dual) @ back), hermitian_part(back @ new_dual) - identity_like(back))


def steepest_fall(direction: Move) -> Array:
    """For the primal and the dual, (2, states): one over the step that reaches the boundary, or less than 0."""
    return -lowest_eigenvalue_bound(jnp.stack(direction))


def advance(cone: Cone, direction: Move, primal_step: Array, dual_step: Array) -> tuple[Cone, Array, Array]:
    """The cone after a step, and the factors that carry a matrix M to its frame, as left · M · right."""
    steps = jnp.stack([primal_step * direction.primal, dual_step * direction.dual])
    roots, inverses = cholesky(identity_like(steps) + steps)
    left = dagger(roots[0])
    right = dagger(inverses[1])
    frame, scale = orthonormalise(to_real(transformed(left, from_real(cone.frame), right)))
    moved = Cone(
        factor=cone.factor @ roots[0],
        dual=left @ cone.dual @ roots[1],
        inverse=inverses[0] @ cone.inverse @ right,
        frame=frame,
        scale=cone.scale @ scale,
    )
    return moved, left, right


def transformed(left: Array, operators: Array, right: Array) -> Array:
    """left · operator · right, for operators (states, rank, d, d)."""
    return left[:, None] @ (operators @ right[:, None])
