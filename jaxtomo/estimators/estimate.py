"""``estimate``, which runs any estimator, and its kernel for a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtomo.algebra.pytree import with_precision
from jaxtomo.algebra.space import Space
from jaxtomo.core.checks import checked_counts, is_traced
from jaxtomo.core.model import Model, Point
from jaxtomo.errors import InputError
from jaxtomo.estimators.choice import UserFunction, choose, entry_of
from jaxtomo.estimators.held import Estimate
from jaxtomo.estimators.likelihood import fit
from jaxtomo.estimators.tolerance import Tolerance, tolerances
from jaxtomo.solvers.choice import Asked


def estimate(
    model: Model,
    counts: ArrayLike,
    estimator: str = "ml",
    *,
    tolerance: Tolerance = None,
    solver: Asked = "auto",
    **parameters: Any,
) -> Estimate:
    """The states by any built-in estimator, with ``converged`` and the estimator's own ``figures``.

    Like ``fit`` it is pure, works under ``jit`` and ``vmap``, and does not raise when it fails to converge. Only
    ``vqt`` and ``vqt-max`` need concrete counts. Parameters that are real numbers may be traced.

    Args:
        model: from ``model``, ``prepare`` or ``simulate``. A readout with unknowns is held at its ML value.
        counts: (runs, bins).
        estimator: a name, as for ``--estimator``.
        tolerance: as for ``fit``.
        solver: for the ML fit, where one is needed.
        parameters: the estimator's own, such as ``beta=0.5``.
    """
    counts = checked_counts(model, counts)
    size = model.space.dimension
    space = Space(size.bit_length() - 1) if size.bit_count() == 1 else Space(1, size, False)
    choice = choose(estimator, parameters, space)
    choice = choice.for_model(model, counts)
    if not choice.entry.pure and is_traced((model, counts)):
        raise InputError(f"{choice.name} is solved by cvxpy, so it cannot be traced. Call it outside jit and vmap.")
    best = model.start(counts)
    certified = jnp.asarray(True)
    if choice.entry.uses_ml(model) or choice.is_ml:
        found = fit(model, counts, tolerance, solver=solver)
        if choice.is_ml:
            return Estimate(found.states, found.converged, {"steps": found.iterations, "gap": found.gap})
        best = found.point
        certified = found.converged
    values = {key: with_precision(value, counts.dtype) for key, value in choice.values.items()}
    shared = EstimatorInputs(model, tolerances(tolerance, counts), values)
    result = (_compiled if choice.entry.pure else _run)(shared, (counts, best), choice.method, solver, choice.settings)
    return result._replace(converged=result.converged & certified)


class EstimatorInputs(NamedTuple):
    """What all data sets share."""

    model: Model
    tolerance: Array
    values: dict[str, Any]  # the estimator's traced parameters


def _run(
    shared: EstimatorInputs, job: tuple[Array, Point], method: str | UserFunction, solver: Asked, settings: tuple
) -> Estimate:
    counts, best = job
    entry = entry_of(method)
    if entry.shared_solver:
        states = entry.function(shared.model, counts, tolerance=shared.tolerance, solver=solver)
        return Estimate(states, jnp.isfinite(states).all(), {})
    with jax.default_matmul_precision("highest"):
        found = entry.function(shared.model, counts, best, shared.tolerance, **dict(settings), **shared.values)
    return found._replace(converged=found.converged & jnp.isfinite(found.states).all())


_compiled = jax.jit(_run, static_argnums=(2, 3, 4))


def estimate_kernel(shared: EstimatorInputs, job: tuple[Array, Point], **compiled_in: Any) -> dict[str, Array]:
    """For ``run_jobs``. A job is counts and their maximum-likelihood point."""
    found = _run(shared, job, **compiled_in)
    return {**found.figures, "states": found.states, "converged": found.converged}
