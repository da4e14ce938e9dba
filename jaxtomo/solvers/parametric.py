"""Newton's method for states that are a function of parameters, with any readout.

The readout has log barriers, and is eliminated from each step. The likelihood need not be concave in the parameters, so
a step uses the size of each curvature, and moves off a saddle. The certificate is local: what the quadratic model can
still gain. A constraint is kept by a few Newton steps across it after each trial.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.hermitian import eigensystem, identity_like, inner, is_positive
from jaxtomo.core.model import Model, Point
from jaxtomo.core.parametric import as_vector
from jaxtomo.core.problem import Problem, interior_start
from jaxtomo.core.readout import curvature_blocks
from jaxtomo.core.solver import Solver, SolverState, lagrangian
from jaxtomo.solvers import ceiling

# Parameters are measured in units of 1 + |first guess|.
_DAMPING = 1e-3  # keeps a parameter that the data do not see where it is
_LONGEST_STEP = 1.0
_SADDLE_RADIUS = 0.1  # how far the certificate follows a direction of negative curvature
_LENGTHS = np.append(0.4 ** np.arange(12), 0)
_CORRECTIONS = 4
_RETREATS = np.append(0.7 ** np.arange(20), 0)
_RETREAT_COST = 3.0  # in log-likelihood


class _Plan(NamedTuple):
    """The next step, and what the quadratic model expects of it."""

    move: Array  # of the parameters, in their units
    change: Array  # of the readout
    normal: Array  # the unit vector across the constraint
    barrier: Array
    gain: Array


class _Coordinates:
    """The parameters of a problem's state space as one vector."""

    def __init__(self, problem: Problem) -> None:
        self.space: Any = problem.model.space
        guess, self._restored = as_vector(self.space.start(problem.counts.dtype)[1])
        self.units = 1 + jnp.abs(guess)
        self.guess = guess / self.units

    def of(self, point: Point) -> Array:
        return as_vector(point.parameters)[0] / self.units

    def point(self, vector: Array, readout: Array) -> Point:
        parameters = self._restored(vector * self.units)
        return Point(self.space.states(parameters), readout, parameters)


def _half_deviance(problem: Problem, point: Point) -> Array:
    return problem.model.sampling.half_deviance(problem.counts, problem.model.probabilities(point)).sum()


def _excess(problem: Problem, point: Point) -> Array:
    """Of the constrained observable over its value."""
    assert problem.constraint is not None
    return inner(problem.constraint.operator, point.states).sum() - problem.constraint.value


def _planned(problem: Problem, point: Point, barrier: Array) -> SolverState:
    model = problem.model
    counts = problem.counts
    readout = point.readout
    coordinates = _Coordinates(problem)
    vector = coordinates.of(point)
    evaluation = model.evaluate(counts, point)

    def pulled_back(at: Array, matrices: Array) -> Array:
        return jax.grad(lambda moved: inner(matrices, coordinates.point(moved, readout).states).sum())(at)

    operator = jnp.zeros_like(point.states) if problem.constraint is None else problem.constraint.operator
    across = pulled_back(vector, operator)
    steepness = jnp.maximum(jnp.linalg.norm(across), 1e-30)
    normal = across / steepness
    multiplier = normal @ pulled_back(vector, evaluation.gradient.states) / steepness

    def forces(at: Array) -> tuple[Array, Array]:
        gradient = model.evaluate(counts, coordinates.point(at, readout)).gradient
        return pulled_back(at, gradient.states - multiplier * operator), gradient.readout

    (gradient, force), differential = jax.linearize(forces, vector)
    identity = jnp.eye(len(vector), dtype=vector.dtype)
    curvature, coupling = (-part for part in jax.vmap(differential)(identity))
    force += barrier * ceiling.barrier_slope(model.readout, readout)
    stiffness = barrier / readout**2 + barrier / ceiling.headroom(model.readout, readout) ** 2
    blocks = curvature_blocks(evaluation.populations, counts / evaluation.probabilities**2)
    respond = model.readout.response(readout, blocks, stiffness)
    readout_response = respond(coupling).reshape(len(vector), readout.size)
    curvature -= coupling.reshape(readout_response.shape) @ readout_response.T
    gradient -= readout_response @ force.ravel()

    along = identity - jnp.outer(normal, normal)
    values, directions = eigensystem(along @ curvature @ along + jnp.outer(normal, normal))
    slopes = along @ gradient @ directions
    amounts = slopes / (jnp.abs(values) + _DAMPING)
    saddle_gain = 0.5 * jnp.maximum(-values, 0) * _SADDLE_RADIUS**2
    # A redundant parameter has a curvature of either sign, as large as the slope that is left. That is no saddle.
    is_curved = (saddle_gain > 0.1 * problem.tolerance[0]) & (-values > 10 * jnp.linalg.norm(slopes))
    at_saddle = is_curved & (jnp.abs(amounts) < _SADDLE_RADIUS)
    move = directions @ jnp.where(at_saddle, jnp.where(slopes < 0, -1, 1) * _SADDLE_RADIUS, amounts)
    alone = respond(force[None])[0]
    gain = 0.5 * (slopes @ amounts + jnp.abs((force * alone).sum())) + saddle_gain.sum()
    change = alone - (move @ readout_response).reshape(readout.shape)
    return SolverState(point, evaluation, multiplier, _Plan(move, change, normal, barrier, gain))


def _on_constraint(problem: Problem, vector: Array, normal: Array, readout: Array) -> Array:
    def corrected(_: int, current: Array) -> Array:
        excess, slope = jax.jvp(
            lambda moved: _excess(problem, _Coordinates(problem).point(moved, readout)), (current,), (normal,)
        )
        return current - normal * jnp.clip(jnp.nan_to_num(excess / slope), -0.3 * _LONGEST_STEP, 0.3 * _LONGEST_STEP)

    return vector if problem.constraint is None else lax.fori_loop(0, _CORRECTIONS, corrected, vector)


@dataclass(frozen=True, kw_only=True)
class ParametricNewton(Solver):
    name: ClassVar[str] = "newton"
    families: ClassVar[tuple[str, ...]] = ("parametric",)
    handles_constraints: ClassVar[bool] = True
    is_second_order: ClassVar[bool] = True
    polish: ClassVar[float] = 1e-3

    def cost(self, model: Model) -> float:
        space: Any = model.space
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(space.guess))
        evaluation = model.measurement.cost + 4 * model.space.cost + 10 * math.prod(model.shape)
        return (4 * size + 2 * len(_LENGTHS)) * evaluation + 30.0 * size**3

    def init(self, problem: Problem, start: Point, warm: Array) -> SolverState:
        """A warm start retreats towards the first guess, as far as a little likelihood allows.

        Where an earlier fit ended at the edge of the family, the states no longer move with the parameters.
        """
        counts = problem.counts
        coordinates = _Coordinates(problem)
        vector = coordinates.of(start)
        readout = interior_start(problem, start, 1.0).readout
        retreats = vector + _RETREATS.astype(vector.dtype)[:, None] * (coordinates.guess - vector)
        losses = jax.vmap(lambda moved: _half_deviance(problem, coordinates.point(moved, readout)))(retreats)
        # The longest retreat that is affordable all the way, so that it crosses no ridge.
        affordable = jnp.cumsum(~(losses <= losses[-1] + _RETREAT_COST)[::-1])[::-1] == 0
        point = coordinates.point(jnp.where(warm, retreats[jnp.argmax(affordable)], vector), readout)
        zero = jnp.zeros((), counts.dtype)
        plan = _Plan(0 * vector, 0 * readout, 0 * vector, zero + 0.3, zero + jnp.inf)
        return SolverState(point, problem.model.evaluate(counts, point), zero, plan)

    def step(self, problem: Problem, state: SolverState) -> SolverState:
        model = problem.model
        plan: _Plan = state.memory
        readout = state.point.readout
        coordinates = _Coordinates(problem)
        vector = coordinates.of(state.point)
        falls = jnp.maximum(-plan.change / readout, plan.change / ceiling.headroom(model.readout, readout))
        longest = 1 / jnp.maximum(falls.max(initial=0.9) / 0.9, jnp.abs(plan.move).max() / _LONGEST_STEP)

        def trial(length: Array) -> tuple[Array, Array]:
            moved = _on_constraint(problem, vector + length * plan.move, plan.normal, readout)
            point = coordinates.point(moved, readout + length * plan.change)
            loss = _half_deviance(problem, point) - plan.barrier * ceiling.log_barrier(model.readout, point.readout)
            if problem.constraint is not None:  # Meeting the constraint comes first.
                loss += (10 * problem.counts.sum() + 2 * jnp.abs(state.multiplier)) * jnp.abs(_excess(problem, point))
            return jnp.where(jnp.isnan(loss), jnp.inf, loss), moved

        lengths = longest * _LENGTHS.astype(vector.dtype)
        losses, trials = jax.vmap(trial)(lengths)
        # Near the maximum rounding hides the gain, and then the longest step is the best.
        rounding = 4 * jnp.finfo(vector.dtype).eps * (jnp.abs(losses.min()) + jnp.sqrt(problem.counts.sum()))
        best = jnp.argmax(losses <= losses.min() + rounding)
        moved_readout = model.readout.interior(readout + lengths[best] * plan.change, jnp.zeros_like(longest))
        pairs = max(readout.size, 1)
        floor = 0.3 * problem.tolerance[1] / pairs
        barrier = jnp.where(plan.gain < plan.barrier * pairs, jnp.maximum(0.15 * plan.barrier, floor), plan.barrier)
        return _planned(problem, coordinates.point(trials[best], moved_readout), barrier)

    def gaps(self, problem: Problem, state: SolverState) -> tuple[Array, Array]:
        """Both count what the parameters and the readout can gain together."""
        plan: _Plan = state.memory
        states, readout, _ = state.point
        # A function that has left the density matrices gives no fit. Nor does a readout at its ceiling, where the
        # barrier balances any force.
        is_physical = is_positive(states + jnp.finfo(readout.dtype).eps ** 0.55 * identity_like(states)).all()
        is_below_ceiling = (ceiling.headroom(problem.model.readout, readout) > 1e-3 * readout).all()
        state_gap = jnp.where(is_physical, plan.gain + lagrangian(problem, state)[1], jnp.inf)
        return state_gap, jnp.where(is_below_ceiling, plan.gain + plan.barrier * readout.size, jnp.inf)

    def is_certified(self, problem: Problem, state: SolverState) -> Array:
        return (jnp.stack(self.gaps(problem, state)) <= problem.tolerance).all()
