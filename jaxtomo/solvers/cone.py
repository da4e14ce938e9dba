"""Primal-dual interior-point steps in the cone of positive matrices, in square-root form.

A state ρ = L L† and its dual Z are always expressed in the scaled variables in which ρ is the identity.
There the dual is C C† = L† Z L, a step is ρ → L (1 + ΔX) L†, and near the central path every matrix is
well conditioned, however close to pure ρ is. The search direction is that of Helmberg, Kojima and
Monteiro (HKM). The operators A_i that define the coordinates Tr(A_i ρ) are stored as L† A_i L C^(−†), and
orthonormalised after each step, so no Schur complement is ever ill conditioned. This orthonormal set is the "frame".

Arrays have a leading axis of states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import (
    cholesky,
    dagger,
    from_real,
    hermitian_part,
    identity_like,
    inner,
    lowest_eigenvalue_bound,
    to_real,
)
from jaxtomo.device import current


class Cone(NamedTuple):
    """A primal-dual iterate."""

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


class Stepped(NamedTuple):
    """An iterate whose frame is still in the variables before the step. After the last step it is never needed."""

    cone: Cone
    left: Array  # A matrix M goes to the new variables as left · M · right.
    right: Array


class Move(NamedTuple):
    """A search direction: ρ → L (1 + primal) L†, and C C† → C (1 + dual) C†."""

    primal: Array
    dual: Array


def held(factor: Array) -> Array:
    """A CPU would work it out again for each term of a product."""
    return lax.optimization_barrier(factor) if current().group else factor


def orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Rows O and a lower-triangular U with vectors = U O. Rows of zeros stay zero.

    One pass is accurate for a moderate condition number, and each further pass divides it by about 1/√eps.
    """
    vectors = held(vectors)
    gram = vectors @ jnp.swapaxes(vectors, -1, -2)
    # Shift the diagonal by the Gram matrix's rounding error, which grows with its size, to keep it positive definite.
    rounding = max(16, gram.shape[-1]) * jnp.finfo(gram.dtype).eps
    scale, inverse = cholesky(gram + jnp.where(gram > 0, rounding * gram, 1) * identity_like(gram))
    return inverse @ vectors, scale


def centred_cone(factor: Array, operators: Array, barrier: Array) -> Cone:
    """The iterate at ρ = L L† with Z = barrier · ρ⁻¹. ``operators`` are L† A_i L, (states, rank, d, d)."""
    root = jnp.sqrt(barrier)[..., None, None]
    identity = jnp.broadcast_to(identity_like(factor), factor.shape)
    frame, scale = orthonormalise(to_real(operators))
    return Cone(factor, identity * root, identity * (1 / root), frame, scale / root)


def aim(cone: Cone, barrier: Array, predicted: Move | None = None) -> Array:
    """The centring term barrier · C^(−†) of the Newton equations, with Mehrotra's correction for a predicted move."""
    pull = barrier[..., None, None] * cone.inverse
    return pull if predicted is None else pull - second_order(cone, predicted)


def second_order(cone: Cone, predicted: Move) -> Array:
    return predicted.primal @ (cone.dual @ predicted.dual)


def components(cone: Cone, matrices: Array) -> Array:
    """The components of the matrices along the frame, (states, rank)."""
    return jnp.einsum("six,sx->si", cone.frame, to_real(matrices))


def combine(cone: Cone, weights: Array) -> Array:
    """The linear combination of the frame's operators with these weights: the adjoint of ``components``."""
    return from_real(jnp.einsum("six,si->sx", cone.frame, weights))


def move(cone: Cone, pull: Array, new_dual: Array) -> Move:
    """The direction whose full step gives the dual L† Z L = new_dual · C†. ``pull`` comes from ``aim``."""
    dual_inverse = dagger(cone.inverse)  # C⁻¹
    primal = hermitian_part((pull - new_dual) @ dual_inverse)
    dual = hermitian_part(dual_inverse @ new_dual) - identity_like(dual_inverse)
    return Move(primal, dual)


def steepest_fall(direction: Move) -> Array:
    """1 / (the step length that reaches the boundary of the cone), for the primal and the dual: (2, states).

    It is negative if no step along the direction reaches the boundary.
    """
    return -lowest_eigenvalue_bound(jnp.stack(direction))


def stepped(cone: Cone, direction: Move, primal_step: Array, dual_step: Array) -> Stepped:
    steps = jnp.stack([primal_step * direction.primal, dual_step * direction.dual])
    roots, inverses = cholesky(identity_like(steps) + steps)
    left = dagger(roots[0])
    right = dagger(inverses[1])
    moved = cone._replace(
        factor=cone.factor @ roots[0], dual=left @ cone.dual @ roots[1], inverse=inverses[0] @ cone.inverse @ right
    )
    return Stepped(moved, left, right)


def with_basis(cone: Cone, basis: Array) -> Stepped:
    """The same iterate, with a frame that is still to be made from the operators ``basis``, (states, rank, d, d)."""
    states, rank = basis.shape[:2]
    scale = jnp.broadcast_to(jnp.eye(rank, dtype=cone.factor.real.dtype), (states, rank, rank))
    return Stepped(cone._replace(frame=to_real(basis), scale=scale), dagger(cone.factor), cone.factor @ cone.inverse)


def first_iterate(factor: Array, basis: Array, barrier: Array) -> Stepped:
    """At ρ = L L† with Z = barrier · ρ⁻¹."""
    root = jnp.sqrt(barrier)
    identity = jnp.broadcast_to(identity_like(factor), factor.shape)
    return with_basis(Cone(factor, identity * root, identity * (1 / root), basis, basis), basis)


def with_new_frame(iterate: Stepped) -> Cone:
    cone, left, right = iterate
    frame, scale = orthonormalise(to_real(transformed(left, from_real(cone.frame), right)))
    return cone._replace(frame=frame, scale=cone.scale @ held(scale))


def transformed(left: Array, operators: Array, right: Array) -> Array:
    """left · operator · right, for operators (states, rank, d, d)."""
    return left[:, None] @ (operators @ right[:, None])
