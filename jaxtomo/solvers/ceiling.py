"""Keeps a solver below a readout's ``ceiling()``, beyond which its probabilities do not hold.

For a readout with no ceiling, each function does what the bound at zero alone calls for.
"""

import jax.numpy as jnp
from jax import Array

from jaxtomo.core.readout import Readout


def headroom(readout: Readout, parameters: Array) -> Array:
    """How far each parameter is below its ceiling. It is infinite where there is none."""
    ceiling = readout.ceiling()
    return jnp.full_like(parameters, jnp.inf) if ceiling is None else ceiling - parameters


def log_barrier(readout: Readout, parameters: Array) -> Array:
    """Σ ln θ + Σ ln(ceiling − θ)."""
    at_zero = jnp.log(parameters).sum()
    return at_zero if readout.ceiling() is None else at_zero + jnp.log(headroom(readout, parameters)).sum()


def barrier_slope(readout: Readout, parameters: Array) -> Array:
    return 1 / parameters - 1 / headroom(readout, parameters)


def capped(readout: Readout, parameters: Array, proposed: Array) -> Array:
    """``proposed``, but at most halfway from ``parameters`` to the ceiling."""
    return jnp.minimum(proposed, parameters + 0.5 * headroom(readout, parameters))


def stiffened(readout: Readout, parameters: Array, force: Array) -> Array:
    """The force whose stiffness at zero, force / θ, equals that of both bounds: force / θ + force / headroom."""
    return force * (1 + parameters / headroom(readout, parameters))


def from_roots(readout: Readout, roots: Array) -> Array:
    """θ = r², or c · sin²(r / √c) under a ceiling c. Every real r then gives feasible parameters."""
    ceiling = readout.ceiling()
    return roots**2 if ceiling is None else ceiling * jnp.sin(roots / jnp.sqrt(ceiling)) ** 2


def to_roots(readout: Readout, parameters: Array) -> Array:
    ceiling = readout.ceiling()
    return jnp.sqrt(parameters) if ceiling is None else jnp.sqrt(ceiling) * jnp.arcsin(jnp.sqrt(parameters / ceiling))
