"""Bounds on an observable over all states with the same outcome probabilities as a given state σ, in JAX.

    minimise Tr(O ρ)  over  ρ ⪰ 0  with  Tr(A_i ρ) = Tr(A_i σ)

At a rank-deficient σ this set has no interior, so a rounding-sized multiple of the identity is added
to σ. The solver moves from there to the analytic centre of the set, and then to the minimum and the maximum.
"""

from typing import NamedTuple

import jax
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
from jaxtomo.solvers import cone as cones

MAX_ITERATIONS = 100


class _State(NamedTuple):
    cone: cones.Cone
    objective: Array  # L† O L C^(−†), less a part along the frame, which is constant on the feasible set
    infeasible: Array  # the fraction of the initial dual residual that remains
    iterations: Array


class _Centring(NamedTuple):
    cone: cones.Cone
    ascent: Array  # the Newton direction of ln det ρ within the feasible set
    iterations: Array


def accuracy(dtype: jnp.dtype) -> float:
    """The error of a bound, as a fraction of the observable's largest eigenvalue."""
    return 2e-6 if jnp.finfo(dtype).bits == 64 else 1e-3


def bounds(basis: Array, state: Array, operator: Array) -> tuple[Array, Array]:
    """The lowest and highest value, (2,), and whether both converged.

    ``basis`` (rank, d, d) spans the measured operators, and ``operator`` has norm at most one.
    """
    with jax.default_matmul_precision("highest"):
        eps = jnp.finfo(state.dtype).eps
        mixing = (450 if eps < 1e-10 else 8) * eps  # 1e-13 in double precision, 1e-6 in single
        factor, _ = cholesky(state[None] + mixing * identity_like(state))
        cone = _near_centre(factor, cones.transformed(dagger(factor), basis[None], factor))
        factor = cone.factor
        objective = _off_frame(cone, dagger(factor) @ operator @ factor)
        # Start with a barrier parameter about as large as the objective.
        objective_norm = jnp.sqrt(inner(objective, objective))
        barrier = jnp.maximum(0.7 * objective_norm, 0.1 * accuracy(eps.dtype))
        root = jnp.sqrt(barrier)[:, None, None]
        cone = cone._replace(dual=cone.dual * root, inverse=cone.inverse * (1 / root))

        # Minimise O and −O together, as two entries on the cone's axis of states.
        cone = jax.tree.map(lambda part: jnp.concatenate([part, part]), cone)
        objective = jnp.concatenate([objective, -objective]) * (1 / root)
        first = _State(cone, objective, jnp.ones(2, eps.dtype), jnp.zeros((), jnp.int32))
        last = lax.while_loop(lambda s: _unconverged(s) & (s.iterations < MAX_ITERATIONS), _step, first)
        # Each extreme lies between the primal and the dual value. Take the midpoint.
        values = inner(operator, last.cone.states) + jnp.array([-0.5, 0.5], eps.dtype) * last.cone.complementarity
    return values, ~_unconverged(last) & jnp.isfinite(values).all()


def _near_centre(factor: Array, operators: Array) -> cones.Cone:
    """The cone at a feasible state near the analytic centre, reached by damped Newton steps on ln det ρ."""

    def cone_and_ascent(factor: Array, operators: Array) -> tuple[cones.Cone, Array]:
        cone = cones.centred_cone(factor, operators, jnp.ones(1, factor.real.dtype))
        return cone, hermitian_part(_off_frame(cone, cone.dual))

    def orthonormalise(operators: Array, _: None) -> tuple[Array, None]:
        rows = cones.orthonormalise(to_real(operators))[0]
        return hermitian_part(from_real(rows)), None

    def far_from_centre(state: _Centring) -> Array:
        squared_decrement = inner(state.ascent, state.ascent)[0]
        return (squared_decrement > 0.6) & (state.iterations < MAX_ITERATIONS)

    def step(state: _Centring) -> _Centring:
        # A step of length 1 / fall would reach the boundary. Take the full Newton step, kept within 20 to 50 % of that.
        fall = jnp.maximum(-lowest_eigenvalue_bound(state.ascent), 0.01)[:, None, None]
        identity = identity_like(state.ascent)
        length = jnp.minimum(0.5 / fall, jnp.maximum(0.2 / fall, 1))
        root, _ = cholesky(identity + state.ascent * length)
        operators = cones.transformed(dagger(root), hermitian_part(from_real(state.cone.frame)), root)
        cone, ascent = cone_and_ascent(state.cone.factor @ root, operators)
        return _Centring(cone, ascent, state.iterations + 1)

    # The operators are as ill conditioned as the state, so one pass does not make them orthonormal.
    operators, _ = lax.scan(orthonormalise, operators, length=2, unroll=current().unrolls)
    cone, ascent = cone_and_ascent(factor, operators)
    first = _Centring(cone, ascent, jnp.zeros((), jnp.int32))
    return lax.while_loop(far_from_centre, step, first).cone


def _off_frame(cone: cones.Cone, matrices: Array) -> Array:
    """The part of the matrices that is orthogonal to the measured operators."""
    return matrices - cones.combine(cone, cones.components(cone, matrices))


def _unconverged(state: _State) -> Array:
    gap = state.cone.complementarity
    return ((gap > 2 * accuracy(gap.dtype)) | (state.infeasible > 0)).any()


def _step(state: _State) -> _State:
    """One step of Mehrotra's predictor-corrector method."""
    cone = state.cone
    gap = cone.complementarity
    size = cone.factor.shape[-1]

    def direction(barrier: Array, predicted: cones.Move | None) -> cones.Move:
        pull = cones.aim(cone, barrier, predicted)
        new_dual = pull - _off_frame(cone, pull - state.objective)
        return cones.move(cone, pull, new_dual)

    # Predictor: aim at a zero gap, and find the longest step, up to 1, that stays in the cone.
    predicted = direction(jnp.zeros_like(gap), None)
    predicted_step = 1 / jnp.maximum(cones.steepest_fall(predicted).max(0), 1)

    # Corrector: the longer that step, the smaller the barrier. After a short one, damp the second-order correction.
    centring = jnp.maximum(0.6 * (1 - predicted_step) ** 2, 0.03)
    barrier = jnp.maximum(gap * centring, 1.5 * accuracy(gap.dtype)) / size
    damping = jnp.where(predicted_step > 0.05, 1, predicted_step)[:, None, None]
    move = direction(barrier, predicted._replace(primal=damping * predicted.primal))

    # Take the full step, or 95 to 99.85 % of the way to the boundary if that is shorter.
    fraction = 0.95 + 0.0485 * predicted_step
    primal_step, dual_step = fraction / jnp.maximum(cones.steepest_fall(move), fraction)
    iterate = cones.stepped(cone, move, primal_step[:, None, None], dual_step[:, None, None])
    infeasible = jnp.where(dual_step < 1, state.infeasible * (1 - dual_step), 0)
    moved = _State(iterate.cone, state.objective, infeasible, state.iterations + 1)

    def reframed(stale: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, frame, objective = stale
        cone = cones.with_new_frame(iterate._replace(cone=iterate.cone._replace(frame=frame)))
        return jnp.asarray(False), cone.frame, _off_frame(cone, iterate.left @ objective @ iterate.right)

    # The new frame is half the work, and the last step needs none. A loop of at most one turn skips it in a batch too.
    stale = _unconverged(moved), cone.frame, state.objective
    _, frame, objective = lax.while_loop(lambda each: each[0], reframed, stale)
    return moved._replace(cone=moved.cone._replace(frame=frame), objective=objective)
