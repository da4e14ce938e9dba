"""The loop that all solvers share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo import policy
from jaxtomo.algebra.hermitian import hermitian_part
from jaxtomo.algebra.pytree import cast, select
from jaxtomo.core.fit import Fit
from jaxtomo.core.model import Point
from jaxtomo.core.problem import Problem, resolution
from jaxtomo.core.solver import Solver, SolverState
from jaxtomo.device import current
from jaxtomo.errors import InputError

_MOST_ROUGH_STEPS = 20


class Effort(NamedTuple):
    """How a fit starts and when it ends. The fields may be traced."""

    max_iterations: Array | int
    warm: Array | bool = False  # whether the start is the fit of similar data
    polish: Array | bool = False  # whether to aim well below the tolerance, as for the data themselves


class _Progress(NamedTuple):
    state: Any
    converged: Array
    iterations: Array
    history: Array | None


def polished(problem: Problem, solver: Solver) -> Array:
    """The finer tolerance. For large states, each further digit costs a first-order solver too much to add unasked."""
    is_cheap = solver.is_second_order or problem.model.space.cost < policy.POLISH_BELOW_COST
    share = solver.polish if is_cheap else 1
    smallest = jnp.maximum(100 * resolution(problem.counts), 1e-7)
    return jnp.minimum(jnp.maximum(share * problem.tolerance, smallest), problem.tolerance)


def _begun_in_single_precision(problem: Problem, solver: Solver, first: Any, most: Array | int) -> tuple[Any, Array]:
    """The state once single precision resolves no more, and the steps to there. If it fails, ``first`` and none."""
    rough, state = cast((problem, first), jnp.float32)
    rough = rough._replace(tolerance=jnp.maximum(rough.tolerance, resolution(rough.counts)))

    def going(progress: _Progress) -> Array:
        return ~progress.converged & (progress.iterations < jnp.minimum(most - 1, _MOST_ROUGH_STEPS))

    def step(progress: _Progress) -> _Progress:
        state = cast(solver.step(rough, progress.state), jnp.float32)
        return _Progress(state, solver.is_certified(rough, state), progress.iterations + 1, None)

    end = lax.while_loop(going, step, _Progress(state, jnp.asarray(False), jnp.zeros((), jnp.int32), None))
    resumed = solver._resumed(problem, cast(end.state, jnp.float64))
    return select(end.converged, resumed, first), jnp.where(end.converged, end.iterations, 0)


def solve(problem: Problem, solver: Solver, start: Point, effort: Effort, history: int = 0) -> Fit:
    """Step until both gaps, evaluated at the point that is returned, are within their tolerances."""
    model = problem.model
    counts = problem.counts
    aimed = problem._replace(tolerance=jnp.where(effort.polish, polished(problem, solver), problem.tolerance))

    def going(progress: _Progress) -> Array:
        is_finite = jnp.isfinite(progress.state.evaluation.slope[0, 0])
        return ~progress.converged & (progress.iterations < effort.max_iterations) & is_finite

    def step(progress: _Progress) -> _Progress:
        state = solver.step(aimed, progress.state)
        record = progress.history
        if record is not None:
            height = model.sampling.log_likelihood(counts, state.evaluation.probabilities)
            record = record.at[progress.iterations].set(height, mode="drop")
        return _Progress(state, solver.is_certified(aimed, state), progress.iterations + 1, record)

    with jax.default_matmul_precision("highest"):
        first = solver.init(aimed, start, jnp.asarray(effort.warm))
        taken = jnp.zeros((), jnp.int32)
        if current().steps_in_single and solver._resumes and counts.dtype == jnp.float64 and not history:
            first, taken = _begun_in_single_precision(aimed, solver, first, effort.max_iterations)
        for name in SolverState._fields[:3]:
            if not hasattr(first, name):
                raise InputError(f"the state from `solver.init` lacks `{name}`. Return a jaxtomo.core.SolverState.")
        empty = jnp.full(history, jnp.nan, counts.dtype) if history else None
        end = lax.while_loop(going, step, _Progress(first, jnp.asarray(False), taken, empty))
        state = end.state
        converged = end.converged
        if effort.polish is not False:
            converged |= solver.is_certified(problem, state)
        state_gap, readout_gap = solver.gaps(problem, state)
    probabilities = state.evaluation.probabilities
    return Fit(
        states=hermitian_part(state.point.states),
        readout=state.point.readout,
        transition=model.readout.transition(state.point.readout),
        log_likelihood=model.sampling.log_likelihood(counts, probabilities),
        gap=jnp.maximum(state_gap, readout_gap),
        converged=converged,
        state_gap=state_gap,
        readout_gap=readout_gap,
        probabilities=probabilities,
        statistic=-model.sampling.half_deviance(counts, probabilities).sum(),
        iterations=end.iterations,
        multiplier=jnp.asarray(state.multiplier, counts.dtype),
        parameters=state.point.parameters,
        history=end.history,
    )
