"""Counting with an unknown total: each run is one Poissonian count, and each state has an unknown rate.

The mean of a run is exposure · (rate · Tr(E ρ) + background). It fits the shared likelihood with one bin: the
"populations" of a run are Tr(E ρ) in the column of its state and the background in the last column, and the
"transition matrix" is the column of rates, followed by 1. The likelihood is concave in σ = rate · ρ.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import eigenvalues, identity_like, inner, is_positive
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.models.design import Design
from jaxtomo.models.parametric import ParametricReadout
from jaxtomo.models.sampling import Multinomial, positive
from jaxtomo.models.span import RANK_TOLERANCE, as_vectors, extend_basis, in_span, spanning_basis
from jaxtomo.models.states import DensityMatrices


@pytree
class Poisson(Multinomial):
    """Independent counts with the means ``scale`` · p, where p need not sum to one."""

    scale: Leaf  # (runs, 1)

    def exposure(self, counts: Array) -> Array:
        return self.scale + 0 * counts

    def log_likelihood(self, counts: Array, probabilities: Array) -> Array:
        """Σ n ln(μ / Σn) + Σn − Σμ. At the best rate and with no accidentals, that is Σ n ln(μ / Σμ)."""
        means = self.scale * positive(probabilities)
        total = jnp.maximum(counts.sum(), 1e-30)
        return (counts * jnp.log(means / total) + counts - means).sum()

    def draw(self, key: Array, exposure: Array, probabilities: Array) -> Array:
        means = exposure * jnp.maximum(probabilities, 0)
        # JAX's sampler works in single precision, which spoils large means. There a skewed normal is close enough.
        normal = jax.random.normal(jax.random.fold_in(key, 1), means.shape, means.dtype)
        large = jnp.round(means + jnp.sqrt(means) * normal + (normal**2 - 1) / 6)
        return jnp.where(means > 1e4, large, jax.random.poisson(key, jnp.minimum(means, 1e4)).astype(means.dtype))


@pytree
class RateReadout(ParametricReadout):
    """The parameters are the states' rates, in units that make them about one."""

    name: ClassVar[str] = "rate"
    global_gap: ClassVar[bool] = True
    shares: Leaf  # (states, runs): from counts to the rate that a fully mixed state would need
    headroom: Leaf  # (states,): by what factor another state may need a higher rate for the same counts
    units: Leaf  # (states,): from a parameter to counts for each unit of time

    def transition(self, parameters: Array) -> Array:
        return jnp.append(parameters, 1)[:, None]

    def start(self, counts: Array) -> Array:
        return jnp.maximum(self.shares @ counts[:, 0], 1e-6)

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """What the tangent gains at any rate from zero up to the highest that a state may need."""
        return (parameters * jnp.maximum(gradient * (self.headroom - 1), -gradient)).sum()

    def describe(self, parameters: Array) -> dict[str, float | list[float]]:
        return {"rate": (np.asarray(parameters) * self.units).tolist()}


@pytree
class RatedStates(DensityMatrices):
    """States whose gap allows for a change of the rate with them, so that the two gaps add up to a joint bound."""

    total: Leaf  # G, the sum of each state's effects
    whitening: Leaf  # G^(−1/2), on its support
    condition: Leaf  # (states,): at least the ratio of G's extreme eigenvalues, on its support

    @property
    def barrier_gap(self) -> Leaf:
        """The most that the gap can be at the maximum of L + ln det ρ. The correction magnifies the plain gap."""
        return self.dimension * self.condition.sum()

    def _excesses(self, states: Array, gradient: Array) -> Array:
        """(2, states, d, d): the gradient less its mean in the state, in the plain and in the G-corrected problem."""
        plain = gradient - inner(gradient, states)[:, None, None] * identity_like(gradient)
        corrected = self.whitening @ plain @ self.whitening * inner(self.total, states)[:, None, None]
        return jnp.stack([plain, corrected])

    def gap(self, states: Array, gradient: Array) -> Array:
        """The gap in the G-corrected problem, whose states are √G ρ √G / Tr(G ρ), or the plain one if larger."""
        return eigenvalues(self._excesses(states, gradient))[..., -1].max(0).sum()

    def gap_is_below(self, states: Array, gradient: Array, tolerance: Array) -> Array:
        return is_positive(tolerance / self.count * identity_like(gradient) - self._excesses(states, gradient)).all()


def rate_design(effects: np.ndarray, owners: np.ndarray, accidentals: np.ndarray, counts: np.ndarray) -> dict[str, Any]:
    """The design and the parts of the model, for weighted ``effects`` (runs, d, d) of the ``owners`` (runs, states)."""
    runs, size, states = *effects.shape[:2], owners.shape[1]
    mean_trace = np.einsum("raa,rs->s", effects, owners).real / size / owners.sum(0)
    exposure = np.maximum(counts @ owners, 1) / owners.sum(0)
    placed = np.zeros((runs, states + 1, size, size), complex)
    placed[:, :states] = effects[:, None] * (owners / mean_trace)[:, :, None, None]
    known = np.zeros((runs, states + 1))
    known[:, -1] = accidentals / (owners @ exposure)
    total = placed.sum(0)[:states]
    values, vectors = np.linalg.eigh(total)
    values = np.where(values > RANK_TOLERANCE * values[:, -1:], values, np.inf)
    whitening = (vectors / np.sqrt(values)[:, None]) @ vectors.conj().swapaxes(1, 2)
    headroom = np.maximum(values[:, -1] / values.min(1), 2)
    return {
        "design": Design(owners, np.ones(runs, bool), known, owners @ exposure, placed),
        "space": RatedStates(states, size, total, whitening, headroom),
        "readout": RateReadout((owners / (exposure * owners.sum(0))).T, headroom, exposure / mean_trace),
        "sampling": Poisson((owners @ exposure)[:, None]),
    }


def rate_bases(design: Design, means: np.ndarray) -> list[np.ndarray]:
    """What is known of each state when only the ratios of the ``means`` (runs,), less the background, are known.

    If the effects span the identity, they fix the rate and then every Tr(E ρ). Otherwise the states that fit equally
    well share only Tr(A ρ) = 0, for those A in the effects' span that have this value at the fit.
    """
    bases = []
    for index, on_state in enumerate(design.owners.T > 0):
        effects = design.effects[on_state, index]
        span = extend_basis(effects[:0], effects)
        if not in_span(span, np.eye(effects.shape[-1], dtype=complex)):
            seen = np.linalg.lstsq(as_vectors(effects) @ as_vectors(span).T, (means - design.known[:, -1])[on_state])[0]
            span = np.tensordot(np.linalg.svd(seen[None])[2][1:], span, 1)
        bases.append(spanning_basis(span))
    return bases
