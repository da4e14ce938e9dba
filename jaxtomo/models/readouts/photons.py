"""Poisson readout with depumping and repumping, as a differentiable transition matrix.

Over a detection window each ion turns from bright to dark at the rate ``depump`` and back at the rate ``repump``,
any number of times. A bright ion gives ``bright`` counts per window, and the detector adds ``background``.
The generating function E[z^count] of one ion that starts dark or bright is

    (g_dark, g_bright) = exp([[−repump, repump], [depump, −depump + bright · (z − 1)]]) · (1, 1),

and that of a detector is a product of these. Its values at N points of the unit circle give the probabilities
of the counts below N by a Fourier sum. The points are the roots of z^N = −1, which come in conjugate pairs,
so half of them are enough. The work is done in short loops and real arithmetic, which the compiler vectorises.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_ROOM = 1.5  # the factor by which a fit may raise the largest mean count without loss of accuracy
_ACCURACY = 1e-13  # of the probabilities
_TERMS = 7  # of the Taylor series of the matrix exponential
_SQUARINGS = 12  # The series is summed for M / 2^12, and its result is squared 12 times.

Pair = tuple[Array, Array]  # a real and an imaginary part


def count_limit(mean: float) -> int:
    """A count N, close to the smallest, for which P(Poisson(mean) ≥ N) is below 5e-14."""
    mean = max(mean, 1e-3)
    limit = math.ceil(mean)
    while True:
        # The tail is below the geometric series first_term / (1 − ratio).
        first_term = math.exp(limit * math.log(mean) - mean - math.lgamma(limit + 1))
        ratio = mean / (limit + 1)
        if not first_term > _ACCURACY / 2 * (1 - ratio):
            return limit
        limit += 1


def bin_weights(edges: tuple[float, ...], largest_mean: float) -> np.ndarray:
    """The real matrix (N, bins) from a generating function G to the probabilities of the bins.

        P(count < m) = (2/N) Re Σ_j G(z_j) (1 − z_j^−m) / (1 − 1/z_j),    z_j = exp(iπ (2j + 1)/N),  j < N/2

    The first N/2 rows multiply Re G and the others Im G. ``largest_mean`` is background + ions · bright.
    Probabilities are accurate to 1e-13 up to 1.5 times that mean. Far beyond it they are wrong, as counts
    of N and more wrap around: make new weights if a fit goes there.
    """
    size = 2 * math.ceil(count_limit(_ROOM * largest_mean) / 2)
    ends = np.clip(np.floor([-1, *edges, size]) + 1, 0, size).astype(np.int64)
    odd = np.arange(1, size, 2)[:, None]
    sums = np.expm1(-1j * np.pi * (odd * ends % (2 * size)) / size) / np.expm1(-1j * np.pi * odd / size)
    weights = np.diff(sums, axis=1) * 2 / size
    return np.concatenate([weights.real, -weights.imag])


def detector_transition(
    background: ArrayLike, bright: ArrayLike, depump: ArrayLike, repump: ArrayLike, ions: int, weights: ArrayLike
) -> jax.Array:
    """The distribution (ions + 1, bins) of one detector's bin, with row k for k ions that start bright.

        G_k(z) = exp(background · (z − 1)) · g_bright(z)^k · g_dark(z)^(ions − k)

    The four rates are scalars and set the float type; ``weights`` comes from `bin_weights`. Entries are kept
    above the rounding level. Derivatives pass through that floor, so they are right also where an entry is zero.
    """
    dtype = jnp.result_type(background, bright, depump, repump, float)
    background, bright, depump, repump, weights = (
        jnp.asarray(value, dtype) for value in (background, bright, depump, repump, weights)
    )
    z_minus_one = np.expm1(1j * np.pi * np.arange(1, len(weights), 2) / len(weights))
    real = z_minus_one.real.astype(dtype)
    imag = z_minus_one.imag.astype(dtype)
    g_dark, g_bright = _one_ion((bright * real, bright * imag), depump, repump)
    modulus = jnp.exp(background * real)
    g_background = (modulus * jnp.cos(background * imag), modulus * jnp.sin(background * imag))
    dark_powers = powers(g_background, g_dark, ions)
    one = (jnp.ones_like(modulus), jnp.zeros_like(modulus))
    bright_powers = powers(one, g_bright, ions)
    falling_dark_powers = (dark_powers[0][::-1], dark_powers[1][::-1])  # Row k has ions − k dark ions.
    return binned(_times(falling_dark_powers, bright_powers), weights)


def _times(left: Pair, right: Pair) -> Pair:
    """The product of two complex numbers."""
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


def powers(first: Pair, base: Pair, highest: int) -> Pair:
    """first · base^k for k = 0 … highest, along a new first axis."""
    return lax.scan(lambda power, _: (_times(power, base), power), first, length=highest + 1)[1]


def binned(generating: Pair, weights: Array) -> Array:
    """Bin probabilities from rows of generating functions, with ``weights`` from `bin_weights`.

    Probabilities are raised smoothly to at least 4 eps. Derivatives are those of the values before that floor.
    """
    exact = jnp.matmul(jnp.concatenate(generating, 1), weights, precision="highest")
    floor = 4 * jnp.finfo(exact.dtype).eps
    floored = exact + lax.stop_gradient(jnp.sqrt(exact**2 + floor**2) - exact)
    return floored / floored.sum(1, keepdims=True)


def _one_ion(light: Pair, depump: Array, repump: Array) -> tuple[Pair, Pair]:
    """(g_dark, g_bright) = exp(M) · (1, 1), by scaling and squaring. ``light`` is bright · (z − 1).

    Any function of the 2 × 2 matrix M is a + b M, and M² = trace · M − determinant.
    """
    scale = 0.5**_SQUARINGS
    trace = (scale * (light[0] - depump - repump), scale * light[1])
    minus_determinant = (scale**2 * repump * light[0], scale**2 * repump * light[1])

    def step(value: tuple[Pair, Pair], plan: Array) -> tuple[tuple[Pair, Pair], None]:
        # For E = exp(M) − 1: Horner's scheme, E ← M (1 + E) / n, and then the squarings, E ← E (2 + E).
        # Both are a product (left_a + left_b M)(right_a + b M), so one loop does both. ``squaring`` is 0 or 1.
        a, b = value
        one_over_n, squaring = plan
        left_a = (squaring * a[0], squaring * a[1])
        left_b = (one_over_n + squaring * b[0], squaring * b[1])
        right_a = (1 + squaring + a[0], a[1])
        quadratic = _times(left_b, b)  # the coefficient of M²
        a_terms = zip(_times(left_a, right_a), _times(quadratic, minus_determinant), strict=True)
        b_terms = zip(_times(left_a, b), _times(left_b, right_a), _times(quadratic, trace), strict=True)
        return (tuple(map(sum, a_terms)), tuple(map(sum, b_terms))), None  # type: ignore[return-value]

    plans = [(1 / n, 0) for n in range(_TERMS, 0, -1)] + [(0, 1)] * _SQUARINGS
    zero = (jnp.zeros_like(light[0]),) * 2
    (a, b), _ = lax.scan(step, (zero, zero), jnp.asarray(plans, depump.dtype))
    # M · (1, 1) = (0, scale · light), as the pumping rates in each row cancel.
    b_light = _times(b, light)
    g_dark = (1 + a[0], a[1])
    g_bright = (1 + a[0] + scale * b_light[0], a[1] + scale * b_light[1])
    return g_dark, g_bright
