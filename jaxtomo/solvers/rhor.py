"""Diluted RρR on the states, alternating with projected-gradient ascent on the readout.

With ρ = T T† and G = R / shots − 1, the diluted step is T → (1 + εG) T, and ε = 1 is plain RρR.
Three additions make the alternation fast and safe:

- Alone, the two steps zig-zag along a ridge for thousands of rounds. So each round starts from a
  point extrapolated by Nesterov's momentum, which restarts when it overshoots.
- Both steps are multiplicative, so a value that falls to 1e-100 early on would never come back.
  A log barrier, too weak to matter at the tolerance, keeps it within reach.
- A round that lowers the objective is rejected, and ε shrinks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, dagger, diagonal, identity_like, inner
from jaxtomo.algebra.pytree import select
from jaxtomo.core.model import Evaluation, Point
from jaxtomo.core.problem import Problem, interior_start, largest_barrier
from jaxtomo.solvers import ceiling

MAX_ITERATIONS = 100_000
POLISH = 0.01
# A projection may set an entry to zero, from where a scaled step cannot leave. So this share of it always stays.
_KEPT = 0.05
# A fit whose readout has pushed against its ceiling for so many rounds has no maximum below it, and is given up.
_MOST_ROUNDS_AT_CEILING = 1000


class State(NamedTuple):
    point: Point
    evaluation: Evaluation
    multiplier: Array
    factor: Array  # T
    velocity: Point  # the last change of T and of the readout
    loss: Array
    streak: Array  # rounds since the momentum restarted
    rate: Array  # ε
    rounds_at_ceiling: Array


def init(problem: Problem, start: Point, warm: Array) -> State:
    point = interior_start(problem, start, 3.0)
    evaluation = problem.model.evaluate(problem.counts, point)
    zero = jnp.zeros((), problem.counts.dtype)
    still = jax.tree.map(jnp.zeros_like, point)
    return State(point, evaluation, zero, cholesky(point.states)[0], still, zero + jnp.inf, zero, zero + 0.5, zero)


def _unit(factor: Array) -> Array:
    return factor * (1 / jnp.sqrt(inner(factor, factor)))[:, None, None]


def step(problem: Problem, state: State) -> State:
    model = problem.model
    counts = problem.counts
    eps = jnp.finfo(counts.dtype).eps
    shots = jnp.maximum(model.measurement.shots_on_states(model.sampling.exposure(counts)[:, 0]), 1)[:, None, None]
    barrier = 0.3 * largest_barrier(problem, state.point.readout)

    def state_barrier(factor: Array) -> tuple[Array, Array]:
        """Σ ln det(ρ + δ), and its gradient times T. The shift δ keeps a step of ε = 1 stable."""
        shift = jnp.maximum(barrier / shots, 4 * eps)
        lower, inverse = cholesky(factor @ dagger(factor) + shift * identity_like(factor))
        return 2 * jnp.log(diagonal(lower)).sum(), dagger(inverse) @ (inverse @ factor)

    def climb(gradient: Array, factor: Array) -> Array:
        """(R − shots) T, with the barrier's part."""
        pushed = gradient @ factor + barrier * state_barrier(factor)[1]
        return pushed - inner(factor, pushed)[:, None, None] * factor

    momentum = state.streak / (state.streak + 3)
    ahead = _unit(state.factor + momentum * state.velocity.states)
    readout = jnp.maximum(state.point.readout + momentum * state.velocity.readout, 0.5 * state.point.readout)
    readout = ceiling.capped(model.readout, state.point.readout, readout)
    readout = model.readout.interior(readout, jnp.zeros_like(barrier))

    state_step = climb(model.evaluate(counts, Point(ahead @ dagger(ahead), readout)).gradient.states, ahead)
    factor = _unit(ahead + state.rate / shots * state_step)
    states = factor @ dagger(factor)

    def objective(parameters: Array) -> Array:
        half_deviance = model.sampling.half_deviance(counts, model.probabilities(Point(states, parameters))).sum()
        return barrier * ceiling.log_barrier(model.readout, parameters) - half_deviance

    slope = jax.grad(objective)(readout)
    between = model.evaluate(counts, Point(states, readout))
    direction = model.readout.direction(readout, slope, between.populations, model.information(counts, between))
    proposed = readout + state.rate * direction
    # The direction keeps all sums. Projecting a feasible point would only add rounding, which swamps a small entry.
    proposed = jnp.where((proposed > 0).all(), proposed, model.readout.project(proposed))
    readout_step = (1 - _KEPT) * (proposed - readout)
    point = Point(states, ceiling.capped(model.readout, readout, readout + readout_step))

    evaluation = model.evaluate(counts, point)
    loss = -objective(point.readout) - barrier * state_barrier(factor)[0]
    velocity = Point(factor - state.factor, point.readout - state.point.readout)
    uphill = 2 * inner(state_step, velocity.states).sum() + (slope * velocity.readout).sum()
    streak = jnp.where(uphill > 0, state.streak + 1, 0)
    rate = jnp.minimum(1.02 * state.rate, 1)
    moved = State(point, evaluation, state.multiplier, factor, velocity, loss, streak, rate, state.rounds_at_ceiling)
    stayed = state._replace(streak=jnp.zeros_like(streak), rate=state.rate * jnp.where(state.streak > 0, 0.9, 0.5))
    rounding = 8 * eps * (jnp.abs(evaluation.slope * evaluation.probabilities).sum() + jnp.abs(loss))
    return _watch_ceiling(problem, select(loss <= state.loss + rounding, moved, stayed))


def _watch_ceiling(problem: Problem, state: State) -> State:
    """Count the rounds at the ceiling. After too many, end the loop, which stops at a slope that is not finite."""
    limits = problem.model.readout.ceiling()
    if limits is None:
        return state
    pushing = (state.point.readout > 0.999 * limits) & (state.evaluation.gradient.readout > 0)
    rounds = jnp.where(pushing.any(), state.rounds_at_ceiling + 1, 0)
    slope = jnp.where(rounds < _MOST_ROUNDS_AT_CEILING, state.evaluation.slope, jnp.nan)
    return state._replace(evaluation=state.evaluation._replace(slope=slope), rounds_at_ceiling=rounds)
