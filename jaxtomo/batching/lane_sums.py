"""Sums and matrix products of arrays whose last axis is the batch.

XLA's CPU code is vectorised along that axis only if the compiler unrolls the sum inside it, and it unrolls only short
ones. So there, long sums are made of short ones.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtomo.device import current

_LARGEST_FUSED_PRODUCT = 20_000  # multiplications in one lane, above which a batched matrix product is faster
_SMALLEST_LIBRARY_SUM = 2048  # terms
_SHORT_SUM = 12  # terms
_MOST_PARTS = 8
_LONGEST_WITHOUT_LOOP = 64  # terms


_SMALLEST_HELD_SUM = 500  # terms in one lane


class Value(NamedTuple):
    array: Any
    batched: bool


def summed(terms: Any, axes: tuple[int, ...], avoid_library: bool) -> Any:
    if not current().group or terms.dtype.kind not in "fc":
        return lax.reduce_sum(terms, axes)
    is_held = math.prod(terms.shape[:-1]) >= _SMALLEST_HELD_SUM
    if math.prod(terms.shape[axis] for axis in axes) > _SHORT_SUM:
        axis = max(axes, key=lambda axis: _parts(terms.shape[axis]))
        parts = _parts(terms.shape[axis])
        first, *others = lax.split(terms, [terms.shape[axis] // parts] * parts, axis)
        terms = sum(others, first)
    if avoid_library and terms.dtype.kind == "f" and terms.size >= _SMALLEST_LIBRARY_SUM:
        # This is a + b, in a form that XLA does not recognise as a sum.
        total = lax.reduce(terms, terms.dtype.type(0), lambda a, b: -(-a - b), axes)
    else:
        total = lax.reduce_sum(terms, axes)
    # A sum that is fused into what uses it is not vectorised either.
    return lax.optimization_barrier(total) if is_held else total


def _parts(length: int) -> int:
    return max(parts for parts in range(1, _MOST_PARTS + 1) if length % parts == 0)


def product(left: Value, right: Value, dimensions: Any, result: Any, lanes: int, avoid_library: bool) -> Any | None:
    """``lax.dot_general`` in each lane, whose ``result`` has this shape and type. None if it is too large for lanes."""
    contracted, shared = dimensions
    lengths = tuple(left.array.shape[axis] for axis in contracted[0])
    work = math.prod(result.shape) * math.prod(lengths)
    left, right = (value._replace(array=lax.convert_element_type(value.array, result.dtype)) for value in (left, right))
    if left.batched != right.batched and not shared[0] and work > _LARGEST_FUSED_PRODUCT:
        return _with_shared_factor(left, right, contracted)
    if work > _LARGEST_FUSED_PRODUCT:
        return None

    # Each factor gets its summed axes first. Then come its places among the axes of the result.
    factors = []
    places = []
    next_place = len(shared[0])
    for value, contracted_axes, shared_axes in zip((left, right), contracted, shared, strict=True):
        rank = value.array.ndim - value.batched
        free_axes = [axis for axis in range(rank) if axis not in (*contracted_axes, *shared_axes)]
        factors.append(
            lax.transpose(value.array, [*contracted_axes, *shared_axes, *free_axes, *[rank] * value.batched])
        )
        lane_axis = [result.ndim] * value.batched
        places.append([*range(len(shared_axes)), *range(next_place, next_place + len(free_axes)), *lane_axis])
        next_place += len(free_axes)

    def multiplied(factors: Any, lengths: tuple[int, ...]) -> Any:
        """As a multiplication and a sum, which XLA fuses into one loop."""
        axes = tuple(range(len(lengths)))
        spread = (
            lax.broadcast_in_dim(factor, (*lengths, *result.shape, lanes), [*axes, *(len(axes) + i for i in place)])
            for factor, place in zip(factors, places, strict=True)
        )
        return summed(lax.mul(*spread), axes, avoid_library)

    if not current().group or math.prod(lengths) <= _LONGEST_WITHOUT_LOOP or len(lengths) < 2:
        return multiplied(factors, lengths)
    zero = jnp.zeros((*result.shape, lanes), result.dtype)
    return lax.scan(lambda total, rows: (total + multiplied(rows, lengths[1:]), None), zero, factors)[0]


def _with_shared_factor(left: Value, right: Value, contracted: Any) -> Any:
    """One matrix product for all lanes."""
    if right.batched:
        return lax.dot_general(left.array, right.array, (contracted, ((), ())), "highest")
    swapped = lax.dot_general(right.array, left.array, (contracted[::-1], ((), ())), "highest")
    of_right = right.array.ndim - len(contracted[1])
    return lax.transpose(swapped, [*range(of_right, swapped.ndim - 1), *range(of_right), swapped.ndim - 1])
