"""Diluted RρR on the states, alternating with projected-gradient ascent on the readout.

With ρ = T T† and G = R / shots − 1, the diluted step is T → (1 + εG) T, and ε = 1 is plain RρR.
Three additions make the alternation fast and safe:

- Alone, the two steps zig-zag along a ridge for thousands of rounds. So each round starts from a
  point extrapolated by Nesterov's momentum, which restarts when it overshoots.
- Both steps are multiplicative, so a value that falls to 1e-100 early on would never come back.
  A log barrier, too weak to matter at the tolerance, keeps it within reach.
- A round that lowers the objective is rejected, and ε shrinks.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, dagger, diagonal, identity_like, inner
from jaxtomo.algebra.pytree import select
from jaxtomo.core.model import Evaluation, Model, Point
from jaxtomo.core.problem import Problem, interior_start, largest_barrier
from jaxtomo.core.solver import Solver
from jaxtomo.solvers import ceiling
from jaxtomo.solvers.constraint import along_constraint, feasible, upper_projector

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
    above: Array | None  # as from ``upper_projector``


@dataclass(frozen=True, kw_only=True)
class RhoR(Solver):
    """Diluted RρR on the states, alternating with projected-gradient ascent on the readout by autodiff.

        ρ → (1 + εR) ρ (1 + εR) / trace,    R = Σ counts / p · Π / shots

    With a constraint, R has a multiple of its operator taken off. ``rhor_step`` and ``readout_step`` are single steps.

    Args:
        max_iterations: the most rounds of both steps.
        momentum: whether each round starts from Nesterov's extrapolation. Without it fits take far more rounds.

    >>> import jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]])
    >>> round(float(jt.fit(model, [[70, 30]], solver=jt.RhoR()).states[0, 0, 0].real), 3)
    0.7
    """

    name: ClassVar[str] = "rhor"
    handles_constraints: ClassVar[bool] = True

    max_iterations: int = 100_000
    momentum: bool = True

    def obstacle(self, model: Model, constrained: bool = False) -> str | None:
        if model.space.equalities > 1:
            return "RρR is for states, and keeps no equality but the trace"
        return super().obstacle(model, constrained)

    def init(self, problem: Problem, start: Point, warm: Array) -> State:
        point = interior_start(problem, start, 3.0)
        factor, _ = cholesky(point.states)
        above = upper_projector(problem)
        if above is not None:
            factor = feasible(problem, above, factor)
            point = point._replace(states=factor @ dagger(factor))
        zero = jnp.zeros((), problem.counts.dtype)
        return State(
            point=point,
            evaluation=problem.model.evaluate(problem.counts, point),
            multiplier=zero,
            factor=factor,
            velocity=jax.tree.map(jnp.zeros_like, point),
            loss=zero + jnp.inf,
            streak=zero,
            rate=zero + 0.5,
            rounds_at_ceiling=zero,
            above=above,
        )

    def step(self, problem: Problem, state: State) -> State:
        model = problem.model
        counts = problem.counts
        eps = jnp.finfo(counts.dtype).eps
        shots = model.shots_on_states(counts)[:, None, None]
        barrier = 0.3 * largest_barrier(problem, state.point.readout)

        def state_barrier(factor: Array) -> tuple[Array, Array]:
            """Σ ln det(ρ + δ), and its gradient times T. The shift δ keeps a step of ε = 1 stable."""
            shift = jnp.maximum(barrier / shots, 4 * eps)
            lower, inverse = cholesky(factor @ dagger(factor) + shift * identity_like(factor))
            return 2 * jnp.log(diagonal(lower)).sum(), dagger(inverse) @ (inverse @ factor)

        def climb(gradient: Array, factor: Array) -> tuple[Array, Array]:
            """(R − shots) T with the barrier's part, along the constraint, and the constraint's multiplier."""
            force = gradient @ factor + barrier * state_barrier(factor)[1]
            return along_constraint(problem, factor, force - inner(factor, force)[:, None, None] * factor)

        momentum = self.momentum * state.streak / (state.streak + 3)
        ahead = feasible(problem, state.above, state.factor + momentum * state.velocity.states)
        readout = jnp.maximum(state.point.readout + momentum * state.velocity.readout, 0.5 * state.point.readout)
        readout = ceiling.capped(model.readout, state.point.readout, readout)
        readout = model.readout.interior(readout, jnp.zeros_like(barrier))

        state_step, _ = climb(model.evaluate(counts, Point(ahead @ dagger(ahead), readout)).gradient.states, ahead)
        factor = feasible(problem, state.above, ahead + state.rate / shots * state_step)
        states = factor @ dagger(factor)

        def objective(parameters: Array) -> Array:
            half_deviance = model.sampling.half_deviance(counts, model.probabilities(Point(states, parameters))).sum()
            return barrier * ceiling.log_barrier(model.readout, parameters) - half_deviance

        slope = jax.grad(objective)(readout)
        point = Point(states, readout_ascent(model, counts, Point(states, readout), slope, state.rate))
        evaluation = model.evaluate(counts, point)
        loss = -objective(point.readout) - barrier * state_barrier(factor)[0]
        velocity = Point(factor - state.factor, point.readout - state.point.readout)
        uphill = 2 * inner(state_step, velocity.states).sum() + (slope * velocity.readout).sum()
        moved = state._replace(
            point=point,
            evaluation=evaluation,
            multiplier=climb(evaluation.gradient.states, factor)[1],
            factor=factor,
            velocity=velocity,
            loss=loss,
            streak=jnp.where(uphill > 0, state.streak + 1, 0),
            rate=jnp.minimum(1.02 * state.rate, 1),
        )
        shrinking = jnp.where(state.streak > 0, 0.9, 0.5)
        stayed = state._replace(streak=jnp.zeros_like(state.streak), rate=state.rate * shrinking)
        rounding = 8 * eps * (jnp.abs(evaluation.slope * evaluation.probabilities).sum() + jnp.abs(loss))
        return _watch_ceiling(problem, select(loss <= state.loss + rounding, moved, stayed))


def readout_ascent(model: Model, counts: Array, point: Point, slope: Array, length: Array) -> Array:
    """The readout's parameters after one projected step along the preconditioned gradient ``slope``."""
    evaluation = model.evaluate(counts, point)
    information = model.information(counts, evaluation)
    proposed = point.readout + length * model.readout.direction(
        point.readout, slope, evaluation.populations, information
    )
    # The direction keeps all sums. Projecting a feasible point would only add rounding, which swamps a small entry.
    proposed = jnp.where((proposed > 0).all(), proposed, model.readout.project(proposed))
    return ceiling.capped(model.readout, point.readout, point.readout + (1 - _KEPT) * (proposed - point.readout))


def _watch_ceiling(problem: Problem, state: State) -> State:
    """Count the rounds at the ceiling. After too many, end the loop, which stops at a slope that is not finite."""
    limits = problem.model.readout.ceiling()
    if limits is None:
        return state
    pushing = (state.point.readout > 0.999 * limits) & (state.evaluation.gradient.readout > 0)
    rounds = jnp.where(pushing.any(), state.rounds_at_ceiling + 1, 0)
    slope = jnp.where(rounds < _MOST_ROUNDS_AT_CEILING, state.evaluation.slope, jnp.nan)
    return state._replace(evaluation=state.evaluation._replace(slope=slope), rounds_at_ceiling=rounds)
