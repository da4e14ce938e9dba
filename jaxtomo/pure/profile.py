"""The χ² profile interval of a linear observable."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import inner
from jaxtomo.batching.tuned import tuned_under_vmap
from jaxtomo.core.checks import checked_counts, checked_operator
from jaxtomo.core.model import Model
from jaxtomo.core.problem import Problem
from jaxtomo.core.solver import Solver
from jaxtomo.estimators.tolerance import Tolerance, tolerances
from jaxtomo.solvers.choice import Asked, choose_solver, suits_lanes
from jaxtomo.solvers.loop import Effort
from jaxtomo.solvers.maxima import highest_maximum
from jaxtomo.uncertainty.profile import MAX_STEPS, Search, end_accuracy, find_end, first_guess, reachable


class ProfileInterval(NamedTuple):
    lower: Array
    upper: Array
    converged: Array


def profile_interval(
    model: Model,
    counts: ArrayLike,
    operator: ArrayLike,
    *,
    state: int = 0,
    confidence: ArrayLike = 0.95,
    threshold: ArrayLike | None = None,
    tolerance: Tolerance = None,
    solver: Asked = "auto",
) -> ProfileInterval:
    """The values of Tr(operator · ρ) whose profile-likelihood ratio is below a threshold.

    The readout and the rest of the state are profiled out, and the observable may be one that the
    data only bound. The function is pure, and works under ``jit`` and ``vmap``.

    The default threshold is the χ² quantile at ``confidence``. From four qubits on that is too low:
    there, use the calibrated interval of ``analyze``. If the profile has several peaks, the interval is their hull.
    In single precision it is widened by all that rounding could have taken off.

    Args:
        operator: Hermitian, (d, d).
        state: which of the unknown states it is measured on.
        solver: as for ``fit``. It serves the constrained fits too.
    """
    counts = checked_counts(model, counts)
    matrix = checked_operator(model, counts, operator, state)
    level = ndtri((1 + jnp.asarray(confidence)) / 2) if threshold is None else jnp.sqrt(jnp.asarray(threshold))
    solvers = choose_solver(model, solver), choose_solver(model, solver, constrained=True)
    problem = Problem(model, counts, tolerances(tolerance, counts))
    return _tuned_interval(problem, matrix, level.astype(counts.dtype), int(state), solvers)


@partial(jax.jit, static_argnums=(3, 4))
def _tuned_interval(
    problem: Problem, operator: Array, level: Array, state: int, solvers: tuple[Solver, Solver]
) -> ProfileInterval:
    lanes = suits_lanes(problem.model, solvers[1])
    return tuned_under_vmap(partial(_interval, state=state, solvers=solvers), lanes)(problem, operator, level)


def _interval(
    problem: Problem, operator: Array, level: Array, state: int, solvers: tuple[Solver, Solver]
) -> ProfileInterval:
    model = problem.model
    counts = problem.counts
    free, constrained = solvers
    weak = model.needs_search(counts)
    best = highest_maximum(problem, free, model.start(counts), Effort(free.max_iterations, polish=True), weak)
    if jnp.finfo(counts.dtype).bits < 64:
        # A constrained fit may fall short by the sum of its gaps, which raises the ratio by twice that.
        level = jnp.sqrt(level**2 + 2 * problem.tolerance.sum()) + end_accuracy(problem.tolerance.max(), level)
    extremes = jnp.linalg.eigvalsh(operator)[jnp.array([0, -1])]
    limits = jnp.array(reachable(extremes, counts.sum(), problem.tolerance[0], float(jnp.finfo(counts.dtype).eps)))
    placed = jnp.zeros_like(best.states).at[state].set(operator)
    estimate = inner(operator, best.states[state])

    def end(side: tuple[Array, Array]) -> tuple[Array, Array]:
        limit, extreme = side
        there = (limit - estimate) * (extreme - limit) <= 0  # The estimate itself is at this end of the range.
        first = jnp.asarray(first_guess(estimate, limit, counts.sum()))
        search = Search(placed, best.point, best.statistic, first, limit, level)
        found = find_end(problem, constrained, search, ~there * MAX_STEPS, weak)
        return jnp.where(there | (found.value == limit), extreme, found.value), there | found.found

    values, found = lax.map(end, (limits, extremes))
    return ProfileInterval(values[0], values[1], best.converged & found.all())
