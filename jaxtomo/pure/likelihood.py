"""The probabilities of a model, their likelihood, and draws from them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtomo.core.checks import check_key, checked_counts, checked_point, is_traced, shaped
from jaxtomo.core.model import Model
from jaxtomo.errors import InputError


def probabilities(model: Model, states: ArrayLike, readout: ArrayLike | None = None) -> Array:
    """The probability of each bin in each run, (runs, bins).

        p[run, bin] = Σ_k Q[k, bin] · Tr(Π[run, k] · ρ[run])

    Args:
        states: (unknown states, d, d).
        readout: its parameters, as in a ``Fit``. A model that fits no readout needs none.

    >>> import jax, jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]])
    >>> jt.probabilities(model, [np.diag([0.75, 0.25])]).tolist()
    [[0.75, 0.25]]
    """
    point = checked_point(model, states, readout)
    with jax.default_matmul_precision("highest"):
        return model.probabilities(point)


def log_likelihood(model: Model, counts: ArrayLike, states: ArrayLike, readout: ArrayLike | None = None) -> Array:
    """The log-likelihood that ``fit`` maximises.

        L = Σ counts[run, bin] · ln p[run, bin]

    By JAX's convention for complex numbers, its gradient in a state is the conjugate of Σ counts / p · Π.

    Args:
        counts: (runs, bins).
        states: (unknown states, d, d).
        readout: its parameters, as in a ``Fit``. A model that fits no readout needs none.

    >>> import jax, jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]])
    >>> round(float(jt.log_likelihood(model, [[3, 1]], [np.eye(2) / 2])), 3)
    -2.773
    """
    return model.sampling.log_likelihood(checked_counts(model, counts), probabilities(model, states, readout))


def draw(key: Array, model: Model, states: ArrayLike, shots: ArrayLike, readout: ArrayLike | None = None) -> Array:
    """One data set, (runs, bins). It has no derivative. For a batch, vmap over keys.

        counts[run] ~ Multinomial(shots[run], p[run])

    Args:
        shots: for all runs, or for each, (runs,). Where totals are not set, the model's own exposure holds.
        states: (unknown states, d, d).
        readout: its parameters, as in a ``Fit``. A model that fits no readout needs none.

    >>> import jax, jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]])
    >>> jt.draw(jax.random.key(0), model, [np.diag([1, 0])], 100).tolist()
    [[100.0, 0.0]]
    """
    check_key(key)
    chances = lax.stop_gradient(probabilities(model, states, readout))
    runs, bins = model.shape
    totals = shaped("shots", shots, (runs,) if np.ndim(shots) else (), "one number, or (runs,)")
    if not is_traced(shots) and not (np.isfinite(np.asarray(shots)) & (np.asarray(shots) >= 0)).all():
        raise InputError("`shots` is negative or not finite. Give numbers of shots.")
    # Any counts with these totals tell the sampling its exposure.
    like = jnp.broadcast_to(totals, runs)[:, None].astype(chances.dtype) * (jnp.arange(bins) == 0)
    return model.sampling.draw(key, model.sampling.exposure(like), chances)
