"""Bounds on an observable as a differentiable function of the counts and the model.

A bound is min Tr(O ρ) over the states with the fit's probabilities. Its derivative is the dual's: what the
multipliers make of the change in those constraints. At a rank-deficient fit the multipliers are infinite, so the
program is solved on the fit's support, where they are not, and the turning of that support is added.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import cholesky, dagger, identity_like, inner
from jaxtomo.core.checks import checked_counts, checked_operator
from jaxtomo.core.model import Model, Point
from jaxtomo.errors import InputError
from jaxtomo.estimators import implicit
from jaxtomo.estimators.implicit import as_coordinates, as_matrices
from jaxtomo.estimators.likelihood import fit

_MOST_STEPS = 400
_SHARPEST = 1e3  # a larger second derivative by an angle is a corner that only the barrier rounds off


class Bounds(NamedTuple):
    lower: Array
    upper: Array
    converged: Array


def bounds(model: Model, counts: ArrayLike, operator: ArrayLike, *, state: int = 0) -> Bounds:
    """The lowest and highest Tr(operator · ρ) among the states that fit as well as the best one.

    The function is pure, works under ``jit`` and ``vmap``, and has first derivatives in the counts, the model and
    the operator. For an identifiable observable both bounds are the estimate.

    Args:
        operator: Hermitian, (d, d).
        state: which of the unknown states it is measured on.
    """
    counts = checked_counts(model, counts)
    if model.space.family != "matrix" or not (model.space.has_derivatives and model.sampling.has_set_totals):
        raise InputError("`bounds` is for dense states with a set number of shots. Use `analyze` for this model.")
    implicit.require_differentiable(model, counts)
    return _bounds(model.without_faint(), counts, checked_operator(model, counts, operator, state), int(state))


@partial(jax.jit, static_argnames="state")
def _bounds(model: Model, counts: Array, operator: Array, state: int) -> Bounds:
    problem = implicit.tight_problem(*lax.stop_gradient((model, counts)))
    found = fit(model, counts, problem.tolerance, solver="newton")
    point = lax.stop_gradient(found.point)
    used = problem.counts.sum(-1, keepdims=True) > 0

    def seen(model: Model, readout: Array, change: Array) -> Array:
        """What a change of the state does to its trace and to the probabilities."""
        zero = jnp.zeros_like(point.states)
        changed = zero.at[state].set(change)
        with_it, without = (model.probabilities(Point(states, readout)) for states in (changed, zero))
        return jnp.append(used * (with_it - without), jnp.trace(change).real)

    with jax.default_matmul_precision("highest"):
        face = implicit.face_of(problem, point)
        values = face.chart.values[state]
        vectors = face.chart.vectors[state]
        free = ~face.held[state]
        block = (free[:, None] & free).ravel()
        units = as_matrices(jnp.diag(block.astype(values.dtype)).reshape(-1, *vectors.shape))
        rows = jax.vmap(lambda unit: seen(problem.model, point.readout, vectors @ unit @ dagger(vectors)))(units)
        # The extra columns make the held part count as seen, so that only directions on the support are left.
        directions, sizes, mixing = implicit.thin_svd(jnp.hstack([rows, jnp.diag(~block * 1.0)]))
        unseen = sizes < (1e-6 if implicit.is_double(counts) else 1e-3)
        flat = as_matrices((directions * unseen * block[:, None]).T.reshape(units.shape))
        centre = jnp.diag(jnp.where(free, values, 1)).astype(vectors.dtype)
        outside = (vectors * ~free) @ dagger(vectors)
        inverse = (vectors * jnp.where(free, 1 / values, 0)) @ dagger(vectors)

        def lowest(operator: Array) -> tuple[Array, Array]:
            fixed = lax.stop_gradient(operator)
            shift, measured, slack, converged = _descend(centre, flat, dagger(vectors) @ fixed @ vectors)
            shift = vectors @ shift @ dagger(vectors)
            along = (as_coordinates(measured).ravel() * block) @ directions * jnp.where(unseen, 0, 1 / sizes)
            multipliers = (along @ mixing)[: rows.shape[1]]
            extreme = point.states[state] + shift
            moved = found.states[state] - point.states[state]
            # ``moved`` is zero, and carries the fit's derivative. So does ``change``, for the bound's.
            turned = outside @ moved @ (inverse @ extreme + 0.5 * outside)
            turned += dagger(turned)
            guarded = model
            if model.adjustable_angles is not None:
                # Where many states attain the bound, an angle may favour some of them, and others by its other sign.
                def tilt(angles: Array) -> Array:
                    tilted = lax.stop_gradient(model).adjusted(angles=angles)
                    return jax.vmap(lambda one: multipliers @ seen(tilted, point.readout, one))(loose)

                loose = vectors @ slack @ dagger(vectors)
                second_derivative = (jax.jacfwd(tilt)(lax.stop_gradient(model.adjustable_angles)) ** 2).sum(0)
                corners = second_derivative > _SHARPEST * jnp.sqrt(inner(fixed, fixed))
                guarded = model.adjusted(angles=implicit.without_derivative(corners, model.adjustable_angles))
            constraints = seen(guarded.adjusted(), found.readout, shift)
            change = inner(fixed, turned) + multipliers @ (
                seen(problem.model, point.readout, moved - turned) - constraints + lax.stop_gradient(constraints)
            )
            return inner(operator, extreme) + change * jnp.where(converged, 1, jnp.nan), converged

        ends, converged = jax.vmap(lowest)(jnp.stack([operator, -operator]))
    return Bounds(ends[0], -ends[1], found.converged & converged.all())


def _whitening(columns: Array) -> Array:
    """W with Wᵀ W = (CᵀC)⁻¹, without squaring the condition number."""
    upper = jnp.linalg.qr(columns, mode="r")
    return solve_triangular(upper, identity_like(upper), trans=1)


def _descend(centre: Array, flat: Array, operator: Array) -> tuple[Array, Array, Array, Array]:
    """Minimise Tr(O (centre + Σ t · flat)) over positive matrices, by damped Newton steps along the central path.

    Returns Σ t · flat, O less the dual matrix, ``flat`` in units of the barrier's curvature, and whether it converged.
    """
    norm = jnp.sqrt(inner(operator, operator)) + jnp.finfo(flat.dtype).tiny ** 0.5
    last = norm * (1e-9 if implicit.is_double(norm) else 1e-5)
    slopes = inner(flat, operator)
    padding = jnp.diag(inner(flat, flat) < 0.5).astype(norm.dtype)

    def whitened(shift: Array) -> tuple[Array, Array, Array]:
        root = cholesky(centre + shift)[1]
        scaled = root @ flat @ dagger(root)
        columns = jnp.vstack([as_coordinates(scaled).reshape(len(flat), -1).T, padding])
        return root, scaled, implicit.unbatched(_whitening)(columns)

    def step(carry: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array, Array]:
        shift, _, barrier, _, steps = carry
        root, scaled, whitening = whitened(shift)
        half = whitening @ (inner(scaled, identity_like(root)) - slopes / barrier)
        move = half @ whitening
        length = jnp.linalg.norm(half)
        dual = barrier * dagger(root) @ (identity_like(root) - jnp.tensordot(move, scaled, 1)) @ root
        shift += jnp.tensordot(move, flat, 1) / (1 + length)
        done = (barrier <= last) & (length < (1e-3 if implicit.is_double(norm) else 0.1))
        return shift, dual, jnp.where(length < 0.5, jnp.maximum(0.1 * barrier, last), barrier), done, steps + 1

    first = (0 * centre, 0 * centre, 0.01 * norm, jnp.asarray(False), jnp.zeros((), jnp.int32))
    shift, dual, _, done, _ = lax.while_loop(lambda carry: ~carry[3] & (carry[4] < _MOST_STEPS), step, first)
    return shift, operator - dual, jnp.tensordot(whitened(shift)[2] / jnp.sqrt(last), flat, 1), done
