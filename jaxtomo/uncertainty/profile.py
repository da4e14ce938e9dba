"""The profile likelihood of a linear observable: the best fit of states and readout at each of its values.

    ratio(t) = 2 · (L(best fit) − L(best fit with Tr(O ρ) = t))

It is zero between the bounds of an observable that the data do not identify. Everything here is pure.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import inner
from jaxtomo.algebra.pytree import select
from jaxtomo.core.model import Point
from jaxtomo.core.problem import Constraint, Problem
from jaxtomo.core.solver import Solver
from jaxtomo.solvers.loop import Effort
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
    statistic: Array
    converged: Array  # whether this fit is certified
    found: Array  # whether the search ended here
    iterations: Array  # of this fit


class _Bracket(NamedTuple):
    """Places are shares of the way from the estimate to the limit."""

    end: End
    next_value: Array
    inside: Array  # the outermost place that is known to lie in the interval
    outside: Array  # the innermost that is known not to, or infinity
    steps: Array


def reachable(extremes: ArrayLike, shots: ArrayLike, tolerance: ArrayLike, eps: float) -> tuple[ArrayLike, ArrayLike]:
    """The lowest and highest eigenvalue, moved inwards by what costs no likelihood: there a fit has an interior."""
    low, high = extremes  # type: ignore[misc]
    margin = (high - low) * (0.1 * tolerance / (shots + 1) + 30 * eps)
    return low + margin, high - margin


def end_accuracy(tolerance: Array, level: Array) -> Array:
    """How far √ratio may be from its level at an end."""
    return _ACCURACY + 0.5 * tolerance / level


def find_end(
    problem: Problem,
    solver: Solver,
    search: Search,
    max_steps: Array | int,
    several_maxima: Array | None = None,
    warm: Array | bool = True,
    widen: bool = True,
) -> End:
    """Newton's method on √ratio, kept in a bracket. With one step, it is the constrained fit at ``search.first``.

    With ``several_maxima``, each fit searches for the highest, and the end is that of the outermost peak.
    ``warm`` is as in ``Effort``. ``widen`` can be false if the operator lies in the model's span.
    """
    if widen and problem.model.span is not None:
        problem = problem._replace(model=replace(problem.model, span=problem.model.span.widened(search.operator)))
    estimate = inner(search.operator, search.best.states).sum()
    length = search.limit - estimate
    # Two fits with one loose tolerance fall short by nearly the same, so their ratio is known better than either.
    noise = problem.tolerance.max() if solver.is_second_order else jnp.minimum(problem.tolerance.max(), RATIO_NOISE)
    accuracy = end_accuracy(noise, search.level)
    scans = False if several_maxima is None else several_maxima & (max_steps > 1)

    def step(bracket: _Bracket) -> _Bracket:
        last, value, inside, outside, steps = bracket
        constrained = problem._replace(constraint=Constraint(search.operator, value))
        start = select(last.converged, last.point, search.best)
        fit = highest_maximum(constrained, solver, start, Effort(solver.max_iterations, warm), several_maxima)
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
        end = End(
            value,
            ratio,
            fit.multiplier,
            fit.point,
            fit.probabilities,
            fit.statistic,
            fit.converged,
            found,
            fit.iterations,
        )
        next_value = jnp.where(following >= 1, search.limit, estimate + following * length)
        return _Bracket(end, next_value, inside, outside, steps + 1)

    zero = jnp.zeros_like(estimate)
    no = jnp.asarray(False)
    nothing = End(zero, zero, zero, search.best, jnp.zeros_like(problem.counts), zero, no, no, jnp.zeros((), jnp.int32))
    first = _Bracket(
        nothing, jnp.where(scans, search.limit, search.first), zero, zero + jnp.inf, jnp.zeros((), jnp.int32)
    )
    return lax.while_loop(lambda bracket: ~bracket.end.found & (bracket.steps < max_steps), step, first).end


def first_guess(estimate: ArrayLike, limit: ArrayLike, shots: ArrayLike) -> ArrayLike:
    """A value about one error bar from the estimate, on the way to the limit."""
    return estimate + (limit - estimate) * (0.03 / (1 + shots) ** 0.25 + 1 / (1 + shots) ** 0.5) * 0.9  # type: ignore[operator]
