"""The loop and the certificate that all solvers share."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo import policy
from jaxtomo.algebra.hermitian import hermitian_part, inner
from jaxtomo.core.fit import Fit
from jaxtomo.core.model import Point
from jaxtomo.core.problem import Problem, resolution
from jaxtomo.errors import InputError
from jaxtomo.models.spaces.channels import Channels
from jaxtomo.solvers import lbfgs, newton, retracted, rhor

# A solver has MAX_ITERATIONS, POLISH, init(problem, start, warm) and step(problem, state). Its state has
# the fields ``point``, ``evaluation`` (the model evaluated there) and ``multiplier`` (of the constraint).
SOLVERS: dict[str, ModuleType] = {"newton": newton, "rhor": rhor, "gradient": lbfgs}


def _method(problem: Problem, solver: str) -> ModuleType:
    if not isinstance(problem.model.space, Channels):
        return SOLVERS[solver]
    if solver == "rhor":
        raise InputError("the solver rhor is for states. For a process choose auto, newton or gradient.")
    if problem.constraint is not None and problem.model.span is None:
        raise InputError(
            "this channel has no constrained fit, and so no profile. Use the linear or a bootstrap interval."
        )
    return newton if solver == "newton" or problem.constraint is not None else retracted


def _tilted(problem: Problem, state: Any) -> tuple[Array, Array]:
    """The gradient of the Lagrangian, and what the constraint's violation may be worth."""
    gradient = state.evaluation.gradient.states
    if problem.constraint is None:
        return gradient, jnp.zeros_like(state.multiplier)
    operator, value = problem.constraint
    missing = jnp.abs(value - inner(operator, state.point.states).sum())
    # A multiplier that is still zero must not excuse a violation.
    worth = missing * jnp.maximum(jnp.abs(state.multiplier), jnp.sqrt(problem.counts.sum()))
    return gradient - state.multiplier * operator, worth


def is_certified(problem: Problem, state: Any) -> Array:
    model = problem.model
    gradient, violation = _tilted(problem, state)
    states_done = model.space.gap_is_below(state.point.states, gradient, problem.tolerance[0] - violation)
    return states_done & (model.readout_gap(problem.counts, state.point, state.evaluation) <= problem.tolerance[1])


def solve(
    problem: Problem, solver: str, start: Point, warm: Array | bool, max_iterations: Array | int, polish: Array | bool
) -> Fit:
    """Step until both gaps, evaluated at the point that is returned, are within their tolerances.

    ``warm`` tells the solver that ``start`` is the fit of similar data. With ``polish`` it aims well
    below the tolerance: on a ridge, a gap of 0.01 still leaves the estimate a twentieth of an error bar off.
    """
    method = _method(problem, solver)
    model = problem.model
    counts = problem.counts
    asked = problem.tolerance
    share = method.POLISH if solver == "newton" or model.space.cost < policy.POLISH_BELOW_COST else 1
    finer = jnp.minimum(jnp.maximum(share * asked, jnp.maximum(100 * resolution(counts), 1e-7)), asked)
    problem = problem._replace(tolerance=jnp.where(polish, finer, asked))

    def going(carry: tuple[Any, Array, Array]) -> Array:
        state, converged, iterations = carry
        return ~converged & (iterations < max_iterations) & jnp.isfinite(state.evaluation.slope[0, 0])

    def step(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state = method.step(problem, carry[0])
        return state, is_certified(problem, state), carry[2] + 1

    with jax.default_matmul_precision("highest"):
        first = (method.init(problem, start, jnp.asarray(warm)), jnp.asarray(False), jnp.zeros((), jnp.int32))
        state, converged, iterations = lax.while_loop(going, step, first)
        if polish is not False:
            converged |= is_certified(problem._replace(tolerance=asked), state)
        gradient, violation = _tilted(problem, state)
        state_gap = jnp.maximum(model.space.gap(state.point.states, gradient), 0) + violation
        readout_gap = model.readout_gap(counts, state.point, state.evaluation)
    return Fit(
        states=hermitian_part(state.point.states),
        readout=state.point.readout,
        transition=model.readout.transition(state.point.readout),
        log_likelihood=model.sampling.log_likelihood(counts, state.evaluation.probabilities),
        gap=jnp.maximum(state_gap, readout_gap),
        converged=converged,
        state_gap=state_gap,
        readout_gap=readout_gap,
        probabilities=state.evaluation.probabilities,
        statistic=-model.sampling.half_deviance(counts, state.evaluation.probabilities).sum(),
        iterations=iterations,
        multiplier=state.multiplier,
    )
