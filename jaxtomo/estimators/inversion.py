"""Linear inversion, raw and projected. No matrix of the design is formed."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import dagger, from_real, hermitian_part, to_real, trace
from jaxtomo.core.model import Model, Point
from jaxtomo.estimators.held import Estimate, frequencies, has_rates

_MAX_STEPS = 20_000


def linear(model: Model, counts: Array, best: Point, tolerance: Array) -> Estimate:
    """The Hermitian X of trace one that minimises Σ shots · (p(X) − frequency)², by conjugate gradients.

    What the design does not see is left as in the fully mixed state. With an unknown rate, the trace is free in the
    fit and divided out afterwards.
    """
    centre = model.space.centre(counts.dtype)
    rated = has_rates(model)
    origin = 0 * centre if rated else centre

    def matrices(vector: Array) -> Array:
        change = model.resolved(model.space.restricted(hermitian_part(from_real(vector))))
        return origin + (change if rated else change - trace(change)[:, None, None] * centre)

    def probabilities(vector: Array) -> Array:
        return model.probabilities(Point(matrices(vector), best.readout))

    zero = jnp.zeros_like(to_real(centre))
    exposure = model.sampling.exposure(counts)
    offset, forward = jax.linearize(probabilities, zero)
    backward = jax.linear_transpose(forward, zero)
    weights = exposure / exposure.sum()

    def normal(vector: Array) -> Array:
        return backward(weights * forward(vector))[0]

    right = backward(weights * (frequencies(model, counts) - offset))[0]
    eps = jnp.finfo(counts.dtype).eps
    # Going on below rounding would amplify it along the directions that are not measured.
    goal = jnp.maximum(eps**0.75 * jnp.linalg.norm(right), 10 * eps * jnp.linalg.norm(weights * offset))
    solution, _ = jax.scipy.sparse.linalg.cg(normal, right, tol=0, atol=jax.lax.stop_gradient(goal), maxiter=_MAX_STEPS)
    found = matrices(solution)
    converged = (jnp.linalg.norm(normal(solution) - right) <= 100 * goal) & (trace(found) > 0).all()
    return Estimate(model.space.normalised(found), converged, {})


def nearest_states(matrices: Array) -> Array:
    """The density matrices nearest to Hermitian ones in the Hilbert–Schmidt norm: their spectra on the simplex."""
    import optax

    values, vectors = jnp.linalg.eigh(matrices)
    return (vectors * jax.vmap(optax.projections.projection_simplex)(values)[:, None, :]) @ dagger(vectors)


def projected(model: Model, counts: Array, best: Point, tolerance: Array) -> Estimate:
    raw = linear(model, counts, best, tolerance)
    states = hermitian_part(nearest_states(raw.states))
    return Estimate(states, raw.converged, {"moved": jnp.linalg.norm(states - raw.states, axis=(1, 2))})
