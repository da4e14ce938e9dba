"""Poisson readout with depumping and repumping, as a differentiable transition matrix.

Over a detection window each ion turns from bright to dark at the rate ``depump`` and back at the rate ``repump``,
any number of times. A bright ion gives ``bright`` counts per window, and the detector adds ``background``.
The generating function E[z^count] of one ion that starts dark or bright is

    (g_dark, g_bright) = exp([[−repump, repump], [depump, −depump + bright · (z − 1)]]) · (1, 1),

and that of a detector is a product of these. Its values at N points of the unit circle give the probabilities
of the counts below N by a Fourier sum. The points are the roots of z^N = −1, which come in conjugate pairs,
so half of them are enough. The exponential and its derivatives have closed forms.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtomo.algebra import complex_functions
from jaxtomo.core.padding import padded_to, usual_size

_ROOM = 1.5  # the factor by which a fit may raise the largest mean count without loss of accuracy
_ACCURACY = 1e-13  # of the probabilities

_NEARLY_DEGENERATE = 0.25  # Below this |δ²|, series take the place of the eigenvalues.
_SERIES_TERMS = 8
_MOST_BINS_DOUBLED = 24

_held = lax.optimization_barrier  # keeps XLA from computing an array again for each entry that uses it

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


def _fourier_length(needed: int) -> int:
    """One of a few sizes, so that a change of brightness seldom needs a new program."""
    return max(2 ** (needed - 1).bit_length(), 64) if needed <= 256 else usual_size(needed)


def with_more_bins(weights: tuple[np.ndarray, ...]) -> tuple[tuple[np.ndarray, ...], np.ndarray, int]:
    """Each detector's weights with empty bins added, the places of the joint bins among all, and how many those are."""
    bins = [table.shape[1] for table in weights]
    sizes = [usual_size(count) for count in bins]
    if len(bins) == 1 and bins[0] > 6:
        sizes = [12 * -(-bins[0] // 12) if bins[0] <= _MOST_BINS_DOUBLED else 16 * -(-bins[0] // 16)]
    if math.prod(sizes) > 2 * math.prod(bins):  # With many detectors, the padding would multiply up.
        sizes = bins
    places = np.arange(math.prod(sizes)).reshape(sizes)[tuple(map(slice, bins))].ravel()
    more = tuple(padded_to(table, len(table), size) for table, size in zip(weights, sizes, strict=True))
    return more, places, math.prod(sizes)


def bin_weights(edges: tuple[float, ...], largest_mean: float) -> np.ndarray:
    """The real matrix (N, bins) from a generating function G to the probabilities of the bins.

        P(count < m) = (2/N) Re Σ_j G(z_j) (1 − z_j^−m) / (1 − 1/z_j),    z_j = exp(iπ (2j + 1)/N),  j < N/2

    The first N/2 rows multiply Re G and the others Im G. ``largest_mean`` is background + ions · bright.
    Probabilities are accurate to 1e-13 up to 1.5 times that mean. Far beyond it they are wrong, as counts
    of N and more wrap around: make new weights if a fit goes there.
    """
    size = _fourier_length(count_limit(_ROOM * largest_mean))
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
    return _floored(_with_slopes((background, bright, depump, repump), ions, weights, 0)[0])


def detector_tangent(rates: tuple[ArrayLike, ...], ions: int, weights: ArrayLike) -> tuple[Array, Array]:
    """``detector_transition`` for its four ``rates``, and its derivatives by them, (4, ions + 1, bins)."""
    found = _with_slopes(rates, ions, weights, len(rates))
    return _floored(found[0]), found[1:]


def _with_slopes(rates: tuple[ArrayLike, ...], ions: int, weights: ArrayLike, slopes: int) -> Array:
    """The probabilities, followed by their derivatives by the first so many rates."""
    dtype = jnp.result_type(*rates, float)
    background, bright, depump, repump = (jnp.asarray(rate, dtype) for rate in rates)
    weights = jnp.asarray(weights, dtype)
    angles = np.pi * np.arange(1, len(weights), 2) / len(weights)
    z_minus_one = np.expm1(1j * angles).astype(jnp.result_type(dtype, np.complex64))
    g_background, g, derivatives = _one_ion(z_minus_one, background, bright, depump, repump)

    # By the product rule, each row is (the generating function of all other ions) × (a factor for one ion).
    factors = jnp.stack(_held([g * (1 / ions), g * (z_minus_one / ions), *derivatives][: 1 + slopes]), -1)
    k = np.arange(ions + 1)
    others = g_background[:, None] * _power(g[1], k[:-1]) * _power(g[0], k[-2::-1])
    others = _held(others)
    without_dark = jnp.pad(others, ((0, 0), (0, 1))) * (ions - k).astype(dtype)
    without_bright = jnp.pad(others, ((0, 0), (1, 0))) * k.astype(dtype)
    factors, without_dark, without_bright = _held((factors, without_dark, without_bright))
    generating = factors[0, :, :, None] * without_dark[:, None] + factors[1, :, :, None] * without_bright[:, None]
    # As one matrix, it need not be transposed for the product.
    flat = generating.reshape(len(generating), -1)
    parts = zip((flat.real, flat.imag), jnp.split(weights, 2), strict=True)
    real, imaginary = (jnp.einsum("nx,nc->xc", part, rows, precision="highest") for part, rows in parts)
    return (real + imaginary).reshape(*generating.shape[1:], -1)


def _power(base: Array, exponents: np.ndarray) -> Array:
    """(points, exponents), from repeated squares."""
    result = jnp.ones((len(base), len(exponents)), base.dtype)
    for bit in range(int(exponents.max()).bit_length()):
        result = jnp.where(exponents >> bit & 1, result * base[:, None], result)
        base = base * base
    return result


def _one_ion(
    z_minus_one: np.ndarray, background: Array, bright: Array, depump: Array, repump: Array
) -> tuple[Array, Array, list[Array]]:
    """The background's generating function, (g_dark, g_bright), and their derivatives by the last three rates.

    The matrix has the eigenvalues m ± δ, and its exponential is c + s · (matrix − m), with c = e^m cosh δ and
    s = e^m sinh(δ) / δ. Both are entire functions of δ².
    """
    light = bright * z_minus_one
    m = 0.5 * (light - depump - repump)
    square = m * m + repump * light  # δ²
    close = square.real**2 + square.imag**2 < _NEARLY_DEGENERATE**2
    delta = complex_functions.root(jnp.where(close, 1, square))
    delta = jnp.where(delta.real * m.real + delta.imag * m.imag < 0, -delta, delta)
    large = m + delta
    small = -repump * light * complex_functions.reciprocal(large)  # m − δ, without the cancellation
    exponents = jnp.stack([background * z_minus_one, jnp.where(close, m, large), jnp.where(close, m, small)])
    g_background, first, second = _held(complex_functions.exp(_held(exponents)))

    near = jnp.where(close, square, 0)
    orders = range(_SERIES_TERMS)
    series = [[1 / math.factorial(2 * n + 1) for n in orders], [(n + 1) / math.factorial(2 * n + 3) for n in orders]]
    sinh, sinh_slope = (first * complex_functions.polynomial(terms, near) for terms in series)
    inverse = 0.5 * complex_functions.reciprocal(delta)
    s = jnp.where(close, sinh, (first - second) * inverse)
    c = jnp.where(close, sinh + 2 * near * sinh_slope, 0.5 * (first + second))
    s_slope = jnp.where(close, sinh_slope, 2 * (c - s) * inverse * inverse)  # by δ²

    s, c, s_slope, small = _held((s, c, s_slope, small))

    starts_bright = np.array([[0], [1]], m.real.dtype)
    offset = starts_bright * light - m  # (matrix − m) · (1, 1)
    g = jnp.where(close, c - m * s, second - small * s) + starts_bright * light * s
    g = _held(g)
    by_square = 0.5 * s + s_slope * offset
    by_trace = 0.5 * (g - s) + m * by_square
    by_light = by_trace + repump * by_square + starts_bright * s
    return g_background, g, [z_minus_one * by_light, -by_trace, light * by_square - by_trace]


def _times(left: Pair, right: Pair) -> Pair:
    """The product of two complex numbers."""
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


def powers(first: Pair, base: Pair, highest: int) -> Pair:
    """first · base^k for k = 0 … highest, along a new first axis."""
    return lax.scan(lambda power, _: (_times(power, base), power), first, length=highest + 1)[1]


def binned(generating: Pair, weights: Array) -> Array:
    """Bin probabilities from rows of generating functions, with ``weights`` from `bin_weights`."""
    return _floored(jnp.matmul(jnp.concatenate(generating, 1), weights, precision="highest"))


def _floored(exact: Array) -> Array:
    """Probabilities raised smoothly to at least 4 eps. Derivatives are those of the values before that floor."""
    floor = 4 * jnp.finfo(exact.dtype).eps
    floored = exact + lax.stop_gradient(jnp.sqrt(exact**2 + floor**2) - exact)
    return floored / floored.sum(1, keepdims=True)
