"""Calibrate, then fit: the readout from the references alone, then the states with that readout held fixed."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.core.fit import Fit
from jaxtomo.core.model import Model
from jaxtomo.core.problem import Problem
from jaxtomo.estimators.tolerance import Tolerance, tolerances
from jaxtomo.models.readouts.fixed import FixedReadout
from jaxtomo.solvers.choice import Asked, choose_solver
from jaxtomo.solvers.loop import Effort, solve


def calibrate_then_fit(model: Model, counts: Array, tolerance: Tolerance = None, solver: Asked = "auto") -> Array:
    """The states (unknown states, d, d), or NaN if either fit has no certificate. Pure, like ``fit``.

    Unlike the joint fit, it learns nothing about the readout from the runs on unknown states.
    """
    chosen = choose_solver(model, solver)
    accepted = tolerances(tolerance, counts)

    def best(fitted: Model, used: Array) -> Fit:
        effort = Effort(chosen.max_iterations, polish=True)
        return solve(Problem(fitted, used, accepted), chosen, fitted.start(used), effort)

    probes = model.measurement.probes[:, None]
    calibrated = jnp.asarray(True)
    if not model.readout.is_fixed:
        calibration = best(model, counts * (1 - probes))
        model = replace(model, readout=FixedReadout(calibration.transition))
        calibrated = calibration.converged
    fit = best(model, counts * probes)
    return jnp.where(calibrated & fit.converged, fit.states, jnp.nan)


def missing_references(model: Model, counts: np.ndarray) -> str | None:
    """Why the readout cannot be calibrated first, or None if it can."""
    if model.readout.is_fixed or counts[model.measurement.probes == 0].any():
        return None
    return "no run is on a known state, so there is nothing to calibrate the readout with"
