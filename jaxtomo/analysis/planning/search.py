"""The design with the least Cramér–Rao variance that still identifies the observable and the readout."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from jaxtomo.algebra.vectors import operator_basis
from jaxtomo.analysis.planning.pool import GRIDS, pool_of, rounded
from jaxtomo.core.model import Point
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.models.apparatus import adjustable_model
from jaxtomo.models.preparation import Prepared
from jaxtomo.models.readouts import references
from jaxtomo.models.revision import revised
from jaxtomo.uncertainty.allocation import Shares, optimised_angles
from jaxtomo.uncertainty.information import boundary_margin, unit_scores, variances
from jaxtomo.uncertainty.quantities.base import Quantity
from jaxtomo.uncertainty.quantities.of_states import quantities_of

_ROUNDING_LOSS = 1.01  # Simpler angles may raise the variance by this factor.


@dataclass(frozen=True, eq=False)
class Choices:
    """Runs to share shots over, of which the first ``given`` are the scenario's. There is one observable."""

    prepared: Prepared
    truth: Point
    given: int
    least: float  # the smallest share of a run that is used

    @property
    def free(self) -> tuple[str, ...]:
        """The systematic errors that are fitted."""
        return tuple(name for name, size in self.prepared.experiment.systematics.items() if size is None)

    @property
    def state_coordinates(self) -> int:
        """How many coordinates of the scores belong to the states: d² − 1 for each."""
        return self.truth.states.size - len(self.truth.states)

    @cached_property
    def scores(self) -> np.ndarray:
        """(runs, bins, coordinates): S with SᵀS the Fisher information of one shot of a run."""
        model = adjustable_model(self.prepared.experiment, self.prepared.model)
        return np.asarray(unit_scores(model, self.truth, self.free))

    def quantities(self, shares: np.ndarray) -> list[Quantity]:
        """The observable on each unknown state, as the runs with a share see it."""
        design = replace(self.prepared.design, shots=shares)
        transition = np.asarray(self.prepared.model.readout.transition(self.truth.readout))
        return quantities_of(self.prepared.experiment, design.bases(transition))

    @cached_property
    def gradients(self) -> np.ndarray:
        """Of the observable on each state, in the coordinates of the scores."""
        states = np.asarray(self.truth.states)
        steps = 1e-6 * operator_basis(states.shape[-1])[1:, None]
        gradients = np.zeros((len(states), self.scores.shape[-1]))
        for index, quantity in enumerate(self.quantities(self.prepared.design.shots)):
            slopes = (quantity.values(states + steps) - quantity.values(states - steps)) / 2e-6
            gradients[index, index * len(steps) :][: len(steps)] = slopes
        return gradients

    @cached_property
    def shares(self) -> Shares:
        return Shares(self.scores, self.gradients, self.state_coordinates, self.least)

    def admissible(self, shares: np.ndarray) -> bool:
        """Whether ``analyze`` would take these runs, and find the observable identifiable."""
        experiment = self.prepared.experiment
        design = replace(self.prepared.design, shots=shares)
        share_per_state = shares[design.probes] @ design.owners
        if not share_per_state.all():
            return False
        if experiment.readout.noise == "free":
            try:
                if references.check_readout(experiment, design) and not self._poor_references:
                    return False
            except InputError:
                return False
        elif experiment.readout.noise not in ("none", "fixed"):  # A parametric readout keeps all its references.
            dropped_references = ~design.probes & (shares == 0)
            if dropped_references[: self.given].any():
                return False
        return all(quantity.identifiable for quantity in self.quantities(shares)) and self.sd(shares) < np.inf

    @cached_property
    def _poor_references(self) -> bool:
        """Whether the scenario's references already draw a warning. Then a design's may do so too."""
        given = np.arange(len(self.scores)) < self.given
        return bool(references.check_readout(self.prepared.experiment, replace(self.prepared.design, shots=given)))

    def sd(self, shots: np.ndarray) -> float:
        """The Cramér–Rao bound, as the root mean square over the unknown states."""
        scores = self.scores * np.sqrt(shots)[:, None, None]
        variance, determined = variances(scores, self.gradients, self.state_coordinates)
        return float(np.sqrt(np.mean(np.asarray(variance)))) if np.asarray(determined).all() else np.inf

    def margin(self, shots: np.ndarray) -> float:
        """The least ``boundary_margin`` of the true states."""
        scores = jnp.asarray(self.scores * np.sqrt(shots)[:, None, None])
        states = self.truth.states
        return min(float(boundary_margin(scores, states, index)) for index in range(len(states)))

    def merged(self, shares: np.ndarray) -> np.ndarray:
        """With each share moved to the first run that has the same statistics."""
        flat = self.scores.reshape(len(shares), -1)
        merged = np.zeros_like(shares)
        names = np.array([run.state for run in self.prepared.experiment.runs])
        for run in np.flatnonzero(shares):
            same = np.isclose(flat, flat[run], rtol=1e-8, atol=1e-8).all(1) & (names == names[run])
            merged[same.argmax()] += shares[run]
        return merged

    def among(self, experiment: Experiment) -> "Choices":
        return replace(self, prepared=revised(self.prepared, experiment))


def optimal(start: Choices) -> tuple[Choices, np.ndarray]:
    """The best runs and their shares. ``start`` holds the scenario's runs, which stay the first of the result's."""
    scenario = start.prepared.experiment
    pool = start.among(pool_of(scenario))
    runs = pool.prepared.experiment.runs
    name = next(iter(scenario.observables))
    if not pool.admissible(np.ones(len(runs))):
        raise InputError(
            f"{scenario.source}: no pulses of the kind that its runs use make '{name}' identifiable. "
            "Address single qubits in some run, use a detector for each, or choose another observable."
        )
    if not np.abs(pool.gradients).max() > 1e-7:
        raise InputError(
            f"{scenario.source}: '{name}' does not change to first order at the true state, so Fisher information "
            "cannot rank designs. Choose another observable or state."
        )
    if len(runs) == start.given:
        return pool, pool.shares.pruned(pool.admissible)
    model = adjustable_model(pool.prepared.experiment, pool.prepared.model)
    movable = np.arange(len(runs)) >= pool.given
    angles = np.asarray(optimised_angles(model, pool.truth, pool.gradients, movable, pool.free, pool.state_coordinates))
    options = [pool.among(rounded(pool.prepared.experiment, angles, pool.given, grid)) for grid in GRIDS]
    options = [option for option in options if option.admissible(np.ones(len(runs)))] or [pool]
    shares = [option.shares.pruned(option.admissible) for option in options]
    variance = np.array([option.sd(share) ** 2 for option, share in zip(options, shares, strict=True)])
    simplest = int(np.argmax(variance <= _ROUNDING_LOSS * variance.min()))
    return options[simplest], options[simplest].merged(shares[simplest])
