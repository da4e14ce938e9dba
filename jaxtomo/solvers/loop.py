"""The loop and the certificate that all solvers share."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import hermitian_part, inner
from jaxtomo.errors import InputError
from jaxtomo.models.channels import Channels
from jaxtomo.models.model import Point
from jaxtomo.solvers import gradient, newton, retracted, rhor
from jaxtomo.solvers.problem import Problem, resolution

# A solver has MAX_ITERATIONS, POLISH, init(problem, start, warm) and step(problem, state). Its state has
# the fields ``point``, ``local`` (the model evaluated there) and ``multiplier`` (of the constraint).
SOLVERS: dict[str, ModuleType] = {"newton": newton, "rhor": rhor, "gradient": gradient}

# From four qubits on, each further digit costs a first-order solver too much to add unasked.
_LARGEST_POLISHED = 16**3


class Fit(NamedTuple):
    """A maximum-likelihood estimate, and how far it can be from the best one."""

    states: Array  # (unknown states, d, d)
    readout: Array  # the readout's parameters
    transition: Array  # Q, (outcomes, bins)
    log_likelihood: Array
    gap: Array  # the larger of the two below
    converged: Array
    state_gap: Array  # no states gain more than this with the returned readout
    readout_gap: Array  # no readout gains more than this with the returned states
    probabilities: Array  # (runs, bins)
    statistic: Array  # L(fit) − L(frequencies)
    iterations: Array
    multiplier: Array  # ∂L/∂value, in a fit with a constraint

    @property
    def point(self) -> Point:
        return Point(self.states, self.readout)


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
    gradient = state.local.gradient.states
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
    return states_done & (model.readout_gap(problem.counts, state.point, state.local) <= problem.tolerance[1])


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
    share = method.POLISH if solver == "newton" or model.space.cost < _LARGEST_POLISHED else 1
    finer = jnp.minimum(jnp.maximum(share * asked, jnp.maximum(100 * resolution(counts), 1e-7)), asked)
    problem = problem._replace(tolerance=jnp.where(polish, finer, asked))

    def going(carry: tuple[Any, Array, Array]) -> Array:
        state, converged, iterations = carry
        return ~converged & (iterations < max_iterations) & jnp.isfinite(state.local.slope[0, 0])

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
        readout_gap = model.readout_gap(counts, state.point, state.local)
    return Fit(
        states=hermitian_part(state.point.states),
        readout=state.point.readout,
        transition=model.readout.transition(state.point.readout),
        log_likelihood=model.sampling.log_likelihood(counts, state.local.probabilities),
        gap=jnp.maximum(state_gap, readout_gap),
        converged=converged,
        state_gap=state_gap,
        readout_gap=readout_gap,
        probabilities=state.local.probabilities,
        statistic=-model.sampling.shortfall(counts, state.local.probabilities).sum(),
        iterations=iterations,
        multiplier=state.multiplier,
    )
