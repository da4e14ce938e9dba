"""The maximum-likelihood fit, as a pure function."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtomo.algebra.pytree import select
from jaxtomo.batching.tuned import mapped, tuned_under_vmap
from jaxtomo.core.checks import checked_count, checked_counts, checked_point, shaped
from jaxtomo.core.fit import Fit
from jaxtomo.core.model import Model, Point
from jaxtomo.core.parametric import entry_names
from jaxtomo.core.problem import Problem
from jaxtomo.core.solver import Solver
from jaxtomo.errors import InputError
from jaxtomo.estimators import implicit
from jaxtomo.estimators.tolerance import Tolerance, tolerances
from jaxtomo.solvers.choice import Asked, choose_solver, suits_lanes
from jaxtomo.solvers.loop import Effort, solve
from jaxtomo.solvers.maxima import highest_maximum


class Method(NamedTuple):
    """The choices of a fit that are compiled in."""

    solver: Solver
    restarts: int = 0
    history: int = 0
    is_replicate: bool = False  # A replicate stops at the tolerance, and is not polished.


class Job(NamedTuple):
    """The rest of a fit's arguments, by which it has no derivative."""

    tolerance: Array
    max_iterations: Array | int
    start: Point | None = None
    key: Array | None = None
    search: Array | None = None  # whether to look for other maxima, where that is known already


def fit(
    model: Model,
    counts: ArrayLike,
    tolerance: Tolerance = None,
    *,
    solver: Asked = "auto",
    restarts: int = 0,
    key: Array | None = None,
    max_iterations: int | None = None,
    start: Fit | Point | ArrayLike | None = None,
    history: int = 0,
) -> Fit:
    """Maximise the likelihood over the unknown states and the readout.

        L = Σ counts[run, bin] · ln Σ_k Q[k, bin] · Tr(Π[run, k] · ρ[run])

    The function is pure, works under ``jit`` and ``vmap``, and computes in the float type of its
    inputs. It never raises for a fit that fails: read ``converged``. Where the references determine the readout
    only weakly, it searches for other maxima, and returns the highest.

    It has first derivatives in the counts and the model, from the optimality conditions of a tightened fit.
    One that does not exist is NaN.

    Args:
        model: from ``model``, ``prepare`` or ``simulate``.
        counts: (runs, bins). They need not be whole numbers.
        tolerance: the largest gap to accept, or a pair for the states and the readout, or ``"paper"``
            for (0.3, 0.25). The default is 0.01, or 8 · eps · total counts where that is more.
        solver: ``Newton()``, ``RhoR()``, ``LBFGS()``, one of your own, a name, or ``"auto"`` to choose by size.
        restarts: how many random starts to try besides the first. The best fit is returned.
        key: for those starts.
        max_iterations: a cap in place of the solver's own.
        start: an earlier ``Fit``, or states (unknown states, d, d). The default is the fully mixed states, with the
            readout that the references give.
        history: for so many steps, ``fit.history`` holds L after each, and NaN after the last.

    >>> import jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]], transition=[[0.9, 0.1], [0.1, 0.9]])
    >>> found = jt.fit(model, [[700, 300]])
    >>> bool(found.converged), round(float(found.states[0, 0, 0].real), 3)
    (True, 0.75)
    """
    counts = checked_counts(model, counts)
    restarts = checked_count("restarts", restarts, 0)
    method = Method(choose_solver(model, solver), restarts, checked_count("history", history, 0))
    job = Job(
        tolerances(tolerance, counts),
        method.solver.max_iterations if max_iterations is None else max_iterations,
        None if start is None else _checked_start(model, counts, start),
        jax.random.key(0) if key is None and restarts else key,
    )
    return fitted(model, counts, job, method)


def _checked_start(model: Model, counts: Array, start: Any) -> Point:
    first = model.start(counts)
    if hasattr(start, "states"):
        point = checked_point(model, start.states, start.readout, "start.")._replace(parameters=start.parameters)
    else:
        point = Point(shaped("start", start, first.states.shape, "(unknown states, d, d)"), first.readout)
    if entry_names(point.parameters) != entry_names(first.parameters):
        raise InputError("`start` does not have the parameters of this model's states. Give a fit of the same model.")
    return jax.tree.map(lambda given, like: given.astype(like.dtype), point, first)


def _best(model: Model, counts: Array, job: Job, method: Method) -> Fit:
    problem = Problem(model, counts, job.tolerance)
    search = model.needs_search(counts) if job.search is None else job.search
    first = model.start(counts) if job.start is None else job.start
    effort = Effort(job.max_iterations, warm=job.start is not None, polish=not method.is_replicate)
    if not method.restarts:
        return highest_maximum(problem, method.solver, first, effort, search, method.history)

    def from_start(index: Array) -> Fit:
        assert job.key is not None
        start = select(index == 0, first, model.start(counts, jax.random.fold_in(job.key, index)))
        cold = effort._replace(warm=(index == 0) & effort.warm)
        return highest_maximum(problem, method.solver, start, cold, search, method.history)

    fits = mapped(from_start, jnp.arange(method.restarts + 1), lanes=suits_lanes(model, method.solver))
    eligible = fits.converged | ~fits.converged.any()
    best = jnp.argmax(jnp.where(eligible, jnp.nan_to_num(fits.statistic, nan=-jnp.inf), -jnp.inf))
    return jax.tree.map(lambda field: field[best], fits)


def _tightened(model: Model, counts: Array, job: Job, method: Method) -> tuple[Fit, Array]:
    """The fit, taken by Newton's method as far as rounding allows, and whether it got there."""
    problem = implicit.tight_problem(model, counts)
    if method.solver.is_second_order and not method.restarts:
        tight = _best(model, counts, job._replace(tolerance=problem.tolerance), method._replace(is_replicate=True))
        within = (tight.state_gap <= job.tolerance[0]) & (tight.readout_gap <= job.tolerance[1])
        found = tight._replace(converged=within)
    else:
        found = _best(model, counts, job, method)
        newton = choose_solver(model, "newton")
        tight = solve(problem, newton, found.point, Effort(newton.max_iterations, warm=True))
        finished = tight._replace(iterations=found.iterations, history=found.history)
        found = select(found.converged & tight.converged, finished, found)
    return found, found.converged & tight.converged


def _tuned(function: Callable[..., Any], model: Model, counts: Array, job: Job, method: Method) -> Any:
    lanes = suits_lanes(model, method.solver)
    return tuned_under_vmap(partial(function, method=method), lanes)(model, counts, job)


def _derivative(method: Method, primals: tuple, tangents: tuple) -> tuple[Fit, Fit]:
    implicit.require_differentiable(*primals[:2])
    if not implicit.is_double(primals[1]):
        warnings.warn(
            "in float32 the derivative of a fit is rough, and can be wrong for a nearly pure state. "
            'Call jax.config.update("jax_enable_x64", True) before preparing the model.',
            stacklevel=1,
        )
    model, counts = implicit.first_order_only(primals[:2])
    found, reached = _tuned(_tightened, model, counts, primals[2], method)

    def smooth(model: Model, counts: Array, point: Point) -> Fit:
        probabilities = model.adjusted().probabilities(point)
        return found._replace(
            **point._asdict(),
            transition=model.readout.transition(point.readout),
            log_likelihood=model.sampling.log_likelihood(counts, probabilities),
            probabilities=probabilities,
            statistic=-model.sampling.half_deviance(counts, probabilities).sum(),
        )

    with jax.default_matmul_precision("highest"):
        moved = implicit.tangent_map(implicit.tight_problem(model, counts), found.point, reached)(*tangents[:2])
        return found, jax.jvp(smooth, (model, counts, found.point), (*tangents[:2], moved))[1]


def _undifferentiated(model: Model, counts: Array, job: Job, method: Method) -> Fit:
    return _tuned(_best, model, counts, job, method)


_differentiable = jax.custom_jvp(_undifferentiated, nondiff_argnums=(3,))
_differentiable.defjvp(_derivative)
fitted = jax.jit(_differentiable, static_argnums=3)  # ``fit``, for arguments that are checked
