"""A primal-dual Newton method for the states and the readout together.

Each state has a log-det barrier and each readout parameter a log barrier. A step eliminates the
readout, and solves one system the size of the measurements' span, for a predictor and a corrector.
The ratios counts / p are dual variables too, so a probability that fell too low recovers in one step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo import policy
from jaxtomo.algebra.hermitian import cholesky, inner
from jaxtomo.algebra.pytree import select
from jaxtomo.core.model import Evaluation, Model, Point
from jaxtomo.core.problem import Problem, interior_start, is_constrained, largest_barrier, starts_near, with_tangent
from jaxtomo.core.readout import Readout, curvature_blocks
from jaxtomo.core.solver import Solver
from jaxtomo.device import current
from jaxtomo.solvers import cone as cones
from jaxtomo.solvers.constraint import towards_constraint
from jaxtomo.solvers.newton_system import quadratic_model, step_cost
from jaxtomo.solvers.parametric import ParametricNewton
from jaxtomo.solvers.povm import PovmNewton


class State(NamedTuple):
    point: Point
    evaluation: Evaluation
    multiplier: Array  # of the constraint
    iterate: cones.Stepped
    slack: Array  # the duals of the readout's parameters
    ratios: Array  # the duals that tend to counts / p
    exact: Array  # whether the next step takes the full Hessian, or its Gauss-Newton part
    damping: Array  # holds the readout back, as so many more shots at its present value would
    tangent: Readout | None  # as from ``Readout.tangent``, kept from the evaluation for the next step


class _Opening(NamedTuple):
    """How a fit begins."""

    barrier: Any  # on the states
    readout_barrier: Any
    margin: Any  # as for ``interior_start``
    mixing: Any
    scores: Any  # whether the first step is Fisher's scoring


# A replicate needs room for a few counts in a bin where its parent had none. Scoring reaches the frequency of such a
# bin at once, where Newton's step overshoots it, and then a weak barrier will do.
_REPLICATE = _Opening(barrier=0.5, readout_barrier=0.1, margin=5.0, mixing=0.3, scores=True)
# A constrained fit starts from a fit of the same data.
_CONSTRAINED = _Opening(barrier=1.0, readout_barrier=1.0, margin=1.0, mixing=0.1, scores=False)


class _Aim(NamedTuple):
    barrier: Array
    on_cone: Array  # the second-order terms of a predicted step
    on_readout: Array
    fraction: Array  # of the way to the boundary


class _Direction(NamedTuple):
    cone: cones.Move
    readout: Array
    slack: Array
    probabilities: Array
    multiplier: Array


@dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """An interior-point Newton method for the states and the readout together. It takes about ten steps.

    It maximises L + μ (Σ ln det ρ + Σ ln Q) while μ falls to where the gap is within the tolerance. It also fits
    detectors and parametric states.

    Args:
        max_iterations: the most steps.

    >>> import jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]])
    >>> bool(jt.fit(model, [[70, 30]], solver=jt.Newton(max_iterations=30)).converged)
    True
    """

    name: ClassVar[str] = "newton"
    handles_constraints: ClassVar[bool] = True
    is_second_order: ClassVar[bool] = True
    polish: ClassVar[float] = 1e-3
    _resumes: ClassVar[bool] = True

    max_iterations: int = 100

    def suited_to(self, model: Model) -> Solver:
        variant = {"povm": PovmNewton, "parametric": ParametricNewton}.get(model.space.family)
        return self if variant is None else variant(max_iterations=self.max_iterations)

    def obstacle(self, model: Model, constrained: bool = False) -> str | None:
        if not model.sampling.is_poissonian:
            return "it needs multinomial or Poissonian counts"
        if self.cost(model) > 10 * policy.NEWTON_UP_TO_COST:
            return "this experiment is too large for the newton solver"
        return super().obstacle(model, constrained)

    def cost(self, model: Model) -> float:
        return math.inf if model.span is None else step_cost(model)

    def init(self, problem: Problem, start: Point, warm: Array) -> State:
        model = problem.model
        counts = problem.counts
        opening = _opening(problem, warm)
        point = interior_start(problem, start, opening.margin, opening.mixing)
        point = point._replace(states=towards_constraint(problem, point.states))
        factor, _ = cholesky(point.states)
        assert model.span is not None
        iterate = cones.first_iterate(factor, model.span.basis, opening.barrier)
        tangent = model.readout.tangent(point.readout)
        evaluation = with_tangent(problem, tangent).model.evaluate(counts, point)
        ratios = jnp.where(opening.scores, model.sampling.exposure(counts), counts / evaluation.probabilities)
        zero = jnp.zeros_like(opening.barrier)
        slack = opening.readout_barrier / point.readout
        return State(point, evaluation, zero, iterate, slack, ratios, jnp.asarray(False), zero, tangent)

    def step(self, problem: Problem, state: State) -> State:
        model = problem.model
        counts = problem.counts
        cone = cones.with_new_frame(state.iterate)
        readout = state.point.readout
        ceiling = model.readout.ceiling()
        headroom = None if ceiling is None else jnp.maximum(ceiling - readout, 1e-6 * ceiling)
        solve = _linearise(problem, state, cone, headroom)
        pairs = model.space.count * model.space.dimension + readout.size
        barrier = (cone.complementarity.sum() + (readout * state.slack).sum()) / pairs
        floor = 0.3 * largest_barrier(problem, readout)

        def attempt(aim: _Aim) -> tuple[_Aim, tuple[_Direction, Array, Array]]:
            """A direction, and from how far it reaches, the aim of a better one."""
            direction = solve(aim)
            primal, dual = _step_lengths(state, direction, aim.fraction, headroom)
            reach = jnp.minimum(primal, dual)
            target = jnp.maximum(barrier * jnp.maximum((1 - reach) * jnp.sqrt(1 - reach), 0.03), floor)
            # At the floor only centring is left, which the correction for a step to zero would spoil.
            corrections = (cones.second_order(cone, direction.cone), direction.readout * direction.slack)
            corrections = select(barrier > 3 * floor, corrections, (first.on_cone, first.on_readout))
            return _Aim(target, *corrections, 0.9 + 0.09 * reach), (direction, primal, dual)

        # Mehrotra's predictor and corrector are two turns of a loop, so that a CPU compiles them once.
        first = _Aim(
            jnp.zeros_like(barrier), jnp.zeros_like(cone.dual), jnp.zeros_like(readout), jnp.ones_like(barrier)
        )
        direction, primal, dual = _second(attempt, first)

        # A Hessian that is not positive gives NaN. Then stay, and take the Gauss-Newton one next.
        usable = jnp.isfinite(primal + dual)
        direction = select(usable, direction, jax.tree.map(jnp.zeros_like, direction))
        primal = jnp.where(usable, primal, 0)
        dual = jnp.where(usable, dual, 0)

        iterate = cones.stepped(cone, direction.cone, primal, dual)
        moved = model.readout.interior(readout + primal * direction.readout, jnp.zeros_like(barrier))
        point = Point(model.space.normalised(iterate.cone.states), moved)
        change = (counts - state.ratios * direction.probabilities) / state.evaluation.probabilities - state.ratios
        tangent = model.readout.tangent(point.readout)
        evaluation = with_tangent(problem, tangent).model.evaluate(counts, point)
        return State(
            point=point,
            evaluation=evaluation,
            multiplier=state.multiplier + dual * (direction.multiplier - state.multiplier),
            iterate=iterate,
            slack=state.slack + dual * direction.slack,
            ratios=jnp.maximum(state.ratios + primal * change, 0.1 * state.ratios),
            exact=primal > 0.7,
            damping=_damping(problem, state, evaluation, primal * direction.probabilities, barrier),
            tangent=tangent,
        )

    def _resumed(self, problem: Problem, state: State) -> State:
        model = problem.model
        assert model.span is not None
        readout = model.readout.interior(state.point.readout, jnp.zeros_like(state.damping))
        point = Point(model.space.normalised(state.iterate.cone.states), readout)
        tangent = model.readout.tangent(readout)
        return state._replace(
            point=point,
            evaluation=with_tangent(problem, tangent).model.evaluate(problem.counts, point),
            iterate=cones.with_basis(state.iterate.cone, model.span.basis),
            tangent=tangent,
        )

    def gaps(self, problem: Problem, state: State) -> tuple[Array, Array]:
        return super().gaps(with_tangent(problem, state.tangent), state)

    def is_certified(self, problem: Problem, state: State) -> Array:
        return super().is_certified(with_tangent(problem, state.tangent), state)


def _opening(problem: Problem, warm: Array) -> _Opening:
    counts = problem.counts
    barrier = jnp.maximum(jnp.where(warm, 0, 0.05 * counts.sum() / counts.size), 10)
    from_afar = _Opening(barrier, barrier, barrier, jnp.full_like(barrier, 0.3), scores=False)
    return select(starts_near(problem, warm), select(is_constrained(problem), _CONSTRAINED, _REPLICATE), from_afar)


def _second(attempt: Callable[[_Aim], tuple[_Aim, Any]], first: _Aim) -> Any:
    """What ``attempt`` finds with the aim that it took from the first."""
    attempt = jax.jit(attempt)
    if current().unrolls:
        return attempt(attempt(first)[0])[1]
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first)[1])
    return jax.lax.fori_loop(0, 2, lambda _, last: attempt(last[0]), (first, nothing))[1]


def _damping(problem: Problem, state: State, reached: Evaluation, planned: Array, barrier: Array) -> Array:
    """A straight step leaves a curved ridge, and the next overshoots further. So damp while steps miss their aim."""
    if problem.damped is None:
        return state.damping
    miss = reached.probabilities - state.evaluation.probabilities - planned
    chi_squared = (problem.model.information(problem.counts, reached) * miss**2).sum()
    return jnp.where(chi_squared > 1 + barrier, 2 * state.damping + 2, 0.7 * state.damping)


def _step_lengths(state: State, direction: _Direction, fraction: Array, headroom: Array | None) -> tuple[Array, Array]:
    """The primal and the dual step, each at most one and ``fraction`` of the way to the boundary."""
    falls = cones.steepest_fall(direction.cone).max(-1)
    primal = jnp.maximum(falls[0], (-direction.readout / state.point.readout).max(initial=0))
    if headroom is not None:
        primal = jnp.maximum(primal, (2 * direction.readout / headroom).max())
    dual = jnp.maximum(falls[1], (-direction.slack / state.slack).max(initial=0))
    return fraction / jnp.maximum(primal, fraction), fraction / jnp.maximum(dual, fraction)


def _linearise(
    problem: Problem, state: State, cone: cones.Cone, headroom: Array | None
) -> Callable[[_Aim], _Direction]:
    """Factorise the Newton system. The result maps an aim to a direction."""
    model = problem.model
    evaluation = state.evaluation
    readout = state.point.readout
    nearby = with_tangent(problem, state.tangent).model.readout
    span = model.span
    assert span is not None
    shape = cone.scale.shape[:2]
    weights = state.ratios / evaluation.probabilities
    transition, push = jax.linearize(nearby.transition, readout)
    pull = jax.linear_transpose(push, readout)
    system = quadratic_model(model, evaluation, transition, weights, state.exact, readout.size)
    (coupling,) = jax.vmap(pull)(system.coupling)

    stiffness = state.slack / readout if problem.damped is None else (state.slack + state.damping) / readout
    if headroom is not None:  # A log barrier at the ceiling, as strong as the one at zero.
        stiffness += state.slack * readout / headroom**2
    respond = nearby.response(readout, curvature_blocks(evaluation.populations, weights), stiffness)
    # How the readout follows a change of each of the states' coordinates.
    readout_response = respond(coupling).reshape(len(coupling), readout.size)

    # The system is solved along the cone's frame, where the barrier's curvature is the identity. First come the
    # coordinates that may not move: the trace, or for a channel the whole partial trace.
    free = np.broadcast_to(np.arange(shape[1]) >= model.space.equalities, shape)
    scale = cone.scale * free[:, None, :]
    # A constraint may have added a last coordinate. The likelihood lacks it, so it stays out of the system.
    rank = span.loadings.shape[-1]
    root = system.factorised(scale[:, :rank, :rank], coupling, readout_response, respond).widened(shape, rank)

    def along_frame(force: Array) -> Array:
        by_state = force.reshape(shape[0], -1)
        return jnp.einsum("sik,si->sk", scale[:, : by_state.shape[1]], by_state).ravel()

    if problem.constraint is not None:
        operator, value = problem.constraint
        normal = root.apply(along_frame(inner(span.basis, operator[:, None])))
        missing = value - inner(operator, state.point.states).sum()
        softness = jnp.where((normal == 0).all(), 1, normal @ normal)

    def solve(aim: _Aim) -> _Direction:
        barrier = aim.barrier
        pull = cones.aim(cone, barrier) - aim.on_cone
        centring = (barrier - aim.on_readout) / readout
        force = evaluation.gradient.readout + centring - (0 if headroom is None else barrier / headroom)
        wanted = cones.components(cone, pull)
        half = root.apply((wanted * free).ravel() + along_frame(system.gradient - readout_response @ force.ravel()))
        multiplier = jnp.zeros_like(barrier)
        if problem.constraint is not None:
            multiplier = (normal @ half - missing) / softness
            half -= multiplier * normal
        along = root.transposed(half).reshape(shape)
        shift = jnp.einsum("sik,sk->si", scale[:, :rank], along).ravel()
        change = respond(force[None])[0] - (shift @ readout_response).reshape(readout.shape)
        return _Direction(
            cone=cones.move(cone, pull, cones.combine(cone, wanted - along)),
            readout=change,
            slack=centring - state.slack * (1 + change / readout),
            probabilities=system.probabilities(shift) + evaluation.populations @ push(change),
            multiplier=multiplier,
        )

    return solve
