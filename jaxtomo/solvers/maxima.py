"""The highest of several maxima, for references that leave the readout weakly determined."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.pytree import select
from jaxtomo.core.fit import Fit
from jaxtomo.core.model import Point
from jaxtomo.core.problem import Problem
from jaxtomo.solvers.loop import solve

# A point without a certificate displaces a certified one only if its log-likelihood is higher by this much.
CLEARLY_HIGHER = 0.5


def _height(problem: Problem, fit: Fit) -> Array:
    """An unfinished fit with a constraint may not meet it yet, and then its likelihood means nothing."""
    unfinished = -jnp.inf if problem.constraint is not None else fit.statistic - CLEARLY_HIGHER
    height = jnp.where(fit.converged, fit.statistic, unfinished)
    return jnp.where(jnp.isnan(height), -jnp.inf, height)


def highest_maximum(
    problem: Problem,
    solver: str,
    start: Point,
    warm: Array | bool,
    max_iterations: Array | int,
    polish: Array | bool,
    search: Array | None,
) -> Fit:
    """As ``solve``. Where ``search`` is true, the fit starts again from each rival of its readout, and keeps the best.

    The solver is compiled once, in a loop over the starts. With ``search`` None there is no such loop.
    """
    model = problem.model
    if search is None:
        return solve(problem, solver, start, warm, max_iterations, polish)
    problem = problem._replace(damped=True)
    rivals = model.readout.rivals(start.readout)
    starts = jnp.where(search, 1 + len(rivals), 1)
    centre = model.space.centre(problem.counts.dtype)
    fit_from = jax.jit(partial(solve, solver=solver))

    def attempt(point: Point, is_warm: Array) -> Fit:
        return fit_from(problem, start=point, warm=is_warm, max_iterations=max_iterations, polish=polish)

    def step(carry: tuple[Array, Array, Fit]) -> tuple[Array, Array, Fit]:
        index, rivals, best = carry
        is_first = index == 0
        rival = Point(centre, lax.dynamic_index_in_dim(rivals, jnp.maximum(index - 1, 0), keepdims=False))
        fit = attempt(select(is_first, start, rival), ~is_first | warm)
        rivals = jnp.where(is_first & jnp.isfinite(fit.statistic), model.readout.rivals(fit.readout), rivals)
        # Within the tolerance it is the same maximum, and the earlier fit stays.
        is_better = _height(problem, fit) > _height(problem, best) + problem.tolerance.max()
        return index + 1, rivals, select(is_first | is_better, fit, best)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start, jnp.asarray(True)))
    return lax.while_loop(lambda carry: carry[0] < starts, step, (jnp.zeros((), jnp.int32), rivals, nothing))[2]
