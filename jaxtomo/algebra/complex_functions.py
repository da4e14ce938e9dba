"""Complex functions in real arithmetic that vectorises. XLA's own guard against overflow, one number at a time."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

_TERMS = 11  # of the series of sine and cosine, which then hold to rounding up to π/2


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Σ coefficients[n] · xⁿ."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def reciprocal(z: Array) -> Array:
    norm = 1 / (z.real**2 + z.imag**2)
    return lax.complex(z.real * norm, -z.imag * norm)


def root(z: Array) -> Array:
    """One of the two square roots of a number that is not zero."""
    is_right = z.real > 0
    larger = jnp.sqrt(0.5 * (jnp.sqrt(z.real**2 + z.imag**2) + jnp.where(is_right, z.real, -z.real)))
    smaller = 0.5 * z.imag / larger
    return lax.complex(jnp.where(is_right, larger, smaller), jnp.where(is_right, smaller, larger))


def exp(z: Array) -> Array:
    half_turns = jnp.floor(z.imag * (1 / math.pi) + 0.5)
    angle = z.imag - math.pi * half_turns
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(0.5 * half_turns))
    cosine = polynomial([(-1) ** n / math.factorial(2 * n) for n in range(_TERMS)], angle * angle)
    sine = angle * polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(_TERMS)], angle * angle)
    modulus = sign * jnp.exp(z.real)
    return lax.complex(modulus * cosine, modulus * sine)
