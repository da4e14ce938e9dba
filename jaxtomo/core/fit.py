"""What a solver returns."""

from typing import Any, NamedTuple

from jax import Array

from jaxtomo.core.model import Point


class Fit(NamedTuple):
    """A maximum-likelihood estimate, and how far it can be from the best one."""

    states: Array  # (unknown states, d, d)
    readout: Array  # the readout's parameters
    transition: Array  # Q, (outcomes, bins)
    log_likelihood: Array
    gap: Array  # the larger of the two below
    converged: Array
    state_gap: Array  # no states gain more than this with the returned readout
    readout_gap: Array  # no readout gains more than this with the returned states
    probabilities: Array  # (runs, bins)
    statistic: Array  # L(fit) − L(frequencies)
    iterations: Array
    multiplier: Array  # ∂L/∂value, in a fit with a constraint
    parameters: Any = None  # of a parametric state space
    history: Array | None = None  # L after each of the first steps, and NaN after the last

    @property
    def point(self) -> Point:
        return Point(self.states, self.readout, self.parameters)
