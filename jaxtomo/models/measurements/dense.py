"""A measurement whose effects are written out as matrices."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxtomo import policy
from jaxtomo.algebra.hermitian import from_real, to_real
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.measurement import Measurement
from jaxtomo.core.padding import padded_to, usual_size


class ProbeMeasurement(Measurement):
    """A run of a known state has its populations in ``known``. Only the other runs, the probes, have effects."""

    owners: Leaf  # (probes, states): 1 for the state that a probe measures
    rows: Leaf  # (runs, probes): 1 where a run is that probe
    known: Leaf  # (runs, outcomes), zero for probes

    @property
    def probes(self) -> Leaf:  # type: ignore[override]
        return self.rows.sum(1)

    def shots_on_states(self, shots: Array) -> Array:
        return shots @ self.rows @ self.owners


@pytree
class DenseMeasurement(ProbeMeasurement):
    """populations[run, k] = Tr(Π[run, k] · state[run]), with every Π held as a matrix."""

    effects: Leaf  # (probes, outcomes, 2 d²), in the coordinates of ``to_real``
    owners: Leaf
    rows: Leaf
    known: Leaf

    @property
    def cost(self) -> float:
        return float(self.effects.size)

    def apply(self, states: Array) -> Array:
        return self.known + self.rows @ jnp.einsum("pkx,px->pk", self.effects, self.owners @ to_real(states))

    def adjoint(self, weights: Array) -> Array:
        return from_real(self.owners.T @ jnp.einsum("pkx,pk->px", self.effects, self.rows.T @ weights))

    def _with_more_runs(self) -> Self | None:
        if self.effects.size > policy.PADDED_UP_TO_ENTRIES:
            return None
        runs, probes = map(usual_size, self.rows.shape)
        known = padded_to(self.known, runs)
        known[len(self.known) :] = 1 / known.shape[1]
        return replace(
            self,
            effects=padded_to(self.effects, probes),
            owners=padded_to(self.owners, probes),
            rows=padded_to(self.rows, runs, probes),
            known=known,
        )
