"""x"""

import jax.numpy as jnp
from jax import Array


def positive(probabilities: Array) -> Array:
    """Probabilities that are safe to divide by: an impossible outcome that was never seen is ordinary."""
    return jnp.maximum(probabilities, jnp.finfo(probabilities.dtype).tiny ** 0.5)
