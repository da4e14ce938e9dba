"""Single steps of the RρR method, from which to build a loop of your own."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import hermitian_part, identity_like, inner
from jaxtomo.core.checks import checked_counts, checked_point, is_traced, shaped
from jaxtomo.core.model import Model
from jaxtomo.errors import InputError
from jaxtomo.solvers.rhor import RhoR, readout_ascent

_LENGTHS = 0.5 ** np.arange(12)


def rhor_step(
    model: Model, counts: ArrayLike, states: ArrayLike, readout: ArrayLike | None = None, dilution: ArrayLike = jnp.inf
) -> Array:
    """The states after one diluted RρR step, as Řeháček, Hradil, Knill and Lvovsky give it.

        ρ → (1 + εR) ρ (1 + εR) / trace,    R = Σ counts / p · F / shots

    F is the effect of a bin, Σ_k Q[k, bin] Π[run, k], and the shots are those on that state. A small ε always raises
    the likelihood. ε = ∞ is plain RρR, which may cycle.

    Args:
        counts: (runs, bins).
        states: (unknown states, d, d).
        readout: its parameters, as in a ``Fit``. A model that fits no readout needs none.
        dilution: ε. It may be traced.

    >>> import jax, jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]])
    >>> stepped = jt.rhor_step(model, [[75, 25]], [np.eye(2) / 2])
    >>> round(float(stepped[0, 0, 0].real), 3)
    0.9
    """
    counts = checked_counts(model, counts)
    point = checked_point(model, states, readout)
    obstacle = RhoR().obstacle(model)
    if obstacle is not None:
        raise InputError(f"`model` has no RρR step: {obstacle}. Use `fit`.")
    epsilon = shaped("dilution", dilution, (), "one number").astype(point.readout.dtype)
    if not is_traced(dilution) and not np.asarray(dilution) >= 0:
        raise InputError(f"`dilution` is {dilution}. Give a number from 0 up to inf.")
    finite = jnp.where(jnp.isinf(epsilon), 0, epsilon)
    length = jnp.where(jnp.isinf(epsilon), 1, finite / (1 + finite))
    with jax.default_matmul_precision("highest"):
        gradient = model.evaluate(counts, point).gradient.states
        identity = identity_like(gradient)
        # This is shots · (R − 1), whatever multiple of the identity the gradient leaves out.
        excess = gradient - inner(gradient, point.states)[:, None, None] * identity
        operator = identity + length * excess / model.shots_on_states(counts)[:, None, None]
        return hermitian_part(model.space.normalised(operator @ point.states @ operator))


def readout_step(model: Model, counts: ArrayLike, states: ArrayLike, readout: ArrayLike) -> Array:
    """The readout's parameters after one step of projected-gradient ascent, with the states held.

        Q → projection of Q + t · P ∂L/∂Q

    The gradient comes from autodiff, and the readout's preconditioner P makes t = 1 about right. Of t = 1, 1/2, 1/4, …
    and 0, the one with the highest likelihood is taken, so the likelihood never falls.

    Args:
        counts: (runs, bins).
        states: (unknown states, d, d).
        readout: its parameters, as in a ``Fit``. For a free readout they are Q, (outcomes, bins).

    >>> import jaxtomo as jt, numpy as np
    >>> z = [np.diag([1, 0]), np.diag([0, 1])]
    >>> model = jt.model([z, z, z], known={0: [1, 0], 1: [0, 1]}, bins=2)
    >>> counts, states, flat = [[90, 10], [20, 80], [55, 45]], [np.eye(2) / 2], np.full((2, 2), 0.5)
    >>> better = jt.readout_step(model, counts, states, flat)
    >>> bool(jt.log_likelihood(model, counts, states, better) > jt.log_likelihood(model, counts, states, flat))
    True
    """
    counts = checked_counts(model, counts)
    point = checked_point(model, states, readout)

    def loss(parameters: Array) -> Array:
        return model.sampling.half_deviance(counts, model.probabilities(point._replace(readout=parameters))).sum()

    with jax.default_matmul_precision("highest"):
        ascent = partial(readout_ascent, model, counts, point, -jax.grad(loss)(point.readout))
        trials = jnp.concatenate([jax.vmap(ascent)(jnp.asarray(_LENGTHS, point.readout.dtype)), point.readout[None]])
        return trials[jnp.nanargmin(jax.vmap(loss)(lax.stop_gradient(trials)))]
