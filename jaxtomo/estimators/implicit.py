"""How a maximum of the likelihood moves with the counts and the model, from its optimality conditions.

A tight Newton fit ends just inside the cone: each eigenvalue of a state, and each readout parameter, is either
clearly positive or held near zero by a clearly positive dual. Around it, take relative coordinates,
ρ = L (1 + X) L† and q (1 + u), in which both kinds have a moderate curvature. The conditions are linearised
there, with the duals of the positive eigenvalues set to zero, so no barrier is left in the result.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, eigensystem, hermitian_part, identity_like
from jaxtomo.core.model import Model, Point
from jaxtomo.core.parametric import ParametricStates, as_vector
from jaxtomo.core.problem import Problem, largest_barrier, resolution
from jaxtomo.core.sampling import positive
from jaxtomo.device import current
from jaxtomo.errors import InputError
from jaxtomo.models.apparatus import AdjustableModel
from jaxtomo.solvers.newton import Newton

MOST_PARAMETERS = 5000
# The dual's share of a coordinate's stiffness is one where it holds it, zero where it is free, and a half at a kink.
_KINK = (1e-3, 0.995)


def is_double(array: Array) -> bool:
    return jnp.finfo(array.dtype).bits == 64


def unbatched(routine: Callable[..., Any]) -> Callable[..., Any]:
    """A LAPACK routine that a user's ``vmap`` runs in a loop on a CPU, for the reason given at ``one_at_a_time``."""
    return jax.custom_batching.sequential_vmap(routine) if current().is_cpu else routine


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    return unbatched(lambda whole: tuple(jnp.linalg.svd(whole, full_matrices=False)))(matrix)


def require_differentiable(model: Model, counts: Array) -> None:
    if not model.space.has_derivatives:
        raise InputError(
            "derivatives are for fits of dense density matrices, and not of spin blocks, channels or detectors."
        )
    start = jax.eval_shape(model.start, counts)
    unknowns = start.states if start.parameters is None else start.parameters
    size = sum(leaf.size for leaf in jax.tree.leaves((unknowns, start.readout)))
    if not model.sampling.is_poissonian:
        raise InputError("derivatives of a fit need Newton's method, and so multinomial or Poissonian counts.")
    if Newton().suited_to(model).cost(model) == math.inf or size > MOST_PARAMETERS:
        raise InputError(
            f"this model, with {size:,} parameters, is too large for derivatives of its fit, which need Newton's "
            "method. Use fewer qubits or unknown states."
        )


def tight_problem(model: Model, counts: Array) -> Problem:
    """With the smallest tolerance that Newton's method reaches reliably."""
    smallest = jnp.maximum(100 * resolution(counts), 1e-10) if is_double(counts) else resolution(counts)
    return Problem(model, counts, jnp.full(2, smallest, counts.dtype))


def as_matrices(coordinates: Array) -> Array:
    """Real (..., d, d) to Hermitian, keeping inner products."""
    return hermitian_part(lax.complex(coordinates, coordinates))


def as_coordinates(matrices: Array) -> Array:
    return matrices.real + matrices.imag


class Chart(NamedTuple):
    """Relative coordinates around a fit: X of each state, flattened, and then u.

    Parametric states have no X. The changes of their parameters come last.
    """

    values: Array  # the eigenvalues, (states, d)
    vectors: Array
    readout: Array
    parameters: Any

    @classmethod
    def around(cls, point: Point) -> "Chart":
        if point.parameters is not None:
            return cls(point.states[:0, 0].real, point.states[:0], point.readout, point.parameters)
        values, vectors = unbatched(eigensystem)(point.states)
        return cls(jnp.maximum(values, 8 * jnp.finfo(values.dtype).eps), vectors, point.readout, None)

    @property
    def origin(self) -> Array:
        return self.padded(jnp.zeros(self.vectors.size + self.readout.size, self.values.dtype), 0)

    def padded(self, vector: Array, value: float) -> Array:
        """With this value for the states' parameters."""
        if self.parameters is None:
            return vector
        return jnp.pad(vector, (0, as_vector(self.parameters)[0].size), constant_values=value)

    @property
    def factor(self) -> Array:
        return self.vectors * jnp.sqrt(self.values)[:, None]

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self.vectors.size].reshape(self.vectors.shape), vector[self.vectors.size :][: self.readout.size]

    def loose(self, model: Model, vector: Array) -> Point:
        """The point before it is normalised."""
        relative, shares = self.split(vector)
        readout = self.readout * (1 + shares.reshape(self.readout.shape))
        if self.parameters is None:
            return Point(
                self.factor @ (identity_like(self.vectors) + as_matrices(relative)) @ dagger(self.factor), readout
            )
        origin, restored = as_vector(self.parameters)
        parameters = restored(origin + (1 + jnp.abs(origin)) * vector[self.readout.size :])
        return Point(cast(ParametricStates, model.space).states(parameters), readout, parameters)

    def point(self, model: Model, vector: Array) -> Point:
        states, readout, parameters = self.loose(model, vector)
        readout = model.readout.interior(readout, jnp.zeros((), vector.dtype))
        return Point(model.space.normalised(states), readout, parameters)

    def diagonal(self, vector: Array) -> Array:
        """The entries that belong to eigenvalues and to readout parameters."""
        relative, shares = self.split(vector)
        return jnp.concatenate([jnp.diagonal(relative, 0, 1, 2).ravel(), shares])


class Face(NamedTuple):
    """Which eigenvalues of a fit are zero in the limit."""

    chart: Chart
    curvature: Array  # the Gauss-Newton diagonal
    held: Array  # (states, d)
    doubtful: Array  # for each eigenvalue and readout parameter: whether it may be only just at the boundary


def face_of(problem: Problem, point: Point) -> Face:
    """For a ``point`` that solves the tight ``problem``."""
    model = problem.model
    counts = problem.counts
    chart = Chart.around(point)
    probabilities, push = jax.linearize(lambda vector: model.probabilities(chart.loose(model, vector)), chart.origin)
    terms = counts * (jax.vmap(push)(jnp.diag(chart.origin + 1)) / positive(probabilities)) ** 2
    curvature = terms.sum((1, 2))
    barrier = 0.3 * largest_barrier(problem, point.readout)
    ratio = chart.diagonal(curvature) / barrier
    # Expected counts can be as small as the barrier. The fit follows those smoothly, however near zero.
    seen = chart.diagonal(jnp.where(counts > 1e5 * barrier, terms, 0).sum((1, 2))) / barrier
    small = ratio < (1e4 if is_double(counts) else 10)
    doubtful = small & (ratio > 1e-3) & (seen > 0.5 * ratio) & is_double(counts)
    return Face(chart, curvature, small[: chart.values.size].reshape(chart.values.shape), doubtful)


def _force(chart: Chart, vector: Array, model: Model, counts: Array) -> Array:
    """∂L/∂coordinates."""
    probabilities, pull = jax.vjp(lambda coordinates: model.probabilities(chart.point(model, coordinates)), vector)
    return pull(model.sampling.slope(counts, probabilities))[0]


def _compliance(problem: Problem, face: Face) -> tuple[Array, Array, Array]:
    """The map from forces to steps, the directions in which the maximum is flat, and whether it moves smoothly.

    Of the steps that fit equally well it takes the shortest, which is how the centre of the flat part moves.
    """
    chart = face.chart
    counts = problem.counts
    identity = jnp.diag(face.chart.origin + 1)
    force, hessian = jax.linearize(lambda vector: _force(chart, vector, problem.model, counts), chart.origin)
    on_states, on_readout = chart.split(force)
    duals = jnp.where(face.held[:, :, None] & face.held[:, None], -as_matrices(on_states), 0)

    def holding(vector: Array) -> Array:
        """Turning a state's support towards a held direction costs twice: the cone is curved there."""
        relative, shares = chart.split(vector)
        turned = hermitian_part(duals @ as_matrices(relative) * jnp.where(face.held, 1, 2)[:, None])
        return chart.padded(jnp.concatenate([as_coordinates(turned).ravel(), jnp.maximum(-on_readout, 0) * shares]), 0)

    held = jax.vmap(holding)(identity)
    products = (chart.values[:, :, None] * chart.values[:, None]).ravel()
    least = jnp.concatenate([0.01 * counts.sum() * products, 1e-6 * problem.tolerance[0] + 0 * on_readout])
    scale = lax.rsqrt(face.curvature + jnp.abs(jnp.diag(held)) + chart.padded(least, 1))
    values, vectors = unbatched(eigensystem)(scale[:, None] * (held - jax.vmap(hessian)(identity)) * scale)
    cutoff = 1e-10 if is_double(counts) else 2e-5
    if chart.parameters is not None:  # A redundant parameter is only as flat as the fit is stationary.
        cutoff = max(cutoff, 1e-7)
    flat = values < cutoff
    steps = scale[:, None] * vectors

    # Only the free part of the states is re-centred. Rounding in the rest would be magnified by its small scale.
    free = jnp.concatenate([(~face.held[:, :, None] & ~face.held[:, None]).ravel(), 0 * on_readout > 0])
    free = chart.padded(free, True)
    level = steps * flat
    seen = level * free[:, None] * jnp.sqrt(counts.sum())
    shares = unbatched(jnp.linalg.solve)(seen.T @ seen + 100 * cutoff * identity, seen.T @ (steps * free[:, None]))
    steps -= jnp.sqrt(counts.sum()) * level @ shares
    compliance = (steps * jnp.where(flat, 0, 1 / values)) @ steps.T
    share = chart.diagonal(jnp.diag(compliance) * jnp.diag(held))
    kink = (face.doubtful & (share > _KINK[0]) & (share < _KINK[1])).any()
    return compliance, level, ~kink & (values[0] > -1e3 * cutoff)


def _poisoned(undefined: Array, tangent: Array) -> Array:
    """The identity, but NaN where a derivative is undefined and is asked for, in forward and in reverse mode."""
    return lax.custom_linear_solve(
        lambda vector: vector,
        tangent,
        lambda _, vector: jnp.where(undefined & (vector != 0), jnp.nan, vector),
        symmetric=True,
    )


@jax.custom_jvp
def without_derivative(undefined: Array, values: Array) -> Array:
    """``values``, with NaN as the derivative by the entries that are ``undefined``."""
    return jnp.where(undefined, values, values)  # Under ``vmap`` it must be batched whenever its tangent is.


without_derivative.defjvp(lambda primals, tangents: (without_derivative(*primals), _poisoned(primals[0], tangents[1])))


def tangent_map(problem: Problem, point: Point, reached: Array) -> Callable[[Model, Array], Point]:
    """The linear map from tangents of the model and the counts to that of the fit. It gives NaN where none exists."""
    model = problem.model
    counts = problem.counts
    face = face_of(problem, point)
    chart = face.chart
    compliance, level, smooth = _compliance(problem, face)
    compliance *= jnp.where(reached & smooth, 1, jnp.nan)

    def force(model: Model, counts: Array) -> Array:
        return _force(chart, chart.origin, model.adjusted(), counts)

    def tangent(model_tangent: Model, counts_tangent: Array) -> Point:
        if model.adjustable_angles is not None:
            # An angle that makes a flat direction visible sends the fit to one end of it or the other, by its sign.
            tilt = jax.jacfwd(lambda angles: force(model.adjusted(angles=angles), counts) @ level)(
                model.adjustable_angles
            )
            jumps = jnp.abs(tilt).max(0) > (1e-4 if is_double(counts) else 0.03)
            adjustable = cast(AdjustableModel, model_tangent)
            model_tangent = replace(adjustable, angles=_poisoned(jumps, adjustable.angles))
        step = compliance @ jax.jvp(force, (model, counts), (model_tangent, counts_tangent))[1]
        return jax.jvp(lambda vector: chart.point(model, vector), (chart.origin,), (step,))[1]

    return tangent


@jax.custom_jvp
def first_order_only(tree: tuple[Model, Array]) -> tuple[Model, Array]:
    """The identity. Differentiating it again would unroll the solver, and give a wrong number."""
    return tree


@first_order_only.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise InputError("a fit has first derivatives only. For second ones, take differences of its gradient.")
