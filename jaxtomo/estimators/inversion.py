"""Linear inversion, raw and projected. No matrix of the design is formed."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import from_real, hermitian_part, to_real, trace
from jaxtomo.core.model import Model, Point
from jaxtomo.estimators.held import Estimate, frequencies

_MAX_STEPS = 20_000


def linear(model: Model, counts: Array, best: Point, tolerance: Array) -> Estimate:
    """The Hermitian X with the space's equalities that minimises Σ shots · (p(X) − frequency)², by conjugate gradients.

    What the design does not see is left as in the fully mixed state. With an unknown rate, the trace is free in the
    fit and divided out afterwards.
    """
    centre = model.space.centre(counts.dtype)
    rated = model.readout.has_rates
    origin = 0 * centre if rated else centre

    def matrices(vector: Array) -> Array:
        change = model.resolved(model.space.restricted(hermitian_part(from_real(vector))))
        return origin + (change if rated else model.space.tangent(change))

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


def projected(model: Model, counts: Array, best: Point, tolerance: Array) -> Estimate:
    raw = linear(model, counts, best, tolerance)
    states, found = model.space.nearest(raw.states)
    return Estimate(states, raw.converged & found, {"moved": jnp.linalg.norm(states - raw.states, axis=(1, 2))})
