"""Fisher scoring for states that are a function of a few real parameters, with any readout.

As in Newton's method, the readout has log barriers and is eliminated from each step. The likelihood need not be
concave in the parameters, so the certificate is local: what the quadratic model can still gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import cholesky, identity_like
from jaxtomo.core.model import Model, Point
from jaxtomo.core.readout import curvature_blocks
from jaxtomo.solvers import ceiling

MAX_ITERATIONS = 300
_DAMPING = 1e-3  # keeps a parameter that the data do not see where it is
_LENGTHS = 16


class _State(NamedTuple):
    parameters: Array
    readout: Array
    barrier: Array
    gap: Array
    iterations: Array


def fit_parameters(
    model: Model,
    states_of: Callable[[Array], Array],
    counts: Array,
    parameters: Array,
    readout: Array,
    tolerance: float,
) -> dict[str, Array]:
    """From these ``parameters`` and this ``readout``. ``states_of`` gives (unknown states, d, d)."""
    floor = 0.03 * tolerance / max(readout.size, 1)
    zero = jnp.zeros((), counts.dtype)

    def probabilities(parameters: Array, readout: Array) -> Array:
        return model.probabilities(Point(states_of(parameters), readout))

    def step(state: _State) -> _State:
        current = state.parameters
        readout = state.readout
        barrier = state.barrier
        point = Point(states_of(current), readout)
        evaluation = model.evaluate(counts, point)
        weights = model.sampling.exposure(counts) / jnp.maximum(evaluation.probabilities, jnp.finfo(counts.dtype).eps)
        jacobian = jnp.moveaxis(jax.jacfwd(probabilities)(current, readout), -1, 0)
        gradient = jnp.einsum("irc,rc->i", jacobian, evaluation.slope)
        _, pull = jax.vjp(lambda readout: model.readout.apply(readout, evaluation.populations), readout)
        (coupling,) = jax.vmap(pull)(jacobian * weights)
        headroom = ceiling.headroom(model.readout, readout)
        stiffness = barrier / readout**2 + barrier / headroom**2
        respond = model.readout.response(readout, curvature_blocks(evaluation.populations, weights), stiffness)
        readout_response = respond(coupling).reshape(current.size, readout.size)
        curvature = jnp.einsum("irc,jrc->ij", jacobian * weights, jacobian)
        curvature -= coupling.reshape(readout_response.shape) @ readout_response.T
        _, root = cholesky(curvature + _DAMPING * identity_like(curvature))

        force = evaluation.gradient.readout + barrier * ceiling.barrier_slope(model.readout, readout)
        move = root.T @ root @ (gradient - readout_response @ force.ravel())
        change = respond(force[None])[0] - (move @ readout_response).reshape(readout.shape)
        decrement = 0.5 * (gradient @ move + (force * change).sum())
        longest = 0.95 / jnp.maximum(jnp.maximum(-change / readout, change / headroom).max(initial=0), 0.95)
        lengths = jnp.append(longest * 0.4 ** jnp.arange(_LENGTHS), 0)

        def loss(length: Array) -> Array:
            moved = readout + length * change
            half_deviance = model.sampling.half_deviance(counts, probabilities(current + length * move, moved)).sum()
            return half_deviance - barrier * ceiling.log_barrier(model.readout, moved)

        length = lengths[jnp.nanargmin(jax.vmap(loss)(lengths))]
        return _State(
            parameters=current + length * move,
            readout=model.readout.interior(readout + length * change, zero),
            barrier=jnp.where(decrement < barrier * max(readout.size, 1), jnp.maximum(0.1 * barrier, floor), barrier),
            gap=jnp.abs(decrement) + barrier * readout.size,
            iterations=state.iterations + 1,
        )

    with jax.default_matmul_precision("highest"):
        inside = model.readout.interior(readout, 1 / counts.sum())
        first = _State(parameters, inside, zero + 0.1, zero + jnp.inf, jnp.zeros((), jnp.int32))
        last = lax.while_loop(lambda state: (state.gap > tolerance) & (state.iterations < MAX_ITERATIONS), step, first)
        fitted = probabilities(last.parameters, last.readout)
    # The barrier balances any force at a ceiling, so the decrement is small there although this is no maximum.
    below_ceiling = (ceiling.headroom(model.readout, last.readout) > 1e-3 * last.readout).all()
    return {
        "parameters": last.parameters,
        "states": states_of(last.parameters),
        "readout": last.readout,
        "probabilities": fitted,
        "statistic": -model.sampling.half_deviance(counts, fitted).sum(),
        "converged": (last.gap <= tolerance) & jnp.isfinite(fitted).all() & below_ceiling,
    }
