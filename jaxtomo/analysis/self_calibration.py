"""Fits the errors that [systematics] marks as free, together with the states and the readout."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.core.fit import Fit
from jaxtomo.core.model import Point
from jaxtomo.estimators.likelihood import fit
from jaxtomo.models.apparatus import ERRORS, AdjustableModel, adjustable_model, require_pulsed
from jaxtomo.models.preparation import Prepared
from jaxtomo.models.revision import corrected, revised, with_runs
from jaxtomo.uncertainty.information import unit_scores, variances

# An error with a larger standard deviation is held at zero: a lab knows it better than that, so a fit only adds noise.
POOR = 0.05
_RANGES = {"pulse_area": (-0.5, 0.5), "pulse_phase": (-np.pi, np.pi), "impurity": (0.0, 1.0)}
# Pulses that may be suggested for a further reference run, in order of preference.
_TRIALS = ("R(3pi/2, 0)", "", "R(pi, 0)", "R(pi/2, 0)", "R(pi/2, pi/2)", "R(2pi, 0)", "R(5pi/2, 0)", "R(7pi/2, 0)")
_REMEDIES = {
    "pulse_area": "Add runs on a known state, with pulses longer than pi",
    "pulse_phase": "Only a known state with a coherence, such as |+>, sets the phase. Add runs on one",
    "impurity": 'A free readout absorbs it. Use noise = "poisson" or a calibrated `transition`, with references',
}
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Calibrated:
    """One free error. Unless it is ``fitted``, it is held at zero."""

    value: float
    sd: float  # infinite where the data do not determine it
    fitted: bool
    converged: bool = True
    suggestion: dict[str, Any] | None = None


def self_calibrated(prepared: Prepared) -> tuple[Prepared, dict[str, Calibrated]]:
    """The experiment with the pulses and known states that fit best, and what was found for each free error."""
    experiment = prepared.experiment
    if experiment.systematics:
        require_pulsed(experiment, prepared.model, "[systematics]")
    free = tuple(name for name, size in experiment.systematics.items() if size is None)
    if not free:
        return prepared, {}
    with jax.enable_x64(True):
        model = adjustable_model(experiment, prepared.model)
        nominal = fit(model, prepared.counts, _TOLERANCE)
        if not nominal.converged:
            warning = f"There is no self-calibration of {' and '.join(free)}: its first fit did not converge."
            failed = Calibrated(0.0, np.nan, fitted=False, converged=False)
            return replace(prepared, warnings=(*prepared.warnings, warning)), dict.fromkeys(free, failed)
        information = _Information.of(prepared, nominal.point, free)
        nominal_sds = information.sd(free)
        names = tuple(name for name in free if nominal_sds[name] < POOR)
        errors = {name: information.held(name) for name in free if name not in names}
        warnings = [_warning(name, error) for name, error in errors.items()]
        if names:
            values, best, converged = _maximise(model, prepared.counts, information.sd(names))
            prepared = revised(prepared, corrected(experiment, values))
            sds = _Information.of(prepared, best.point, free).sd(names)
            errors |= {name: Calibrated(values[name], sds[name], fitted=True, converged=converged) for name in names}
            if not converged:
                warnings.append(f"The self-calibration of {' and '.join(names)} did not converge. Check the pulses.")
    return replace(prepared, warnings=(*prepared.warnings, *warnings)), {name: errors[name] for name in free}


@jax.jit
def _value_and_gradient(model: AdjustableModel, counts: Array, errors: Array, point: Point) -> tuple[Array, Array]:
    """Half the deviance and its gradient in the errors. If ``point`` is the ML fit, these are the profile's too."""

    def half_deviance(sizes: Array) -> Array:
        return model.sampling.half_deviance(counts, model.with_errors(sizes).probabilities(point)).sum()

    return jax.value_and_grad(half_deviance)(errors)


_with_errors = jax.jit(AdjustableModel.with_errors)


def _maximise(model: AdjustableModel, counts: np.ndarray, sds: dict[str, float]) -> tuple[dict[str, float], Fit, bool]:
    """Maximise the profile likelihood of the errors in ``sds``, each in units of its standard deviation.

    Returns their values, the fit at those values, and whether the search converged.
    """
    from scipy.optimize import minimize

    units = np.array([[sd * (name == error) for error in ERRORS] for name, sd in sds.items()])
    limits = np.array([np.divide(_RANGES[name], sd) for name, sd in sds.items()])

    def refit(scaled: np.ndarray) -> Fit:
        return fit(_with_errors(model, scaled @ units), counts, _TOLERANCE)

    def half_deviance(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _value_and_gradient(model, counts, scaled @ units, refit(scaled).point)
        return float(value), units @ np.asarray(slope)

    found = minimize(
        half_deviance, np.zeros(len(sds)), jac=True, method="L-BFGS-B", bounds=limits, options={"gtol": 1e-3}
    )
    # The profile has a corner where a pulse area passes pi, so test convergence by nearby values, not by the slope.
    neighbours = np.clip(found.x + 0.3 * np.concatenate([np.eye(len(sds)), -np.eye(len(sds))]), *limits.T)
    best = refit(found.x)
    at_limit = (np.abs(found.x[:, None] - limits) < 1e-6) & (limits != 0)
    converged = bool(best.converged) and all(half_deviance(neighbour)[0] > found.fun - 0.01 for neighbour in neighbours)
    values = {name: float(value * sd) for (name, sd), value in zip(sds.items(), found.x, strict=True)}
    return values, best, converged and not at_limit.any()


@dataclass(frozen=True, eq=False)
class _Information:
    """The Fisher information of the runs that were taken, and of further references that could be."""

    scores: Array  # from ``unit_scores``, with the free errors as the last coordinates
    shots: np.ndarray  # zero for the further references
    trials: list[tuple[str, str]]  # the known state and the pulses of each further reference
    free: tuple[str, ...]
    states: int  # the number of coordinates that describe the states

    @classmethod
    def of(cls, prepared: Prepared, point: Point, free: tuple[str, ...]) -> "_Information":
        experiment = prepared.experiment
        space = prepared.model.space
        known = list(experiment.known)[:4] if experiment.space.qubits else []
        trials = [(name, pulses) for pulses in _TRIALS for name in known]
        extended = revised(prepared, with_runs(experiment, trials))
        scores = unit_scores(adjustable_model(extended.experiment, extended.model), point, free)
        shots = np.pad(prepared.counts.sum(1), (0, len(trials)))
        return cls(scores, shots, trials, free, space.count * (space.dimension**2 - 1))

    def sd(self, names: tuple[str, ...], extra: np.ndarray | float = 0.0) -> dict[str, float]:
        """The standard deviations of the errors ``names`` with the others held, given ``extra`` shots in each run."""
        size = self.scores.shape[-1]
        count = len(self.free)
        used = np.append(np.ones(size - count), [name in names for name in self.free])
        weights = np.sqrt(self.shots + extra)[:, None, None] * used
        variance, determined = variances(self.scores * weights, jnp.eye(size)[-count:], self.states)
        sds = np.where(determined, np.sqrt(variance), np.inf)
        return {name: float(sd) for name, sd in zip(self.free, sds, strict=True) if name in names}

    def held(self, name: str) -> Calibrated:
        """The result for an error held at zero. It suggests the first further reference that would determine it."""
        shots = round(np.median(self.shots[self.shots > 0]))
        suggestion = None
        for index, (state, pulses) in enumerate(self.trials, len(self.shots) - len(self.trials)):
            extra = shots * (np.arange(len(self.shots)) == index)
            sd = self.sd(self.free, extra)[name]
            if sd < POOR / 2:
                suggestion = {"state": state, "pulses": pulses, "shots": shots, "sd": sd}
                break
        return Calibrated(0.0, self.sd(self.free)[name], fitted=False, suggestion=suggestion)


def _warning(name: str, found: Calibrated) -> str:
    problem = f"determine {name} poorly (sd {found.sd:.2g})" if found.sd < 100 else f"do not determine {name}"
    remedy = f"{_REMEDIES[name]}, or take more shots" if found.sd < 10 * POOR else _REMEDIES[name]
    if run := found.suggestion:
        pulses = f'pulses = "{run["pulses"]}"' if run["pulses"] else "no pulse"
        remedy = (
            f'Add a run of state = "{run["state"]}" with {pulses}: '
            f"{run['shots']:,} shots would bring its sd to {run['sd']:.2g}"
        )
    return f"The data {problem}, so it is held at 0 and no interval allows for it. {remedy}."
