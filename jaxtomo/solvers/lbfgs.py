"""A quasi-Newton method for large states, which needs only the likelihood's gradient.

It runs L-BFGS on a factor T of each state, ρ = T T†, and on the square roots of the readout's
parameters. Their curvatures span many decades, which is why plain L-BFGS is slow to certify, so
``scaling`` divides them out. As in ``rhor``, a weak log barrier keeps small eigenvalues within
reach. A constraint is met exactly, by rescaling two parts of T.

T has fewer columns than rows where few enough numbers are measured. The certificate still covers every state.
Spin blocks are packed into a stack of small matrices, an axis between the first and the last two.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, eigensystem, identity_like, inner, lapack_cholesky, one_at_a_time
from jaxtomo.algebra.pytree import select
from jaxtomo.core.model import Evaluation, Point
from jaxtomo.core.problem import Problem, interior_start, largest_barrier
from jaxtomo.core.sampling import positive
from jaxtomo.models.measurements.multipoles import MultipoleMeasurement
from jaxtomo.models.readouts.product import ProductReadout
from jaxtomo.models.spaces.blocks import SpinBlocks, pack, unpack
from jaxtomo.solvers import ceiling
from jaxtomo.solvers.scaling import factor_scaling, total

MAX_ITERATIONS = 2000
POLISH = 0.01
_ROUNDS = 12  # of L-BFGS in a step, between two looks at the curvature and the certificate
_SETTLING = 6
_MEMORY = 20
_MEMORY_ENTRIES = 16e6  # the most pairs that L-BFGS keeps, and fewer where they would be larger than this


class _Walk(NamedTuple):
    place: Array  # T and the roots, as one real vector
    loss: Array
    slope: Array
    moves: Array  # (memory, size), the oldest overwritten first
    changes: Array  # of the slope, over those moves
    products: Array  # of each move with each change that is as new or newer
    turn: Array
    length: Array  # of the next trial, as a share of the quasi-Newton step


class State(NamedTuple):
    point: Point
    evaluation: Evaluation
    multiplier: Array
    walk: _Walk
    above: Array | None  # the projector on where the constraint's operator is above its value


def _packed(problem: Problem, point: Point) -> tuple[Problem, Point]:
    """The same problem and point with spin blocks packed. Other states stay as they are."""
    model = problem.model
    space = problem.model.space
    constraint = problem.constraint
    if not (isinstance(space, SpinBlocks) and isinstance(model.measurement, MultipoleMeasurement)):
        return problem, point
    model = replace(model, space=replace(space, packed=True), measurement=replace(model.measurement, packed=True))
    constraint = constraint and constraint._replace(operator=pack(constraint.operator, space.ions))
    return problem._replace(model=model, constraint=constraint), point._replace(states=pack(point.states, space.ions))


def _unpacked(problem: Problem, state: State) -> State:
    space = problem.model.space
    point = state.point
    evaluation = state.evaluation
    if not (isinstance(space, SpinBlocks) and space.packed):
        return state
    point, gradient = (part._replace(states=unpack(part.states, space.ions)) for part in (point, evaluation.gradient))
    return state._replace(point=point, evaluation=evaluation._replace(gradient=gradient))


def _pack(factor: Array, roots: Array) -> Array:
    return jnp.concatenate([factor.real.ravel(), factor.imag.ravel(), roots.ravel()])


def _unpack(problem: Problem, vector: Array, like: Point) -> tuple[Array, Array]:
    shape = (*like.states.shape[:-1], min(problem.model.space.width, like.states.shape[-1]))
    size = math.prod(shape)
    factor = lax.complex(vector[:size], vector[size : 2 * size]).reshape(shape)
    return factor, vector[2 * size :].reshape(like.readout.shape)


def _feasible(problem: Problem, above: Array | None, factor: Array) -> Array:
    """T of norm one, with Tr(O T T†) = value."""
    if problem.constraint is not None and above is not None:
        operator, value = problem.constraint
        high = above @ factor
        excess = operator @ factor - value * factor
        over = total(high, excess)
        under = -total(factor - high, excess)
        constrained = total(operator, operator) > 0
        ratio = (jnp.where(constrained, under, 1) / jnp.where(constrained, over, 1)) ** 0.25
        factor = ratio * high + (factor - high) * (1 / ratio)
    return factor * lax.rsqrt(total(factor, factor))


def _placed(problem: Problem, above: Array | None, like: Point, place: Array) -> tuple[Array, Array]:
    """T and the readout's parameters, both feasible."""
    factor, roots = _unpack(problem, place, like)
    parameters = ceiling.from_roots(problem.model.readout, roots)
    return _feasible(problem, above, factor), problem.model.readout.interior(parameters, jnp.zeros((), roots.dtype))


def _barrier_weight(problem: Problem, readout: Array) -> Array:
    return 0.3 * largest_barrier(problem, readout)


def _forces(problem: Problem, factor: Array, readout: Array) -> tuple[Point, Evaluation, Array, Array, Array]:
    """The point, the model there, the weak log barriers, and the gradients of L plus barriers in T* and the readout."""
    point = Point(factor @ dagger(factor), readout)
    evaluation = problem.model.evaluate(problem.counts, point)
    weight = _barrier_weight(problem, readout)
    gram = dagger(factor) @ factor
    identity = identity_like(gram)
    shift = jnp.maximum(weight / (1 + problem.counts.sum()), 4 * jnp.finfo(weight.dtype).eps)
    padding = identity - problem.model.space.restricted(identity)
    lower, root = one_at_a_time(lapack_cholesky, gram + shift * identity + padding)
    logarithms = 2 * jnp.log(jnp.diagonal(lower, 0, -2, -1).real).sum()
    logarithms += ceiling.log_barrier(problem.model.readout, readout)
    on_factor = evaluation.gradient.states @ factor + weight * (factor @ dagger(root)) @ root
    on_readout = evaluation.gradient.readout + weight * ceiling.barrier_slope(problem.model.readout, readout)
    return point, evaluation, weight * logarithms, on_factor, on_readout


def _loss(problem: Problem, above: Array | None, like: Point, place: Array) -> tuple[Array, Array]:
    """L(frequencies) − L, less the barriers, and its gradient."""
    placed, pull_back = jax.vjp(lambda moved: _placed(problem, above, like, moved), place)
    _, evaluation, barrier, on_factor, on_readout = _forces(problem, *placed)
    loss = problem.model.sampling.half_deviance(problem.counts, evaluation.probabilities).sum() - barrier
    return loss, -pull_back((2 * on_factor.conj(), on_readout))[0]


def _settled(problem: Problem, states: Array, parameters: Array) -> Array:
    """After a few EM steps. The gap of a transition matrix feels errors that are far too small for the loss to show."""
    model = problem.model
    counts = problem.counts
    populations = problem.model.measurement.apply(states)
    weight = _barrier_weight(problem, parameters)

    def improved(_: int, current: Array) -> Array:
        probabilities, pull_back = jax.vjp(lambda each: model.readout.apply(each, populations), current)
        gradient = pull_back(model.sampling.slope(counts, probabilities))[0] + weight / current
        information = model.sampling.exposure(counts) / positive(probabilities)
        moved = current + model.readout.direction(current, gradient, populations, information)
        return model.readout.interior(jnp.maximum(moved, 0.1 * current), jnp.zeros((), current.dtype))

    return lax.fori_loop(0, _SETTLING, improved, parameters)


def _observed(problem: Problem, above: Array | None, like: Point, walk: _Walk) -> State:
    factor, readout = _placed(problem, above, like, walk.place)
    if isinstance(problem.model.readout, ProductReadout):
        readout = _settled(problem, factor @ dagger(factor), readout)
    point, evaluation, _, on_factor, _ = _forces(problem, factor, readout)
    multiplier = jnp.zeros_like(walk.loss)
    if problem.constraint is not None:
        # At the maximum (G − multiplier · O) T is a multiple of T, where G includes the barrier's gradient.
        operator, value = problem.constraint
        excess = operator @ factor - value * (total(operator, operator) > 0) * factor
        multiplier = inner(on_factor, excess).sum() / jnp.maximum(inner(excess, excess).sum(), 1e-30)
    return State(point, evaluation, multiplier, walk, above)


def _first_factor(problem: Problem, states: Array) -> Array:
    """The square root. A narrow factor has the leading eigenvectors, and a random share of the others."""
    values, vectors = eigensystem(states)
    columns = vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]
    width = problem.model.space.width
    if width >= states.shape[-1]:
        return problem.model.space.restricted(columns @ dagger(vectors))
    shares = jax.random.normal(jax.random.key(0), (states.shape[-1] - width, width), states.dtype) / width**0.5
    return columns[..., -width:] + columns[..., :-width] @ shares


def init(problem: Problem, start: Point, warm: Array) -> State:
    problem, start = _packed(problem, start)
    point = interior_start(problem, start, 3.0)
    above = None
    factor = _first_factor(problem, point.states)
    if problem.constraint is not None:
        values, vectors = eigensystem(problem.constraint.operator)
        above = problem.model.space.restricted(
            (vectors * (values > problem.constraint.value)[..., None, :]) @ dagger(vectors)
        )
    place = _pack(_feasible(problem, above, factor), ceiling.to_roots(problem.model.readout, point.readout))
    memory = min(_MEMORY, max(int(_MEMORY_ENTRIES / len(place)), 4))
    history = jnp.zeros((memory, len(place)), place.dtype)
    one = jnp.ones((), place.dtype)
    # An infinite loss makes the first trial, of length zero, the start itself.
    products = jnp.zeros((memory, memory), place.dtype)
    turn = jnp.zeros((), jnp.int32)
    walk = _Walk(place, one * jnp.inf, jnp.zeros_like(place), history, history, products, turn, one)
    return _unpacked(problem, _observed(problem, above, point, walk))


def _scaling(problem: Problem, state: State) -> Callable[[Array], Array]:
    """A map that is roughly the inverse of the loss's curvature."""
    model = problem.model
    counts = problem.counts
    point = state.point
    evaluation = state.evaluation
    factor, roots = _unpack(problem, state.walk.place, point)
    gradient = evaluation.gradient.states
    if problem.constraint is not None:
        gradient = gradient - state.multiplier * problem.constraint.operator
    on_states = factor_scaling(problem, point, evaluation, gradient, factor, jax.random.key(state.walk.turn))

    barrier = _barrier_weight(problem, point.readout)
    _, per_root = jax.jvp(partial(ceiling.from_roots, model.readout), (roots,), (jnp.ones_like(roots),))  # dθ/dr
    slope = _unpack(problem, state.walk.slope, point)[1] / per_root
    centred = jnp.abs(slope) + barrier / point.readout + barrier / ceiling.headroom(model.readout, point.readout)
    centred = ceiling.stiffened(model.readout, point.readout, centred)
    respond = model.readout.scaling(
        point.readout, centred, evaluation.populations, model.information(counts, evaluation)
    )

    def apply(vector: Array) -> Array:
        on_factor, on_roots = _unpack(problem, vector, point)
        return _pack(on_states(on_factor), respond((on_roots / per_root)[None])[0] / per_root)

    return apply


def _direction(walk: _Walk, scaling: Callable[[Array], Array]) -> Array:
    """The L-BFGS direction in compact form, which reads the history a few times in all and not once a pair."""
    memory = len(walk.moves)
    age = (walk.turn - 1 - jnp.arange(memory)) % memory
    curvatures = jnp.diagonal(walk.products)
    upper = jnp.where(age[:, None] >= age, walk.products, 0) + jnp.diag(jnp.where(curvatures > 0, 0, 1))
    first = jnp.linalg.solve(upper, walk.moves @ walk.slope)
    newest = (walk.turn - 1) % memory
    change = walk.changes[newest]
    scaled, bent = jax.vmap(scaling)(jnp.stack([walk.slope - first @ walk.changes, change]))
    scaled *= jnp.where(curvatures[newest] > 0, curvatures[newest] / (change @ bent), 1)
    return -scaled - jnp.linalg.solve(upper.T, curvatures * first - walk.changes @ scaled) @ walk.moves


def step(problem: Problem, state: State) -> State:
    gradient = _packed(problem, state.evaluation.gradient)[1]
    problem, point = _packed(problem, state.point)
    state = state._replace(point=point, evaluation=state.evaluation._replace(gradient=gradient))
    scaling = _scaling(problem, state)

    def round_(walk: _Walk, _: None) -> tuple[_Walk, None]:
        move = walk.length * _direction(walk, scaling)
        loss, slope = _loss(problem, state.above, state.point, walk.place + move)
        before = move @ walk.slope
        after = move @ slope
        # Near the end the loss is too flat to resolve, and its slope tells a good step from one too long.
        rounding = (
            100
            * jnp.finfo(loss.dtype).eps
            * (jnp.abs(walk.loss) + jnp.sqrt(problem.counts.sum() * problem.counts.size))
        )
        better = (loss < walk.loss - rounding) | ((loss <= walk.loss + rounding) & (after <= -0.9 * before))
        better |= ~jnp.isfinite(walk.loss)
        learns = better & (before < 0) & (after > 0.999 * before)
        slot = walk.turn % len(walk.moves)
        longer = jnp.where(learns | (before == 0), jnp.minimum(4 * walk.length, 1), 3 * walk.length)
        shorter = walk.length * jnp.clip(jnp.nan_to_num(-0.5 * before / (loss - walk.loss - before)), 0.1, 0.5)
        moves = walk.moves.at[slot].set(jnp.where(learns, move, walk.moves[slot]))
        change = jnp.where(learns, slope - walk.slope, walk.changes[slot])
        return _Walk(
            *select(better, (walk.place + move, loss, slope), (walk.place, walk.loss, walk.slope)),
            moves=moves,
            changes=walk.changes.at[slot].set(change),
            products=walk.products.at[:, slot].set(moves @ change),
            turn=walk.turn + learns,
            length=jnp.where(better, longer, shorter),
        ), None

    walk, _ = lax.scan(round_, state.walk, length=_ROUNDS)
    return _unpacked(problem, _observed(problem, state.above, state.point, walk))
