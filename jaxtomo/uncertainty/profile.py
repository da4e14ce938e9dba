"""The profile likelihood of a linear observable: the best fit of states and readout at each of its values.

    ratio(t) = 2 · (L(best fit) − L(best fit with Tr(O ρ) = t))

It is zero between the bounds of an observable that the data do not identify. Everything here is pure.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import inner
from jaxtomo.algebra.pytree import select
from jaxtomo.core.model import Model, Point
from jaxtomo.core.problem import Constraint, Problem
from jaxtomo.errors import InputError
from jaxtomo.estimators.likelihood import Tolerance, checked_counts, tolerances
from jaxtomo.solvers.choice import choose_solver
from jaxtomo.solvers.loop import SOLVERS
from jaxtomo.solvers.maxima import highest_maximum

# Where the profile may have several peaks, these shares of the way from the estimate to the end of the range are
# tested first, from the outside in. They are densest at the end, where positivity makes a peak narrow.
SCANNED = np.cos(np.linspace(0, np.pi / 2, 24, endpoint=False))
MAX_STEPS = 40 + len(SCANNED)
RATIO_NOISE = 0.1
_ACCURACY = 0.005  # of √ratio, and so in standard deviations


class Search(NamedTuple):
    """A walk from the estimate towards ``limit``, until √ratio is ``level``."""

    operator: Array  # (states, d, d): O for one state and zeros for the others
    best: Point
    statistic: Array  # of the best fit
    first: Array  # the first value to try
    limit: Array
    level: Array


class End(NamedTuple):
    """The constrained fit at the last value tried."""

    value: Array
    ratio: Array
    slope: Array  # ∂L/∂value: positive where the data want a higher value
    point: Point
    probabilities: Array
    converged: Array  # whether this fit is certified
    found: Array  # whether the search ended here
    iterations: Array  # of this fit


def reachable(extremes: ArrayLike, shots: ArrayLike, tolerance: ArrayLike, eps: float) -> tuple[ArrayLike, ArrayLike]:
    """The lowest and highest eigenvalue, moved inwards by what costs no likelihood: there a fit has an interior."""
    low, high = extremes  # type: ignore[misc]
    margin = (high - low) * (0.1 * tolerance / (shots + 1) + 30 * eps)
    return low + margin, high - margin


def _accuracy(tolerance: Array, level: Array) -> Array:
    """How far √ratio may be from its level at an end."""
    return _ACCURACY + 0.5 * tolerance / level


def find_end(problem: Problem, search: Search, max_steps: Array | int, several_maxima: Array | None = None) -> End:
    """Newton's method on √ratio, kept in a bracket. With one step, it is the constrained fit at ``search.first``.

    With ``several_maxima``, each fit searches for the highest, and the end is that of the outermost peak.
    """
    solver = choose_solver(problem.model, "auto")
    if problem.model.span is not None:
        problem = problem._replace(model=replace(problem.model, span=problem.model.span.widened(search.operator)))
    estimate = inner(search.operator, search.best.states).sum()
    length = search.limit - estimate
    # Two fits with one loose tolerance fall short by nearly the same, so their ratio is known better than either.
    noise = problem.tolerance.max() if solver == "newton" else jnp.minimum(problem.tolerance.max(), RATIO_NOISE)
    accuracy = _accuracy(noise, search.level)
    scans = False if several_maxima is None else several_maxima & (max_steps > 1)

    # Places are shares of the way from the estimate to the limit. An outer one above 1 is not known yet.
    def step(carry: tuple[End, Array, Array, Array, Array]) -> tuple[End, Array, Array, Array, Array]:
        last, value, inside, outside, steps = carry
        constrained = problem._replace(constraint=Constraint(search.operator, value))
        start = select(last.converged, last.point, search.best)
        fit = highest_maximum(constrained, solver, start, True, SOLVERS[solver].MAX_ITERATIONS, False, several_maxima)
        ratio = jnp.maximum(2 * (search.statistic - fit.statistic), 0)
        root = jnp.sqrt(ratio)
        place = (value - estimate) / length
        beyond = ~fit.converged | (root > search.level)
        inside = jnp.where(beyond, inside, place)
        outside = jnp.where(beyond, place, outside)
        at_limit = ~beyond & (value == search.limit)
        found = fit.converged & (
            at_limit | (jnp.abs(root - search.level) < accuracy) | (outside - inside < 1e-5 * place)
        )

        guess = place + (search.level - root) * root / (-fit.multiplier * length)
        usable = fit.converged & (ratio > 4 * noise) & (guess > inside) & (guess < outside)
        fallback = jnp.where(outside > 1, 4 * place, 0.5 * (inside + outside))
        following = jnp.where(usable, jnp.minimum(guess, 8 * place), fallback)
        if several_maxima is not None:
            scanning = scans & (inside == 0) & (steps + 1 < len(SCANNED))
            following = jnp.where(scanning, jnp.asarray(SCANNED, place.dtype).at[steps + 1].get(mode="clip"), following)
            found &= ~scanning
        end = End(value, ratio, fit.multiplier, fit.point, fit.probabilities, fit.converged, found, fit.iterations)
        return end, jnp.where(following >= 1, search.limit, estimate + following * length), inside, outside, steps + 1

    zero = jnp.zeros_like(estimate)
    no = jnp.asarray(False)
    nothing = End(zero, zero, zero, search.best, jnp.zeros_like(problem.counts), no, no, jnp.zeros((), jnp.int32))
    first = (nothing, jnp.where(scans, search.limit, search.first), zero, zero + jnp.inf, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda carry: ~carry[0].found & (carry[4] < max_steps), step, first)[0]


def first_guess(estimate: ArrayLike, limit: ArrayLike, shots: ArrayLike) -> ArrayLike:
    """A value about one error bar from the estimate, on the way to the limit."""
    return estimate + (limit - estimate) * (0.03 / (1 + shots) ** 0.25 + 1 / (1 + shots) ** 0.5) * 0.9  # type: ignore[operator]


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
    """
    counts = checked_counts(model, counts)
    size = model.space.dimension
    operator = jnp.asarray(operator, jnp.result_type(counts, jnp.complex64))
    if operator.shape != (size, size) or not 0 <= state < model.space.count:
        raise InputError(
            f"`operator` has shape {operator.shape} and `state` is {state}. "
            f"Give a {size} x {size} matrix, and a state below {model.space.count}."
        )
    level = ndtri((1 + jnp.asarray(confidence)) / 2) if threshold is None else jnp.sqrt(jnp.asarray(threshold))
    return _interval(Problem(model, counts, tolerances(tolerance, counts)), operator, level.astype(counts.dtype), state)


@partial(jax.jit, static_argnames="state")
def _interval(problem: Problem, operator: Array, level: Array, state: int) -> ProfileInterval:
    model = problem.model
    counts = problem.counts
    solver = choose_solver(model, "auto")
    weak = model.needs_search(counts)
    best = highest_maximum(problem, solver, model.start(counts), False, SOLVERS[solver].MAX_ITERATIONS, True, weak)
    if jnp.finfo(counts.dtype).bits < 64:
        # A constrained fit may fall short by the sum of its gaps, which raises the ratio by twice that.
        level = jnp.sqrt(level**2 + 2 * problem.tolerance.sum()) + _accuracy(problem.tolerance.max(), level)
    extremes = jnp.linalg.eigvalsh(operator)[jnp.array([0, -1])]
    limits = jnp.array(reachable(extremes, counts.sum(), problem.tolerance[0], float(jnp.finfo(counts.dtype).eps)))
    placed = jnp.zeros_like(best.states).at[state].set(operator)
    estimate = inner(operator, best.states[state])

    def end(limit: Array, extreme: Array) -> tuple[Array, Array]:
        there = (limit - estimate) * (extreme - limit) <= 0  # The estimate itself is at this end of the range.
        first = jnp.asarray(first_guess(estimate, limit, counts.sum()))
        search = Search(placed, best.point, best.statistic, first, limit, level)
        found = find_end(problem, search, ~there * MAX_STEPS, weak)
        return jnp.where(there | (found.value == limit), extreme, found.value), there | found.found

    values, found = jax.vmap(end)(limits, extremes)
    return ProfileInterval(values[0], values[1], best.converged & found.all())
