"""The built-in estimators, by name."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.errors import InputError
from jaxtomo.estimators.likelihood import Tolerance, fit
from jaxtomo.estimators.sequential import calibrate_then_fit, missing_references
from jaxtomo.models.model import Model
from jaxtomo.notation.tokens import quoted, suggestion


@dataclass(frozen=True)
class Entry:
    """``function(model, counts)`` is pure, and gives the states (unknown states, d, d), or NaN where it fails."""

    function: Callable[..., Array]
    # Whether it is built on the shared solvers: it then takes ``tolerance`` and ``solver``, and batches as they do.
    shared_solver: bool = False
    # From a model and counts in NumPy: why the estimator does not apply, or None if it does.
    obstacle: Callable[[Model, np.ndarray], str | None] = lambda model, counts: None


def maximum_likelihood(model: Model, counts: Array, tolerance: Tolerance = None, solver: str = "auto") -> Array:
    found = fit(model, counts, tolerance, solver=solver)
    return jnp.where(found.converged, found.states, jnp.nan)


ESTIMATORS = {
    "ml": Entry(maximum_likelihood, shared_solver=True),
    "calibrate-then-fit": Entry(calibrate_then_fit, shared_solver=True, obstacle=missing_references),
}


def estimator_named(text: str) -> str:
    name = str(text).strip().lower().replace("_", "-")
    if name not in ESTIMATORS:
        raise InputError(
            f"there is no estimator {quoted(str(text))}.{suggestion(name, ESTIMATORS)} "
            f"Choose from {', '.join(ESTIMATORS)}."
        )
    return name


def estimate_kernel(shared: tuple, counts: Array, name: str, solver: str) -> dict[str, Array]:
    """For ``run_jobs``, with the model and the tolerance shared."""
    (model, tolerance), entry = shared, ESTIMATORS[name]
    settings = {"tolerance": tolerance, "solver": solver} if entry.shared_solver else {}
    return {"states": entry.function(model, counts, **settings)}
