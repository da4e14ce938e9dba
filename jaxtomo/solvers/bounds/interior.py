"""Bounds on an observable over all states that the measurements cannot tell from a given one, in JAX.

    minimise Tr(O ρ)  over  ρ ⪰ 0  with  Tr(A_i ρ) = Tr(A_i σ)

At a rank-deficient σ this set has no interior, so σ is mixed with a trace of the identity at the
level of rounding. The solver walks from there to the centre of the set, and then to both ends.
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
from jaxtomo.solvers import cone as cones

MAX_ITERATIONS = 100


class _State(NamedTuple):
    cone: cones.Cone
    objective: Array  # L† O L C^(−†), less a part along the frame, which is constant on the feasible set
    infeasible: Array  # the share that is left of the first dual residual
    iterations: Array


def accuracy(dtype: jnp.dtype) -> float:
    """The error of a bound, as a share of the observable's largest eigenvalue."""
    return 2e-6 if jnp.finfo(dtype).bits == 64 else 1e-3


def bounds(basis: Array, state: Array, operator: Array) -> tuple[Array, Array]:
    """The lowest and highest value, (2,), and whether both converged.

    ``basis`` (rank, d, d) spans the measured operators, and ``operator`` has norm at most one.
    """
    with jax.default_matmul_precision("highest"):
        eps = jnp.finfo(state.dtype).eps
        factor, _ = cholesky(state[None] + (450 if eps < 1e-10 else 8) * eps * identity_like(state))
        cone = _near_centre(factor, cones.transformed(dagger(factor), basis[None], factor))
        factor = cone.factor
        objective = _off_frame(cone, dagger(factor) @ operator @ factor)
        root = jnp.sqrt(jnp.maximum(jnp.sqrt(inner(objective, objective)), 0.1 * accuracy(eps.dtype)))[:, None, None]
        cone = cone._replace(dual=cone.dual * root, inverse=cone.inverse * (1 / root))

        # Both ends are solved side by side, along the cone's axis of states.
        cone = jax.tree.map(lambda part: jnp.concatenate([part, part]), cone)
        objective = jnp.concatenate([objective, -objective]) * (1 / root)
        first = _State(cone, objective, jnp.ones(2, eps.dtype), jnp.zeros((), jnp.int32))
        last = lax.while_loop(lambda s: _going(s) & (s.iterations < MAX_ITERATIONS), _step, first)
        values = inner(operator, last.cone.states) + jnp.array([-0.5, 0.5], eps.dtype) * last.cone.complementarity
    return values, ~_going(last) & jnp.isfinite(values).all()


def _near_centre(factor: Array, operators: Array) -> cones.Cone:
    """The cone at a feasible state near the analytic centre, reached by damped Newton steps on ln det ρ."""

    def at(factor: Array, operators: Array) -> tuple[cones.Cone, Array]:
        cone = cones.centred_cone(factor, operators, jnp.ones(1, factor.real.dtype))
        return cone, hermitian_part(_off_frame(cone, cone.dual))

    def purify(operators: Array, _: None) -> tuple[Array, None]:
        return hermitian_part(from_real(cones.orthonormalise(to_real(operators))[0])), None

    def step(carry: tuple[cones.Cone, Array, Array]) -> tuple[cones.Cone, Array, Array]:
        cone, ascent, steps = carry
        fall = jnp.maximum(-lowest_eigenvalue_bound(ascent), 0.01)[:, None, None]
        root, _ = cholesky(identity_like(ascent) + ascent * jnp.minimum(0.5 / fall, jnp.maximum(0.2 / fall, 1)))
        operators = cones.transformed(dagger(root), hermitian_part(from_real(cone.frame)), root)
        return *at(cone.factor @ root, operators), steps + 1

    # The operators are as ill conditioned as the state, so one pass does not make them orthonormal.
    operators, _ = lax.scan(purify, operators, length=2)
    first = (*at(factor, operators), jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda c: (inner(c[1], c[1])[0] > 0.6) & (c[2] < MAX_ITERATIONS), step, first)[0]


def _off_frame(cone: cones.Cone, matrices: Array) -> Array:
    return matrices - cones.combine(cone, cones.components(cone, matrices))


def _going(state: _State) -> Array:
    gap = state.cone.complementarity
    return ((gap > 2 * accuracy(gap.dtype)) | (state.infeasible > 0)).any()


def _step(state: _State) -> _State:
    cone = state.cone
    gap = cone.complementarity
    size = cone.factor.shape[-1]

    def direction(barrier: Array, predicted: cones.Move | None) -> cones.Move:
        pull = cones.aim(cone, barrier, predicted)
        return cones.move(cone, pull, pull - _off_frame(cone, pull - state.objective))

    predicted = direction(jnp.zeros_like(gap), None)
    reach = 1 / jnp.maximum(cones.steepest_fall(predicted).max(0), 1)
    target = jnp.maximum(gap * jnp.maximum((1 - reach) ** 2, 0.01), 0.5 * accuracy(gap.dtype)) / size
    trust = jnp.where(reach > 0.2, 1, reach)[:, None, None]
    move = direction(target, predicted._replace(primal=trust * predicted.primal))
    fraction = 0.9 + 0.09 * reach
    primal, dual = fraction / jnp.maximum(cones.steepest_fall(move), fraction)
    cone, left, right = cones.advance(cone, move, primal[:, None, None], dual[:, None, None])
    objective = _off_frame(cone, left @ state.objective @ right)
    return _State(cone, objective, jnp.where(dual < 1, state.infeasible * (1 - dual), 0), state.iterations + 1)
