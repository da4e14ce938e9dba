"""Poisson readout with depumping and repumping, as a differentiable transition matrix.

Over a detection window each ion turns from bright to dark at the rate ``depump`` and back at the rate ``repump``,
any number of times. It gives ``bright`` counts a window while bright, and the detector adds ``background``.
The generating function E[z^count] of one ion that starts dark or bright is

    (g_dark, g_bright) = exp([[−repump, repump], [depump, −depump + bright · (z − 1)]]) · (1, 1),

and that of a detector is a product of these. Its values at N points of the unit circle give the probabilities
of the counts below N by a Fourier sum. The points are the roots of z^N = −1, which come in conjugate pairs,
so half of them are enough.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_ROOM = 1.5  # A fit may raise the largest mean by this factor,
_ACCURACY = 1e-13  # and the probabilities are still this accurate.
_SERIES_BELOW = 0.1
_SERIES_TERMS = 7


def count_limit(mean: float) -> int:
    """A count N, close to the smallest, for which P(Poisson(mean) ≥ N) is below 5e-14."""
    mean = max(mean, 1e-3)
    limit = math.ceil(mean)
    # The tail is below a geometric series that starts at its first term.
    while math.exp(limit * math.log(mean) - mean - math.lgamma(limit + 1)) > _ACCURACY / 2 * (1 - mean / (limit + 1)):
        limit += 1
    return limit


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
    size = len(weights)
    step = jnp.asarray(np.expm1(1j * np.pi * np.arange(1, size, 2) / size), jnp.result_type(dtype, 1j))
    from_dark, from_bright = _one_ion(bright * step, depump, repump)
    generating = jnp.exp(background * step) * _powers(from_bright, ions) * _powers(from_dark, ions)[::-1]
    exact = jnp.matmul(jnp.concatenate([generating.real, generating.imag], 1), weights, precision="highest")
    floored = exact + jax.lax.stop_gradient(jnp.sqrt(exact**2 + (4 * jnp.finfo(dtype).eps) ** 2) - exact)
    return floored / floored.sum(1, keepdims=True)


def _one_ion(light: jax.Array, depump: jax.Array, repump: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(g_dark, g_bright) for ``light`` = bright · (z − 1).

    A 2 × 2 matrix M with eigenvalues m ± s has exp(M) = e^m (cosh s + (M − m) sinh(s)/s). Where the eigenvalues
    meet, s has no derivative, and a series in s² takes over.
    """
    half = (light - depump + repump) / 2
    square = half * half + depump * repump
    close = square.real**2 + square.imag**2 < _SERIES_BELOW**2

    small = jnp.where(close, square, 0)
    cosh, sinhc = jnp.ones_like(small), jnp.ones_like(small)
    for n in range(2 * _SERIES_TERMS - 2, 0, -2):
        cosh, sinhc = 1 + cosh * small * (1 / (n * (n - 1))), 1 + sinhc * small * (1 / (n * (n + 1)))
    scale = jnp.exp(half - repump)

    # Each eigenvalue is a diagonal entry of M plus a shift, which avoids the cancellation in m ± s.
    root = jnp.sqrt(jnp.where(close, 1, square))
    root = jnp.where(root.real * half.real + root.imag * half.imag < 0, -root, root)
    shift = jnp.where(close, 0, depump * repump / (half + root))
    plus, minus = jnp.exp(light - depump + shift), jnp.exp(-repump - shift)

    even = jnp.where(close, scale * cosh, (plus + minus) / 2)
    odd = jnp.where(close, scale * sinhc, (plus - minus) / (2 * root))
    return even + (repump - half) * odd, even + (depump + half) * odd


def _powers(base: jax.Array, highest: int) -> jax.Array:
    """base^k for k = 0 … highest, along a new first axis. Repeated squaring keeps derivatives finite at zero."""
    exponents = np.arange(highest + 1)[:, None]
    powers = jnp.where(exponents & 1, base, 1)
    for bit in range(1, int(highest).bit_length()):
        base = base * base
        powers = powers * jnp.where(exponents >> bit & 1, base, 1)
    return powers
