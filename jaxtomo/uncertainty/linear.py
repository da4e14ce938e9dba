"""The linear profile: an interval around the unbiased estimate Σ c · frequency, with no fit of a state.

For a fixed readout, an identifiable observable is a linear function Σ c[run, bin] · p[run, bin] of
the probabilities. Its likelihood ratio is taken with each run's p free on its simplex. No positivity
enters, so there is no bias, and the χ² threshold holds in large systems.

A product readout that is fitted enters to first order, through weights on the references, so their noise is in the
interval too.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.hermitian import from_real, hermitian_part, to_real
from jaxtomo.core.model import Model, Point
from jaxtomo.models.readouts.fixed import PerfectReadout


@jax.jit
def _probabilities(model: Model, states: Array) -> Array:
    return model.probabilities(Point(states, jnp.zeros(0)))


@jax.jit
def _linear_part(model: Model, coordinates: Array) -> Array:
    """The change of the probabilities for a change of the states."""
    change = hermitian_part(from_real(coordinates))
    return jax.jvp(lambda states: _probabilities(model, states), (change,), (change,))[1]


@jax.jit
def _adjoint(model: Model, states: Array, weights: Array) -> Array:
    _, pull_back = jax.vjp(
        lambda populations: model.readout.apply(jnp.zeros(0), populations), model.measurement.apply(states)
    )
    return to_real(model.measurement.adjoint(*pull_back(weights)))


def coefficients(model: Model, shots: np.ndarray, operator: np.ndarray) -> np.ndarray:
    """The c with Σ c · p = Σ_state Tr(operator[state] · ρ[state]), for an ``operator`` within the span.

    Among all such c it has the least variance at the fully mixed state, so it does not depend on the data.
    It is NaN where the equations are too ill conditioned to solve. For a product readout it weighs the
    underlying outcomes, and ``through_readout`` takes it to the bins.
    """
    from scipy.sparse.linalg import LinearOperator, lsqr

    if not model.readout.is_fixed:
        model = replace(model, readout=PerfectReadout(np.zeros(0)))
    centre = model.space.centre(jnp.result_type(float))
    large = model.measurement.many_ions
    if not large:  # Count every copy of a spin block, as dense matrices do.
        centre = model.space.normalised(centre * model.space.copies())
    mixed = np.asarray(_probabilities(model, centre))
    spread = np.sqrt(shots[:, None] / np.where(mixed > 1e-14, mixed, np.inf))

    def from_weights(weights: np.ndarray) -> np.ndarray:
        return np.asarray(_adjoint(model, centre, weights.reshape(spread.shape) * spread)).ravel()

    def to_weights(vector: np.ndarray) -> np.ndarray:
        return (np.asarray(_linear_part(model, vector.reshape(*operator.shape[:-2], -1))) * spread).ravel()

    target = np.stack([operator.real, operator.imag], -3).ravel()
    design = LinearOperator((len(target), spread.size), from_weights, to_weights, dtype=float)
    weights = lsqr(design, target, atol=1e-13, btol=1e-13, conlim=1e12, iter_lim=2000 if large else 20_000)[0]
    solved = np.linalg.norm(from_weights(weights) - target) <= 1e-5 * np.linalg.norm(target)
    return weights.reshape(spread.shape) * (spread if solved else np.nan)


@jax.jit
def through_readout(model: Model, best: Point, on_outcomes: Array) -> Array:
    """From weights on the underlying outcomes to weights on the bins, for a readout that is fitted."""
    return model.readout.weights_on_bins(best.readout, model.measurement.apply(best.states), on_outcomes)


def estimate(weights: Array, counts: Array) -> Array:
    return (weights * counts / jnp.maximum(counts.sum(-1, keepdims=True), 1e-30)).sum()


def upper_end(weights: Array, counts: Array, threshold: Array) -> Array:
    """The highest Σ c · p with a likelihood ratio within ``threshold``. For the lowest, negate c and the result.

    With a multiplier ν the best p is counts / (λ + ν · (max c − c)) in each run, where λ ≥ 0 normalises it.
    If λ = 0 leaves probability over, that goes to an empty bin with the highest c.
    """
    shots = counts.sum(-1, keepdims=True)
    top = weights.max(-1, keepdims=True)
    drop = top - weights
    seen = counts > 0

    def tilted(multiplier: Array) -> tuple[Array, Array]:
        def denominators(offset: Array) -> Array:
            return jnp.where(seen, offset + multiplier * drop, 1)

        def climb(offset: Array, _: None) -> tuple[Array, None]:
            # 1 / Σp is concave in λ, so Newton's method rises to the root from below.
            shares = counts / denominators(offset)
            total = shares.sum(-1, keepdims=True)
            slope = (shares / denominators(offset)).sum(-1, keepdims=True)
            return offset + jnp.maximum(total * (total - 1) / jnp.maximum(slope, 1e-30), 0), None

        lowest = jnp.maximum((counts - multiplier * drop).max(-1, keepdims=True), 0)
        denominator = denominators(lax.scan(climb, lowest, length=10)[0])
        ratio = 2 * (counts * jnp.log(jnp.where(seen, denominator / jnp.maximum(shots, 1e-30), 1))).sum()
        return ratio, (top * (shots > 0)).sum() - (drop * counts / denominator).sum()

    def bisect(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        beyond = tilted(middle)[0] > threshold
        return (jnp.where(beyond, bracket[0], middle), jnp.where(beyond, middle, bracket[1])), None

    unit = 1 / jnp.maximum(drop.max(), 1e-12)
    (_, multiplier), _ = lax.scan(bisect, (1e-4 * unit, 1e4 * unit * (1 + counts.sum())), length=26)
    return tilted(multiplier)[1]
