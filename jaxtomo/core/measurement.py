"""The protocol of a measurement: the linear map from the unknown states to the populations of the outcomes."""

from typing import ClassVar, Self

import jax
from jax import Array

from jaxtomo.algebra.pytree import Leaf
from jaxtomo.core.protocol import required


class Measurement:
    """populations[run, k] = known[run, k] + Tr(Π[run, k] · state[run]), however that is computed."""

    # Whether a fit takes seconds and a compilation a hundred fits. One program then serves fits and profiles.
    many_ions: ClassVar[bool] = False

    known: Leaf  # (runs, outcomes): the populations of the runs on known states, and zero for the others
    probes: Leaf  # (runs,): 1 for a run on an unknown state, and 0 for the others

    @required
    def apply(self, states: Array) -> Array:
        """From states (count, d, d) to populations (runs, outcomes), those of known states included."""
        raise NotImplementedError

    @required
    def adjoint(self, weights: Array) -> Array:
        """From weights (runs, outcomes) to Σ weights · Π for each unknown state, (count, d, d)."""
        raise NotImplementedError

    def shots_on_states(self, shots: Array) -> Array:
        """Sums over each unknown state's runs: (runs,) to (count,). The default is for one state."""
        return (shots @ self.probes)[None]

    @property
    def cost(self) -> float:
        """The multiplications in one ``apply``, roughly. It decides the defaults that depend on size."""
        return float(sum(leaf.size for leaf in jax.tree.leaves(self)))

    def packed_form(self) -> Self:
        """The same map for states as ``StateSpace.pack`` makes them. One that has no such form returns itself."""
        return self

    def _with_more_runs(self) -> Self | None:
        """With runs added up to a usual size, as ``core/padding.py`` needs it. None where that is not done."""
        return None
