"""Multinomial draws that are cheap under `jax.vmap`.

A multinomial is a chain of binomials. Those with a small mean are drawn by inversion, and the others by
transformed rejection: algorithm BTRS of Hörmann, *The generation of binomial random variates*, J. Stat. Comput.
Simul. 46, 101 (1993). Nothing is approximated beyond rounding.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtomo.algebra.complex_functions import polynomial

_SMALL_MEAN = 10  # The rejection method holds from this mean on.
_INVERSION_STEPS = 48  # Below that mean, a larger count has a probability under 1e-17.
_STEPS_AT_ONCE = 6
_MOST_ROUNDS = 64  # A round accepts more than 2 in 3, so all of these fail with a probability under 1e-30.
_LONGEST_CHAIN = 32  # More bins than this are drawn in two stages.
# Symmetric states put probabilities right on the thresholds between two ways to draw. These lie a little higher, so
# that rounding decides nothing, and a seed gives the same counts on every device.
_ABOVE_TIES = 1 + 2**-17

# By word size: the odd number nearest 2^bits / golden ratio, and the shifts and multipliers of a bijective
# mixer (the finalisers of MurmurHash3 and of SplitMix64).
_MIXERS = {
    32: (0x9E3779B9, ((16, 0x85EBCA6B), (13, 0xC2B2AE35)), 16),
    64: (0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)), 31),
}


_held = jax.lax.optimization_barrier  # keeps XLA from computing an array again for each use


class _Inversion(NamedTuple):
    k: jax.Array
    left: jax.Array  # the uniform number less the probability of the counts below k
    term: jax.Array  # the probability of k
    drawn: jax.Array


class _Rejection(NamedTuple):
    """The state of the rejection loop."""

    attempt: jax.Array
    drawn: jax.Array  # the count, or −1 until a proposal is accepted


@jax.jit
def multinomial(key: jax.Array, shots: ArrayLike, probabilities: ArrayLike) -> jax.Array:
    """Counts (runs, bins), in the float type of ``probabilities`` (runs, bins), for ``shots`` (runs,) whole shots.

        count[c] ~ Binomial(shots − Σ_{b<c} count[b], p[c] / Σ_{b≥c} p[b])

    Rows need not sum to one, and negative entries count as zero. Shots may reach 1e12 in float64 and 2²⁴ in
    float32. Under `jax.vmap` a draw depends on its own key and inputs alone, never on the rest of the batch.
    """
    probabilities = jnp.maximum(probabilities, 0.0)
    runs, bins = probabilities.shape
    shots = jnp.broadcast_to(jnp.asarray(shots, probabilities.dtype), runs)
    # Runs with no shots at the end change no other run's draw, so that an experiment can be padded with them.
    used = jnp.where(shots > 0, jnp.arange(1, runs + 1), 0).max()
    if bins <= _LONGEST_CHAIN:
        return _chain(key, shots, probabilities, used)
    # Share the shots among groups of bins, then within all groups at once, to keep the chains short.
    size = math.isqrt(bins)
    groups = -(-bins // size)
    padded = jnp.pad(probabilities, ((0, 0), (groups * size - bins, 0))).reshape(runs, groups, size)
    key_among, key_within = jax.random.split(key)
    totals = _chain(key_among, shots, padded.sum(-1), used)
    counts = _chain(key_within, totals.ravel(), padded.reshape(runs * groups, size), used * groups)
    return counts.reshape(runs, groups * size)[:, -bins:]


def _chain(key: jax.Array, shots: jax.Array, probabilities: jax.Array, used: jax.Array) -> jax.Array:
    """Draw one bin after another, each as a binomial of the shots that remain. Only ``used`` runs have any."""
    runs, bins = probabilities.shape
    word = jnp.dtype(f"uint{8 * shots.dtype.itemsize}")
    seed = jax.random.bits(key, (2,), word)
    here = probabilities.T[:-1]
    later = jax.lax.cumsum(probabilities.T[1:], reverse=True)
    # Draw the less likely of "this bin" and "a later bin": a small p has full relative precision, and 1 − p has not.
    is_likelier = here > later * _ABOVE_TIES
    rarer = jnp.where(is_likelier, later, here) / jnp.where(later > 0, here + later, 1)
    streams = jnp.arange(bins - 1, dtype=word)[:, None] * used.astype(word) + jnp.arange(runs, dtype=word)

    def draw_bin(remaining: jax.Array, inputs: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        p, flipped, stream = inputs
        seeded_stream = mix_bits(mix_bits(stream ^ seed[0]) + seed[1])
        count = _binomial(seeded_stream, seed[0], remaining, p)
        count = jnp.where(flipped, remaining - count, count)
        return remaining - count, count

    last, counts = jax.lax.scan(draw_bin, shots, (rarer, is_likelier, streams))
    return jnp.concatenate([counts, last[None]]).T


@jax.jit
def mix_bits(words: jax.Array) -> jax.Array:
    """A bijective hash of unsigned integers."""
    _, rounds, last_shift = _MIXERS[8 * words.dtype.itemsize]
    for shift, multiplier in rounds:
        words = (words ^ words >> shift) * words.dtype.type(multiplier)
    return words ^ words >> last_shift


def uniform_from_bits(stream: jax.Array, salt: jax.Array, position: jax.Array | int) -> jax.Array:
    """The number at ``position`` in each stream, uniform on the open interval (0, 1).

    On a CPU this is much faster than `jax.random`, which is therefore used only to seed the streams.
    """
    bits = 8 * stream.dtype.itemsize
    info = np.finfo(f"float{bits}")
    step = jnp.asarray(position, stream.dtype) * stream.dtype.type(_MIXERS[bits][0])
    words = mix_bits(mix_bits(stream + step) ^ salt)
    return ((words >> (bits - info.nmant)).astype(info.dtype) + 0.5) * info.eps


def _binomial(stream: jax.Array, salt: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """Binomial(n, p) for p up to about 1/2."""
    small = ~(n * p >= _SMALL_MEAN * _ABOVE_TIES)
    by_inversion = _invert(uniform_from_bits(stream, salt, 0), n, p, skip=~small)
    by_rejection = _reject(stream, salt, n, p, skip=small)
    return jnp.where(small, by_inversion, by_rejection)


def _invert(u: jax.Array, n: jax.Array, p: jax.Array, skip: jax.Array) -> jax.Array:
    """The smallest count whose cumulative probability reaches the uniform number ``u``."""
    odds = p / (1 - p)

    def is_short(state: _Inversion) -> jax.Array:
        # Rounding can leave u above the whole sum: stop where the terms become negligible.
        return (state.left > 0) & (state.term > jnp.finfo(u.dtype).eps / 16)

    def advance(state: _Inversion) -> _Inversion:
        for _ in range(_STEPS_AT_ONCE):
            k, left, term, count = state
            state = _Inversion(k + 1, left - term, term * ((n - k) * odds * (1 / (k + 1))), count)
            state = state._replace(drawn=jnp.where(is_short(state), k + 1, count))
        return state

    first = _Inversion(jnp.zeros((), u.dtype), jnp.where(skip, 0, u), jnp.exp(n * _log1p(-p)), jnp.zeros_like(u))
    return jax.lax.while_loop(lambda state: (state.k < _INVERSION_STEPS) & is_short(state).any(), advance, first).drawn


def _reject(stream: jax.Array, salt: jax.Array, n: jax.Array, p: jax.Array, skip: jax.Array) -> jax.Array:
    """Algorithm BTRS, with Hörmann's a, b and α. Entries marked in ``skip`` are not drawn, and return 0."""
    q = 1 - p
    deviation = jnp.sqrt(n * p * q)
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    alpha = (2.83 + 5.1 / b) * deviation
    # XLA works this out anew for each use, and would round n · p + p differently in some. With two modes, that matters.
    mode = jnp.floor((n + 1) * p)
    centre = n * p - mode + 0.5
    below = mode + 1
    above = n - mode + 1
    slope = _log1p((p * above - q * below) / (q * below))
    sides = _held(jnp.stack([below, above]))
    offset = _stirling(sides).sum(0)

    def propose(state: _Rejection) -> _Rejection:
        attempt, count = state
        u = uniform_from_bits(stream, salt, 2 * attempt + 1) - 0.5
        v = uniform_from_bits(stream, salt, 2 * attempt + 2)
        u, v = _held((u, v))
        rim = 0.5 - jnp.abs(u)
        d = _held(jnp.floor((2 * a / rim + b) * u + centre))
        # Both sides of the mode in one array, so that each function is compiled once.
        moves = _held(jnp.stack([d, -d]))
        logarithms, errors = _held((_log1p(_held(moves / sides)), _stirling(sides + moves)))
        # ln(P(mode + d) / P(mode)), arranged so that its terms are of the size of d and not of n.
        terms = (sides + moves - 0.5) * logarithms + errors
        log_ratio = d * slope - terms[0] - terms[1] + offset
        in_range = (d > -below) & (d < above)
        accept = in_range & (v * alpha <= _held((a / rim**2 + b) * jnp.exp(log_ratio)))
        return _Rejection(attempt + 1, jnp.where((count < 0) & accept, mode + d, count))

    def unfinished(state: _Rejection) -> jax.Array:
        return (state.attempt < _MOST_ROUNDS) & (state.drawn < 0).any()

    start = _Rejection(attempt=jnp.int32(0), drawn=jnp.where(skip, 0, -jnp.ones_like(n)))
    count = jax.lax.while_loop(unfinished, propose, start).drawn
    return jnp.where(count < 0, mode, count)


@jax.jit
def _stirling(x: jax.Array) -> jax.Array:
    """The error of Stirling's formula, ln Γ(x) − (x − 1/2) ln x + x − ln √(2π), for whole x ≥ 1."""
    r = 1 / x
    s = r * r
    error = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))
    for k in range(1, 10):  # The series is too inaccurate below 10.
        exact = math.lgamma(k) - (k - 0.5) * math.log(k) + k - math.log(2 * math.pi) / 2
        error = jnp.where(x == k, exact, error)
    return error


@jax.jit
def _log1p(x: jax.Array) -> jax.Array:
    """ln(1 + x) for x > −1, in arithmetic that vectorises. On a CPU, XLA calls a library for each number."""
    info = np.finfo(x.dtype)
    word = np.dtype(f"int{info.bits}")
    whole = 1 + x
    # 1 + x = 2^exponent · mantissa, with the mantissa between √½ and √2.
    bits = jax.lax.bitcast_convert_type(whole, word)
    exponent = (bits - np.sqrt(0.5).astype(x.dtype).view(word)) >> info.nmant
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    excess = jnp.where(exponent == 0, x, mantissa - 1)  # A small x has digits that 1 + x has lost.
    s = excess / (2 + excess)
    s, exponent = _held((s, exponent.astype(np.int32).astype(x.dtype)))
    return exponent * math.log(2) + s * polynomial([2 / (2 * n + 1) for n in range(11)], s * s)
