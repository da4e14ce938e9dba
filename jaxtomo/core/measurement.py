"""The protocol of a measurement: the linear map from unknown states to the populations of the underlying outcomes."""

from typing import Protocol

from jax import Array

from jaxtomo.algebra.pytree import Leaf


class Measurement(Protocol):
    @property
    def known(self) -> Leaf:
        """Populations of runs on known states, with the outcomes on the last axis."""

    @property
    def probes(self) -> Leaf:
        """(runs,): 1 for a run on an unknown state, and 0 for the others."""

    @property
    def cost(self) -> float:
        """The multiplications in one ``apply``, roughly."""

    def apply(self, states: Array) -> Array:
        """States to populations (runs, outcomes), those of known states included."""

    def adjoint(self, weights: Array) -> Array:
        """(runs, outcomes) to Σ weights · Π for each unknown state."""

    def shots_on_states(self, shots: Array) -> Array:
        """Sums over each unknown state's runs: (runs,) to (states,)."""
