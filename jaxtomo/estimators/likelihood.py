"""The maximum-likelihood fit, as a pure function."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtomo.algebra.pytree import select
from jaxtomo.core.fit import Fit
from jaxtomo.core.model import Model, Point
from jaxtomo.core.problem import Problem, resolution
from jaxtomo.errors import InputError
from jaxtomo.estimators import implicit
from jaxtomo.solvers import newton
from jaxtomo.solvers.choice import choose_solver
from jaxtomo.solvers.loop import SOLVERS, solve
from jaxtomo.solvers.maxima import highest_maximum

DEFAULT_TOLERANCE = 0.01
PAPER_TOLERANCE = (0.3, 0.25)

Tolerance = ArrayLike | Sequence[float] | str | None


def tolerances(tolerance: Tolerance, counts: Any) -> Any:
    """The largest gaps to accept for the states and for the readout, (2,), as the kind of array that ``counts`` is."""
    arrays = counts.__array_namespace__()
    given = arrays.maximum(DEFAULT_TOLERANCE, resolution(counts)) if tolerance is None else checked_tolerance(tolerance)
    return arrays.broadcast_to(arrays.asarray(given, counts.dtype), (2,))


def checked_tolerance(tolerance: Tolerance) -> ArrayLike:
    """A number, a pair, or text for either. A traced value passes as it is."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tolerance)):
        return jnp.asarray(tolerance)
    try:
        if isinstance(tolerance, str):
            values = np.array(PAPER_TOLERANCE if tolerance == "paper" else tolerance.split(","), float)
        else:
            values = np.array(tolerance, float).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) not in (1, 2) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"the tolerance {tolerance!r} is not usable. Give a positive number such as 0.01, one for the states and "
            "one for the readout such as 0.3,0.25, or 'paper' for those two."
        )
    return values


def scattered_start(model: Model, counts: Array, key: Array) -> Point:
    """A random start, far from the pseudo-inverse one."""
    for_states, for_readout = jax.random.split(key)
    readout = model.readout.scatter(for_readout, model.readout.start(counts))
    return Point(model.space.random(for_states, counts.dtype), readout)


def fit(
    model: Model,
    counts: ArrayLike,
    tolerance: Tolerance = None,
    *,
    solver: str = "auto",
    restarts: int = 0,
    key: Array | None = None,
    max_iterations: int | None = None,
) -> Fit:
    """Maximise L = Σ counts · ln p over the unknown states and the readout.

    The function is pure, works under ``jit`` and ``vmap``, and computes in the float type of its
    inputs. It never raises for a fit that fails: read ``converged``. Where the references determine the readout
    only weakly, it searches for other maxima, and returns the highest.

    It has first derivatives in the counts and the model, from the optimality conditions of a tightened fit.
    One that does not exist is NaN.

    Args:
        model: from ``prepare`` or ``simulate``.
        counts: (runs, bins). They need not be whole numbers.
        tolerance: the largest gap to accept, or a pair for the states and the readout, or ``"paper"``
            for (0.3, 0.25). The default is 0.01, or 8 · eps · total counts where that is more.
        solver: ``"newton"``, ``"rhor"``, ``"gradient"``, or ``"auto"`` to choose by size.
        restarts: how many random starts to try besides the pseudo-inverse one. The best fit is returned.
        key: for those starts.
        max_iterations: a cap in place of the solver's own.
    """
    counts = checked_counts(model, counts)
    solver = choose_solver(model, solver)
    cap = SOLVERS[solver].MAX_ITERATIONS if max_iterations is None else max_iterations
    key = jax.random.key(0) if key is None and restarts else key
    return _fit(model, counts, tolerances(tolerance, counts), cap, key, solver, restarts)


def checked_counts(model: Model, counts: ArrayLike) -> Array:
    if not isinstance(model, Model):
        raise InputError(f"`model` is a {type(model).__name__}. Make one with `model, counts = prepare(experiment)`.")
    counts = jnp.asarray(counts)
    if counts.shape != model.shape:
        raise InputError(
            f"`counts` has shape {counts.shape}, but the model has (runs, bins) = {model.shape}. "
            "For a batch, use jax.vmap with in_axes=(None, 0)."
        )
    if not isinstance(counts, jax.core.Tracer) and not (np.isfinite(counts) & (np.asarray(counts) >= 0)).all():
        raise InputError("`counts` has entries that are negative or not finite. Give numbers of shots.")
    return counts.astype(jnp.result_type(counts, model.measurement.known))


def _best(model: Model, counts: Array, tolerance: Array, cap: Array, key: Array, solver: str, restarts: int) -> Fit:
    search = model.needs_search(counts)

    def run(start: Point) -> Fit:
        return highest_maximum(Problem(model, counts, tolerance), solver, start, False, cap, True, search)

    if not restarts:
        return run(model.start(counts))

    def start(index: Array) -> Point:
        return select(index == 0, model.start(counts), scattered_start(model, counts, jax.random.fold_in(key, index)))

    fits = jax.vmap(lambda index: run(start(index)))(jnp.arange(restarts + 1))
    best = jnp.argmax(
        jnp.where(fits.converged | ~fits.converged.any(), jnp.nan_to_num(fits.statistic, nan=-jnp.inf), -jnp.inf)
    )
    return jax.tree.map(lambda field: field[best], fits)


def tightened(
    model: Model, counts: Array, tolerance: Array, cap: Array, key: Array, solver: str, restarts: int
) -> tuple[Fit, Array]:
    """The fit, taken by Newton's method as far as rounding allows, and whether it got there."""
    problem = implicit.tight_problem(model, counts)
    if solver == "newton" and not restarts:
        tight = highest_maximum(problem, solver, model.start(counts), False, cap, False, model.needs_search(counts))
        within = (tight.state_gap <= tolerance[0]) & (tight.readout_gap <= tolerance[1])
        found = tight._replace(converged=within)
    else:
        found = _best(model, counts, tolerance, cap, key, solver, restarts)
        tight = solve(problem, choose_solver(model, "newton"), found.point, True, newton.MAX_ITERATIONS, False)
        found = select(found.converged & tight.converged, tight._replace(iterations=found.iterations), found)
    return found, found.converged & tight.converged


def _derivative(solver: str, restarts: int, primals: tuple, tangents: tuple) -> tuple[Fit, Fit]:
    implicit.require_differentiable(*primals[:2])
    if not implicit.is_double(primals[1]):
        warnings.warn(
            "in float32 the derivative of a fit is rough, and can be wrong for a nearly pure state. "
            'Call jax.config.update("jax_enable_x64", True) before preparing the model.',
            stacklevel=1,
        )
    model, counts = implicit.first_order_only(primals[:2])
    found, reached = tightened(model, counts, *primals[2:], solver, restarts)  # type: ignore[call-arg]

    def smooth(model: Model, counts: Array, point: Point) -> Fit:
        probabilities = implicit.rebuilt(model).probabilities(point)
        return found._replace(
            states=point.states,
            readout=point.readout,
            transition=model.readout.transition(point.readout),
            log_likelihood=model.sampling.log_likelihood(counts, probabilities),
            probabilities=probabilities,
            statistic=-model.sampling.half_deviance(counts, probabilities).sum(),
        )

    with jax.default_matmul_precision("highest"):
        moved = implicit.tangent_map(implicit.tight_problem(model, counts), found.point, reached)(*tangents[:2])
        return found, jax.jvp(smooth, (model, counts, found.point), (*tangents[:2], moved))[1]


_differentiable = jax.custom_jvp(_best, nondiff_argnums=(5, 6))
_differentiable.defjvp(_derivative)
_fit = jax.jit(_differentiable, static_argnums=(5, 6))
