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
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, eigensystem, identity_like, lapack_cholesky, one_at_a_time
from jaxtomo.algebra.pytree import select
from jaxtomo.core.checks import checked_count
from jaxtomo.core.model import Evaluation, Model, Point
from jaxtomo.core.problem import Problem, interior_start, is_constrained, largest_barrier, starts_near, with_tangent
from jaxtomo.core.readout import Readout
from jaxtomo.core.sampling import positive
from jaxtomo.core.solver import Solver
from jaxtomo.solvers import ceiling
from jaxtomo.solvers.constraint import along_constraint, feasible, upper_projector
from jaxtomo.solvers.retracted import Retracted
from jaxtomo.solvers.scaling import factor_scaling

_ROUNDS = 12  # of L-BFGS in a step, between two looks at the curvature and the certificate
_SETTLING = 6  # steps of the readout alone
_CURVATURE_CUTOFF = 0.999
_MEMORY_ENTRIES = 16e6  # L-BFGS keeps fewer pairs where they would hold more numbers than this.


class _Walk(NamedTuple):
    place: Array  # T and the roots, as one real vector
    loss: Array
    slope: Array
    moves: Array  # (memory, size), the oldest overwritten first
    changes: Array  # of the slope, over those moves
    products: Array  # of each move with each change that is as new or newer
    turn: Array
    length: Array  # of the next trial, as a share of the quasi-Newton step


class _Scaling(NamedTuple):
    """Roughly the inverse of the loss's curvature."""

    apply: Callable[[Array], Array]
    squared_norm: Callable[[Array], Array]  # v · apply(v), at half the cost


class State(NamedTuple):
    point: Point
    evaluation: Evaluation
    multiplier: Array
    walk: _Walk
    above: Array | None  # the projector on where the constraint's operator is above its value
    tangent: Readout | None  # as from ``Readout.tangent``


def _packed(problem: Problem) -> Problem:
    """The same problem with spin blocks packed. Other states stay as they are."""
    model = problem.model.packed_form()
    constraint = problem.constraint
    if constraint is not None:
        constraint = constraint._replace(operator=model.space.pack(constraint.operator))
    return problem._replace(model=model, constraint=constraint)


def _converted(state: State, convert: Callable[[Array], Array]) -> State:
    """With the states and their gradient packed or unpacked."""
    gradient = state.evaluation.gradient
    return state._replace(
        point=state.point._replace(states=convert(state.point.states)),
        evaluation=state.evaluation._replace(gradient=gradient._replace(states=convert(gradient.states))),
    )


def _pack(factor: Array, roots: Array) -> Array:
    return jnp.concatenate([factor.real.ravel(), factor.imag.ravel(), roots.ravel()])


def _unpack(problem: Problem, vector: Array, like: Point) -> tuple[Array, Array]:
    shape = (*like.states.shape[:-1], min(problem.model.space.width, like.states.shape[-1]))
    size = math.prod(shape)
    factor = lax.complex(vector[:size], vector[size : 2 * size]).reshape(shape)
    return factor, vector[2 * size :].reshape(like.readout.shape)


def _placed(problem: Problem, above: Array | None, like: Point, place: Array) -> tuple[Array, Array]:
    """T and the readout's parameters, both feasible."""
    factor, roots = _unpack(problem, place, like)
    parameters = ceiling.from_roots(problem.model.readout, roots)
    # Free fits may share the program of constrained ones, and are spared their matrix products.
    branches = (partial(feasible, problem, projector) for projector in (above, None))
    factor = feasible(problem, None, factor) if above is None else lax.cond(is_constrained(problem), *branches, factor)
    return factor, problem.model.readout.interior(parameters, jnp.zeros((), roots.dtype))


def _barrier_weight(problem: Problem, readout: Array) -> Array:
    return 0.3 * largest_barrier(problem, readout)


def _walks_on_tangent(problem: Problem, state: State) -> bool:
    """Whether the trials of a step take the readout to first order. Weak references let it move too far for that."""
    return state.tangent is not None and problem.damped is None


def _forces(
    problem: Problem, tangent: Readout | None, factor: Array, readout: Array
) -> tuple[Point, Evaluation, Array, Array, Array]:
    """The point, the model there, the weak log barriers, and the gradients of L plus barriers in T* and the readout."""
    point = Point(factor @ dagger(factor), readout)
    evaluation = with_tangent(problem, tangent).model.evaluate(problem.counts, point)
    weight = _barrier_weight(problem, readout)
    # T† T and T T† have the same determinant. For a square T, the second is at hand and saves a further product.
    is_square = factor.shape[-1] == factor.shape[-2]
    gram = point.states if is_square else dagger(factor) @ factor
    identity = identity_like(gram)
    shift = jnp.maximum(weight / (1 + problem.counts.sum()), 4 * jnp.finfo(weight.dtype).eps)
    padding = identity - problem.model.space.restricted(identity)
    lower, root = one_at_a_time(lapack_cholesky, gram + shift * identity + padding)
    logarithms = 2 * jnp.log(jnp.diagonal(lower, 0, -2, -1).real).sum()
    logarithms += ceiling.log_barrier(problem.model.readout, readout)
    if is_square:
        on_factor = (evaluation.gradient.states + weight * (dagger(root) @ root)) @ factor
    else:
        on_factor = evaluation.gradient.states @ factor + weight * (factor @ dagger(root)) @ root
    on_readout = evaluation.gradient.readout + weight * ceiling.barrier_slope(problem.model.readout, readout)
    return point, evaluation, weight * logarithms, on_factor, on_readout


def _loss(problem: Problem, state: State, place: Array) -> tuple[Array, Array]:
    """L(frequencies) − L, less the barriers, and its gradient."""
    placed, pull_back = jax.vjp(lambda moved: _placed(problem, state.above, state.point, moved), place)
    _, evaluation, barrier, on_factor, on_readout = _forces(
        problem, state.tangent if _walks_on_tangent(problem, state) else None, *placed
    )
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
    if problem.model.readout.needs_settling:
        readout = _settled(problem, factor @ dagger(factor), readout)
    tangent = problem.model.readout.tangent(readout)
    point, evaluation, _, on_factor, _ = _forces(problem, tangent, factor, readout)
    state = State(point, evaluation, along_constraint(problem, factor, on_factor)[1], walk, above, tangent)
    return _converted(state, problem.model.space.unpack)


def _first_factor(problem: Problem, states: Array) -> Array:
    """The square root. A narrow factor has the leading eigenvectors, and a random share of the others."""
    values, vectors = eigensystem(states)
    columns = vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]
    width = problem.model.space.width
    if width >= states.shape[-1]:
        return problem.model.space.restricted(columns @ dagger(vectors))
    shares = jax.random.normal(jax.random.key(0), (states.shape[-1] - width, width), states.dtype) / width**0.5
    return columns[..., -width:] + columns[..., :-width] @ shares


def _scaling(problem: Problem, state: State) -> _Scaling:
    model = problem.model
    counts = problem.counts
    point = state.point
    evaluation = state.evaluation
    factor, roots = _unpack(problem, state.walk.place, point)
    gradient = evaluation.gradient.states
    if problem.constraint is not None:
        gradient = gradient - state.multiplier * problem.constraint.operator
    nearby = with_tangent(problem, state.tangent)
    on_states = factor_scaling(nearby, point, evaluation, gradient, factor, jax.random.key(state.walk.turn))

    barrier = _barrier_weight(problem, point.readout)
    _, per_root = jax.jvp(partial(ceiling.from_roots, model.readout), (roots,), (jnp.ones_like(roots),))  # dθ/dr
    slope = _unpack(problem, state.walk.slope, point)[1] / per_root
    centred = jnp.abs(slope) + barrier / point.readout + barrier / ceiling.headroom(model.readout, point.readout)
    centred = ceiling.stiffened(model.readout, point.readout, centred)
    respond = nearby.model.readout.scaling(
        point.readout, centred, evaluation.populations, model.information(counts, evaluation)
    )

    def on_readout(on_roots: Array) -> Array:
        return respond((on_roots / per_root)[None])[0] / per_root

    def apply(vector: Array) -> Array:
        on_factor, on_roots = _unpack(problem, vector, point)
        return _pack(model.space.restricted(on_states.apply(on_factor)), on_readout(on_roots))

    def squared_norm(vector: Array) -> Array:
        on_factor, on_roots = _unpack(problem, vector, point)
        return on_states.squared_norm(on_factor) + (on_roots * on_readout(on_roots)).sum()

    return _Scaling(apply, squared_norm)


def _direction(walk: _Walk, scaling: _Scaling) -> Array:
    """The L-BFGS direction in compact form, which reads the history a few times in all and not once a pair."""
    memory = len(walk.moves)
    slots = jnp.arange(memory)
    curvatures = jnp.diagonal(walk.products)
    # In the order from the oldest pair to the newest, the products are a triangular matrix.
    by_age = (slots + walk.turn) % memory
    upper = (walk.products + jnp.diag(jnp.where(curvatures > 0, 0, 1)))[by_age[:, None], by_age]

    def solved(vector: Array, transposed: bool) -> Array:
        found = lax.linalg.triangular_solve(upper, vector[by_age, None], left_side=True, transpose_a=transposed)
        return found[(slots - walk.turn) % memory, 0]

    first = solved(walk.moves @ walk.slope, False)
    newest = (walk.turn - 1) % memory
    scaled = scaling.apply(walk.slope - first @ walk.changes)
    scaled *= jnp.where(curvatures[newest] > 0, curvatures[newest] / scaling.squared_norm(walk.changes[newest]), 1)
    return -scaled - solved(curvatures * first - walk.changes @ scaled, True) @ walk.moves


def _trial(problem: Problem, state: State, scaling: _Scaling, walk: _Walk) -> _Walk:
    """One trial step. It is kept if it lowers the loss, and it sets the length of the next."""
    move = walk.length * _direction(walk, scaling)
    loss, slope = _loss(problem, state, walk.place + move)
    slope_before = move @ walk.slope
    slope_after = move @ slope
    # Near the end the loss is too flat to resolve, and its slope tells a good step from one too long.
    noise = jnp.abs(walk.loss) + jnp.sqrt(problem.counts.sum() * problem.counts.size)
    rounding = 100 * jnp.finfo(loss.dtype).eps * noise
    is_level = (loss <= walk.loss + rounding) & (slope_after <= -0.9 * slope_before)
    accepted = (loss < walk.loss - rounding) | is_level | ~jnp.isfinite(walk.loss)
    positive_curvature = (slope_before < 0) & (slope_after > _CURVATURE_CUTOFF * slope_before)
    store_pair = accepted & positive_curvature
    slot = walk.turn % len(walk.moves)
    longer = jnp.where(store_pair | (slope_before == 0), jnp.minimum(4 * walk.length, 1), 3 * walk.length)
    parabola_minimum = jnp.nan_to_num(-0.5 * slope_before / (loss - walk.loss - slope_before))
    shorter = walk.length * jnp.clip(parabola_minimum, 0.1, 0.5)
    # The barrier lets XLA write the new pair in place, where it would copy the whole history.
    pair = select(store_pair, (move, slope - walk.slope), (walk.moves[slot], walk.changes[slot]))
    stored_move, change = lax.optimization_barrier(pair)
    moves = walk.moves.at[slot].set(stored_move)
    return _Walk(
        *select(accepted, (walk.place + move, loss, slope), (walk.place, walk.loss, walk.slope)),
        moves=moves,
        changes=walk.changes.at[slot].set(change),
        products=walk.products.at[:, slot].set(moves @ change),
        turn=walk.turn + store_pair,
        length=jnp.where(accepted, longer, shorter),
    )


@dataclass(frozen=True, kw_only=True)
class LBFGS(Solver):
    """Preconditioned L-BFGS on a factor of each state. It needs only gradients, so it suits large states.

        ρ = T T† / Tr(T T†),    Q = r² / Σ r²

    Args:
        max_iterations: the most steps. Each is a dozen trials between two looks at the certificate.
        memory: the most pairs of a move and a change of slope that it keeps.

    >>> import jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]])
    >>> bool(jt.fit(model, [[70, 30]], solver=jt.LBFGS(memory=8)).converged)
    True
    """

    name: ClassVar[str] = "gradient"
    handles_constraints: ClassVar[bool] = True
    suits_lanes: ClassVar[bool] = False

    max_iterations: int = 2000
    memory: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_count("memory", self.memory)

    def suited_to(self, model: Model) -> Solver:
        has_more_equalities = model.space.equalities > 1 and model.space.family == "matrix"
        return Retracted(inner=self, max_iterations=self.max_iterations) if has_more_equalities else self

    def init(self, problem: Problem, start: Point, warm: Array) -> State:
        problem = _packed(problem)
        # A constrained fit starts from a fit of the same data, whose parameters at zero mostly stay there.
        barrier, mixing = select(starts_near(problem, warm) & is_constrained(problem), (0.3, 0.1), (3.0, 0.3))
        point = interior_start(problem, start._replace(states=problem.model.space.pack(start.states)), barrier, mixing)
        above = upper_projector(problem)
        factor = feasible(problem, above, _first_factor(problem, point.states))
        place = _pack(factor, ceiling.to_roots(problem.model.readout, point.readout))
        memory = min(self.memory, max(int(_MEMORY_ENTRIES / len(place)), 4))
        history = jnp.zeros((memory, len(place)), place.dtype)
        one = jnp.ones((), place.dtype)
        walk = _Walk(
            place=place,
            loss=one * jnp.inf,  # This makes the first trial, of length zero, the start itself.
            slope=jnp.zeros_like(place),
            moves=history,
            changes=history,
            products=jnp.zeros((memory, memory), place.dtype),
            turn=jnp.zeros((), jnp.int32),
            length=one,
        )
        return _observed(problem, above, point, walk)

    def step(self, problem: Problem, state: State) -> State:
        problem = _packed(problem)
        state = _converted(state, problem.model.space.pack)
        scaling = _scaling(problem, state)
        walk = state.walk
        if _walks_on_tangent(problem, state):  # The loss is a new one, so the first trial only looks at it.
            walk = walk._replace(loss=jnp.full_like(walk.loss, jnp.inf), slope=jnp.zeros_like(walk.slope))
        walk, _ = lax.scan(lambda last, _: (_trial(problem, state, scaling, last), None), walk, length=_ROUNDS)
        return _observed(problem, state.above, state.point, walk)

    def gaps(self, problem: Problem, state: State) -> tuple[Array, Array]:
        return super().gaps(with_tangent(problem, state.tangent), state)

    def is_certified(self, problem: Problem, state: State) -> Array:
        return super().is_certified(with_tangent(problem, state.tangent), state)
