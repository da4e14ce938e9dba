"""Fisher information about the states and the readout, and the variances that follow from it."""

import warnings
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import eigensystem, inner
from jaxtomo.algebra.vectors import operator_basis
from jaxtomo.core.checks import checked_counts, checked_operator
from jaxtomo.core.model import Model, Point
from jaxtomo.core.parametric import ParametricStates, as_vector
from jaxtomo.estimators import implicit
from jaxtomo.estimators.likelihood import fit
from jaxtomo.models.apparatus import ERRORS, AdjustableModel

# A state is near the boundary when an eigenvalue is fewer standard deviations than this from zero.
SAFE_MARGIN = 3.0
_RAREST = 1e-9  # An outcome that never happens would carry infinite information about its own probability.


class Fisher(NamedTuple):
    """The coordinates are Tr(basis[i] · ρ) for each unknown state in turn, and then the readout's parameters.

    For parametric states, their parameters take the place of the former.
    """

    information: Array
    basis: Array  # (d² − 1, d, d): traceless and orthonormal
    cramer_rao: Array  # the least standard deviation of an unbiased estimate; infinite if not identifiable
    delta: Array  # the fit's own standard deviation to first order, which allows for the boundary
    margin: Array  # how many standard deviations the state is from the boundary
    near_boundary: Array
    converged: Array


def state_coordinates(operators: Array) -> Array:
    """(..., d, d) to (..., d² − 1)."""
    return inner(jnp.asarray(operator_basis(operators.shape[-1])[1:], operators.dtype), operators[..., None, :, :])


def scores(model: Model, point: Point, shots: Array, extra: Array | None = None) -> Array:
    """S, (runs, bins, coordinates), with the information Σ Sᵀ S. ``extra`` is ∂p/∂ of further coordinates."""
    basis = jnp.asarray(operator_basis(model.space.dimension)[1:], point.states.dtype)

    def probabilities(states: Array, readout: Array) -> Array:
        moved = model.readout.interior(point.readout + readout.reshape(point.readout.shape), jnp.zeros((), shots.dtype))
        return model.probabilities(Point(point.states + jnp.tensordot(states, basis, 1), moved))

    origin = jnp.zeros((model.space.count, len(basis)), shots.dtype), jnp.zeros(point.readout.size, shots.dtype)
    on_states, on_readout = jax.jacfwd(probabilities, (0, 1))(*origin)
    parts = [on_states.reshape(*on_states.shape[:2], -1), on_readout, *([] if extra is None else [extra])]
    weights = jnp.sqrt(shots / jnp.maximum(model.probabilities(point), _RAREST))
    return jnp.concatenate(parts, -1) * weights[..., None]


def column_scales(rows: Array, states: int) -> Array:
    """Units for the coordinates. The first ``states`` share one, so that one that is not measured stays small."""
    norms = jnp.sqrt((rows**2).sum(0))
    common = norms[:states].max()
    return 1 / jnp.maximum(norms, 1e-3 * common).at[:states].set(common)


@partial(jax.jit, static_argnames="states")
def variances(scores: Array, gradients: Array, states: int) -> tuple[Array, Array]:
    """gᵀ F⁺ g for each row of ``gradients``, and whether the data determine that function of the coordinates."""
    rows = scores.reshape(-1, scores.shape[-1])
    scales = column_scales(rows, states)
    _, sizes, directions = implicit.thin_svd(rows * scales)
    cutoff, slack = (1e-9, 1e-6) if implicit.is_double(rows) else (3e-6, 1e-2)
    along = (gradients * scales) @ directions.T * (sizes > cutoff)
    rest = jnp.linalg.norm(gradients * scales - along @ directions, axis=-1)
    determined = rest <= slack * jnp.linalg.norm(gradients * scales, axis=-1)
    return ((along / jnp.maximum(sizes, cutoff)) ** 2).sum(-1), determined


def placed(operators: Array, state: int, size: int) -> Array:
    """The gradients (n, size) of the expectations of ``operators`` (n, d, d) in one of the states."""
    coordinates = state_coordinates(operators)
    return jnp.pad(coordinates, [(0, 0), (state * coordinates.shape[1], size - (state + 1) * coordinates.shape[1])])


def boundary_margin(scores: Array, states: Array, state: int) -> Array:
    """The smallest eigenvalue of a state in units of its standard deviation, as far as that is measured."""
    count, size, _ = states.shape
    values, vectors = implicit.unbatched(eigensystem)(states[state])
    projectors = vectors.T[:, :, None] * vectors.T[:, None].conj()
    spread, _ = variances(scores, placed(projectors, state, scores.shape[-1]), count * (size**2 - 1))
    return (jnp.maximum(values, 0) / jnp.sqrt(spread + 1e-30)).min()


def fisher(model: Model, counts: ArrayLike, operator: ArrayLike, *, state: int = 0) -> Fisher:
    """The Fisher information at the fit, and the errors of Tr(operator · ρ) with everything else as a nuisance.

    Near the boundary of the state space neither error describes the estimate. Then ``near_boundary`` is set, and
    outside ``jit`` and ``vmap`` there is a warning.

    Args:
        operator: Hermitian, (d, d).
        state: which of the unknown states it is measured on.
    """
    counts = checked_counts(model, counts)
    implicit.require_differentiable(model, counts)
    found = _fisher(model, counts, checked_operator(model, counts, operator, state), int(state))
    if not isinstance(found.margin, jax.core.Tracer) and found.near_boundary:
        warnings.warn(
            f"the state is {float(found.margin):.2g} standard deviations from the boundary of the state space, where "
            "the Cramér–Rao bound and the delta method mislead. Quote the interval from `analyze`.",
            stacklevel=3,  # The public name is a wrapper.
        )
    return found


def _by_parameters(model: Model, point: Point, slopes: Array) -> Array:
    """Derivatives along the last axis, by the parameters of a parametric space in place of the states' coordinates."""
    space = cast(ParametricStates, model.space)
    vector, restored = as_vector(point.parameters)
    jacobian = jax.jacfwd(lambda moved: state_coordinates(space.states(restored(moved))).ravel())(vector)
    return jnp.concatenate([slopes[..., : len(jacobian)] @ jacobian, slopes[..., len(jacobian) :]], -1)


@partial(jax.jit, static_argnames="state")
def _fisher(model: Model, counts: Array, operator: Array, state: int) -> Fisher:
    def value(counts: Array) -> tuple[Array, tuple]:
        found = fit(model, counts)
        return inner(operator, found.states[state]), (found.point, found.probabilities, found.converged)

    influence, (point, probabilities, converged) = jax.grad(value, has_aux=True)(counts)
    count = model.space.count
    size = model.space.dimension
    shots = model.sampling.exposure(counts)
    with jax.default_matmul_precision("highest"):
        rows = scores(model, point, shots)
        gradient = placed(operator[None], state, rows.shape[-1])
        coordinates = count * (size**2 - 1)
        if point.parameters is None:
            margin = boundary_margin(rows, point.states, state)
        else:
            rows, gradient = (_by_parameters(model, point, part) for part in (rows, gradient))
            coordinates = rows.shape[-1] - point.readout.size
        spread, determined = variances(rows, gradient, coordinates)
        information = jnp.einsum("rci,rcj->ij", rows, rows)
    # Where a run's total is set, a shift of all its bins' influence changes nothing.
    means = (probabilities * influence).sum(-1, keepdims=True) * (model.shape[1] > 1)
    delta = jnp.sqrt((shots * probabilities * (influence - means) ** 2).sum())
    if point.parameters is not None:  # At the edge of a family the estimate stops following the data.
        margin = jnp.where(delta < 0.5 * jnp.sqrt(spread[0]), 0, jnp.inf)
    return Fisher(
        information=information,
        basis=jnp.asarray(operator_basis(size)[1:], operator.dtype),
        cramer_rao=jnp.where(determined[0], jnp.sqrt(spread[0]), jnp.inf),
        delta=jnp.where(determined[0], delta, jnp.inf),
        margin=margin,
        near_boundary=margin < SAFE_MARGIN,
        converged=converged,
    )


@jax.jit
def error_slopes(model: AdjustableModel, point: Point) -> Array:
    """∂p/∂errors, (runs, bins, errors), with the states and the readout held."""
    zero = jnp.zeros(len(ERRORS), model.angles.dtype)
    return jax.jacfwd(lambda errors: model.with_errors(errors).probabilities(point))(zero)


@partial(jax.jit, static_argnames="free")
def unit_scores(model: AdjustableModel, point: Point, free: tuple[str, ...]) -> Array:
    """The scores of one shot of each run. The last coordinates are the ``free`` errors."""
    extra = error_slopes(model, point)[..., [ERRORS.index(name) for name in free]] if free else None
    return scores(model, point, jnp.ones((), model.angles.dtype), extra)
