"""The highest of several maxima, for references that leave the readout weakly determined."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.pytree import select
from jaxtomo.core.fit import Fit
from jaxtomo.core.model import Point
from jaxtomo.core.problem import Problem
from jaxtomo.core.solver import Solver
from jaxtomo.solvers.loop import Effort, solve

# A point without a certificate displaces a certified one only if its log-likelihood is higher by this much.
CLEARLY_HIGHER = 0.5


def _height(problem: Problem, fit: Fit) -> Array:
    """An unfinished fit with a constraint may not meet it yet, and then its likelihood means nothing."""
    unfinished = -jnp.inf if problem.constraint is not None else fit.statistic - CLEARLY_HIGHER
    height = jnp.where(fit.converged, fit.statistic, unfinished)
    return jnp.where(jnp.isnan(height), -jnp.inf, height)


class _Search(NamedTuple):
    attempts: Array
    rivals: Array
    best: Fit


def highest_maximum(
    problem: Problem, solver: Solver, start: Point, effort: Effort, search: Array | None, history: int = 0
) -> Fit:
    """As ``solve``. Where ``search`` is true, the fit starts again from each rival of its readout, and keeps the best.

    The solver is compiled once, in a loop over the starts. With ``search`` None there is no such loop.
    """
    model = problem.model
    if search is None:
        return solve(problem, solver, start, effort, history)
    problem = problem._replace(damped=jnp.asarray(search))
    rivals = model.readout.rivals(start.readout)
    starts = jnp.where(search, 1 + len(rivals), 1)
    states, parameters = model.space.start(problem.counts.dtype)
    fit_from = jax.jit(partial(solve, solver=solver, history=history))

    def attempt(point: Point, warm: Array) -> Fit:
        return fit_from(problem, start=point, effort=effort._replace(warm=warm))

    def step(last: _Search) -> _Search:
        is_first = last.attempts == 0
        rival = lax.dynamic_index_in_dim(last.rivals, jnp.maximum(last.attempts - 1, 0), keepdims=False)
        fit = attempt(select(is_first, start, Point(states, rival, parameters)), ~is_first | effort.warm)
        rivals = jnp.where(is_first & jnp.isfinite(fit.statistic), model.readout.rivals(fit.readout), last.rivals)
        # Within the tolerance it is the same maximum, and the earlier fit stays.
        is_better = _height(problem, fit) > _height(problem, last.best) + problem.tolerance.max()
        return _Search(last.attempts + 1, rivals, select(is_first | is_better, fit, last.best))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start, jnp.asarray(True)))
    first = _Search(jnp.zeros((), jnp.int32), rivals, nothing)
    return lax.while_loop(lambda last: last.attempts < starts, step, first).best
