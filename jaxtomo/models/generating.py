"""Transition matrices of many ions on one detector, from the generating function of one ion's counts.

``photons`` gives the model. Its closed form would take most of a fit's time with tens of ions. Here the work is done
in short loops, which the compiler does not repeat for every power, and in real arithmetic, which it vectorises.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.pytree import pytree
from jaxtomo.models.parametric import PoissonReadout

Pair = tuple[Array, Array]  # a real and an imaginary part

_TERMS, _SQUARINGS = 6, 12


def _times(left: Pair, right: Pair) -> Pair:
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


def powers(first: Pair, base: Pair, highest: int) -> Pair:
    """first · base^k for k = 0 … highest, along a new first axis."""
    return lax.scan(lambda power, _: (_times(power, base), power), first, length=highest + 1)[1]


def binned(generating: Pair, weights: Array) -> Array:
    """Rows of probabilities, with ``weights`` from ``photons.bin_weights``. Derivatives pass through their floor."""
    exact = jnp.matmul(jnp.concatenate(generating, 1), weights, precision="highest")
    floored = exact + lax.stop_gradient(jnp.sqrt(exact**2 + (4 * jnp.finfo(exact.dtype).eps) ** 2) - exact)
    return floored / floored.sum(1, keepdims=True)


def _one_ion(light: Pair, depump: Array, repump: Array) -> tuple[Pair, Pair]:
    """(g_dark, g_bright) = exp(M) · (1, 1), by scaling and squaring.

    Any function of the 2 × 2 matrix M is a + b M, and M² = trace · M − determinant.
    """
    scale = 0.5**_SQUARINGS
    trace = (scale * (light[0] - depump - repump), scale * light[1])
    less_determinant = (scale**2 * repump * light[0], scale**2 * repump * light[1])

    def step(value: tuple[Pair, Pair], plan: Array) -> tuple[tuple[Pair, Pair], None]:
        # For E = exp(M) − 1: Horner's scheme, E ← M (1 + E) / n, and then the squarings, E ← E (2 + E).
        (a, b), (share, squaring) = value, plan
        left_a, left_b = (squaring * a[0], squaring * a[1]), (share + squaring * b[0], squaring * b[1])
        right_a, both = (1 + squaring + a[0], a[1]), _times(left_b, b)
        on_one = zip(_times(left_a, right_a), _times(both, less_determinant), strict=True)
        on_matrix = zip(_times(left_a, b), _times(left_b, right_a), _times(both, trace), strict=True)
        return (tuple(map(sum, on_one)), tuple(map(sum, on_matrix))), None  # type: ignore[return-value]

    plans = [(1 / n, 0) for n in range(_TERMS, 0, -1)] + [(0, 1)] * _SQUARINGS
    zero = (jnp.zeros_like(light[0]),) * 2
    (a, b), _ = lax.scan(step, (zero, zero), jnp.asarray(plans, depump.dtype))
    extra = _times(b, light)
    return (1 + a[0], a[1]), (1 + a[0] + scale * extra[0], a[1] + scale * extra[1])


@pytree
class LongPoissonReadout(PoissonReadout):
    """The Poisson readout of one detector."""

    name: ClassVar[str] = "poisson"

    def transition(self, parameters: Array) -> Array:
        (background, bright, depump, repump), (weights,) = parameters, self.weights
        step = np.expm1(1j * np.pi * np.arange(1, len(weights), 2) / len(weights))
        along, across = step.real.astype(parameters.dtype), step.imag.astype(parameters.dtype)
        from_dark, from_bright = _one_ion((bright * along, bright * across), depump, repump)
        size = jnp.exp(background * along)
        dark = powers(
            (size * jnp.cos(background * across), size * jnp.sin(background * across)), from_dark, self.ions[0]
        )
        lit = powers((jnp.ones_like(size), jnp.zeros_like(size)), from_bright, self.ions[0])
        return binned(_times((dark[0][::-1], dark[1][::-1]), lit), weights)
