"""The systematic-error budget: how far each error in the pulses and known states would move each observable.

The fit is taken as the truth. Expected counts are generated from it with an error, and fitted without.
"""

from dataclasses import asdict
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import in_precision
from jaxtomo.analysis.self_calibration import Calibrated
from jaxtomo.batching.chunks import take
from jaxtomo.core.model import Model, Point
from jaxtomo.estimators.likelihood import fit
from jaxtomo.models.apparatus import ERRORS, AdjustableModel, adjustable_model
from jaxtomo.models.preparation import Prepared
from jaxtomo.results.records import ObservableRecord
from jaxtomo.solvers.choice import second_solver
from jaxtomo.uncertainty.bootstrap import Fitted, all_bounds
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.information import error_slopes
from jaxtomo.uncertainty.kernels import points
from jaxtomo.uncertainty.profiler import normal_level
from jaxtomo.uncertainty.quantities.base import Quantity

Entry = dict[str, Any]


def systematics_entry(
    prepared: Prepared,
    calibrated: dict[str, Calibrated],
    inference: Inference,
    observables: list[ObservableRecord],
    warnings: list[str],
) -> Entry | None:
    """For the one experiment of ``inference``. Widens the intervals of ``observables`` for fitted errors."""
    if not prepared.experiment.systematics or not inference.data.fits["converged"][0]:
        return None
    level = normal_level(inference.confidence, inference.side)
    steps: dict[str, tuple[float, float]] = {}
    for name, size in prepared.experiment.systematics.items():
        if size is not None:
            steps[name] = size, -size if name.startswith("pulse") else 0.0
        elif (error := calibrated[name]).fitted:
            reach = min(level * error.sd, 0.5)
            steps[name] = reach, -min(reach, error.value) if name == "impurity" else -reach
    budget = _lines(prepared, inference, steps, calibrated) if steps and inference.quantities else []
    if failed := any(np.isnan(line["plus"]) for entry in budget for line in entry["lines"]):
        warnings.append("Some refits for the systematic-error budget did not converge. Try a looser tolerance.")
    for entry in budget:
        index = entry.pop("index")
        _widen(observables[index], entry.pop("fitted_shifts"), inference.quantities[index])
    return {
        "converged": not failed and all(error.converged for error in calibrated.values()),
        "calibration": {name: asdict(error) for name, error in calibrated.items()},
        "budget": budget,
    }


@jax.jit
def _probabilities(model: AdjustableModel, point: Point, errors: Array) -> Array:
    return jax.vmap(lambda sizes: model.with_errors(sizes).probabilities(point))(errors)


@jax.jit
def _responses(model: Model, counts: Array, changes: Array) -> Array:
    """The derivative of the fitted states along each change of the counts."""
    return jax.vmap(lambda change: jax.jvp(lambda moved: fit(model, moved).states, (counts,), (change,))[1])(changes)


def _lines(
    prepared: Prepared, inference: Inference, steps: dict[str, tuple[float, float]], calibrated: dict[str, Calibrated]
) -> list[Entry]:
    engine = inference.engine
    quantities = inference.quantities
    counts = prepared.counts
    point = in_precision(take(points(inference.data.fits), 0), float)
    shots = counts.sum(1, keepdims=True)
    # The first row has no error. Then come the upper and the lower value of each error in turn.
    errors = np.zeros((1 + 2 * len(ERRORS), len(ERRORS)))
    for name, both in steps.items():
        errors[1 + 2 * ERRORS.index(name) :][:2, ERRORS.index(name)] = both
    with jax.enable_x64(True):
        model = adjustable_model(prepared.experiment, prepared.model)
        expected = shots * np.maximum(_probabilities(model, point, errors), 0)
        responses = np.full((len(ERRORS), *point.states.shape), np.nan, complex)
        solvers = filter(None, (engine.solver, second_solver(engine.model, engine.solver)))
        if inference.estimator is None and any(solver.is_second_order for solver in solvers):
            changes = shots * np.moveaxis(error_slopes(model, point), -1, 0)
            responses = np.asarray(_responses(prepared.model, counts, changes))
    refits = Fitted(expected, engine.fit(expected, polish=True), np.arange(len(errors)))
    found = all_bounds(engine, quantities, refits, inference.estimator)
    sites = prepared.experiment.space.sites
    entries = []
    for index, quantity in enumerate(quantities):
        if not quantity.bounded:
            continue
        # Leakage changes the true value too: a state with a leaked ion counts as zero.
        lost = found[0, index] if quantity.has_operator else 0.0
        shifts = found[:, index] - found[0, index] + lost * (1 - (1 - errors[:, -1:]) ** sites)
        lines = []
        fitted_shifts = []
        for name, (high, low) in steps.items():
            place = ERRORS.index(name)
            plus, minus = both_ends = shifts[1 + 2 * place :][:2]
            slope = _slope(quantity, np.asarray(point.states), responses[place])
            lines.append(
                {
                    "source": name,
                    "size": high,
                    "fitted": name in calibrated,
                    "plus": plus[np.abs(plus).argmax()],
                    "minus": minus[np.abs(minus).argmax()] if low else None,
                    "derivative": slope + (name == "leakage") * sites * np.mean(lost),
                }
            )
            fitted_shifts += [both_ends] if name in calibrated else []
        worst = [max(abs(line["plus"]), abs(line["minus"] or 0)) for line in lines if not line["fitted"]]
        total = np.linalg.norm(worst) if worst else None
        entry = {"name": quantity.name, "state": quantity.state, "lines": lines, "total": total}
        entries.append(entry | {"index": index, "fitted_shifts": fitted_shifts})
    return entries


def _slope(quantity: Quantity, states: np.ndarray, change: np.ndarray) -> float:
    """The derivative of an identifiable quantity along a change of the states."""
    if not quantity.identifiable or not np.isfinite(change).all():
        return np.nan
    step = 1e-6 / max(np.abs(change).max(), 1e-6)
    above, below = quantity.values(np.array([states + step * change, states - step * change]))
    return (above - below) / (2 * step)


def _widen(record: ObservableRecord, shifts: list[np.ndarray], quantity: Quantity) -> None:
    """Add in quadrature what the fitted errors' own uncertainty does: each is (signs, ends of the bounds)."""
    if not shifts or record.bounds is None:
        return
    # An error that raises the estimate leaves the truth below it.
    outwards = np.array([-1, 1])
    variance = (np.maximum(-outwards * np.array(shifts), 0).max(1) ** 2).sum(0)
    for method, ends in record.intervals.items():
        if ends is not None:
            reach = np.maximum(outwards * (np.asarray(ends) - record.bounds), 0)
            wider = np.clip(ends + outwards * (np.sqrt(reach**2 + variance) - reach), *quantity.range)
            record.intervals[method] = wider if np.isfinite(wider).all() else None
    record.interval = record.intervals.get(record.method or "")
