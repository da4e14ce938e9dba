"""Sums and matrix products of arrays whose last axis is the batch.

XLA's CPU code is vectorised along that axis only if the compiler unrolls the sum inside it, and it unrolls only short
ones. So there, long sums are made of short ones.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtomo.device import current

_LARGEST_FUSED_PRODUCT = 20_000  # multiplications in one lane, above which a batched matrix product is faster
_SMALLEST_LIBRARY_SUM = 2048  # terms
_SHORT_SUM = 12  # terms
_MOST_PARTS = 8
_LONGEST_WITHOUT_LOOP = 32  # terms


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

    # The terms have the result's axes, the summed ones and the lanes, which are numbered in that order.
    sizes = (*result.shape, *lengths, lanes)
    summed_axes = range(result.ndim, len(sizes) - 1)
    free_axes = itertools.count(len(shared[0]))
    labels = []
    for value, contracted_axes, shared_axes in zip((left, right), contracted, shared, strict=True):
        named = dict(zip(contracted_axes, summed_axes, strict=True)) | {axis: i for i, axis in enumerate(shared_axes)}
        rank = value.array.ndim - value.batched
        labels.append([named[axis] if axis in named else next(free_axes) for axis in range(rank)])
        labels[-1] += [len(sizes) - 1] * value.batched
    leading = list(summed_axes)
    if not current().group and left.batched != right.batched:  # A GPU would transpose a shared factor in every step.
        leading = labels[left.batched]
    order = [*leading, *(label for label in range(len(sizes)) if label not in leading)]
    places = [[order.index(label) for label in each] for each in labels]
    factors = [lax.transpose(value.array, _sorting(each)) for value, each in zip((left, right), places, strict=True)]

    def multiplied(factors: Any, skipped: int = 0) -> Any:
        """As a multiplication and a sum, which XLA fuses into one loop. A loop may have taken the first axis."""
        shape = [sizes[label] for label in order[skipped:]]
        spread = (
            lax.broadcast_in_dim(factor, shape, [place - skipped for place in sorted(each)[skipped:]])
            for factor, each in zip(factors, places, strict=True)
        )
        axes = tuple(axis for axis, label in enumerate(order[skipped:]) if label in summed_axes)
        total = summed(lax.mul(*spread), axes, avoid_library)
        return lax.transpose(total, _sorting([label for label in order if label not in summed_axes]))

    if not current().group or math.prod(lengths) <= _LONGEST_WITHOUT_LOOP or len(lengths) < 2:
        return multiplied(factors)
    zero = jnp.zeros((*result.shape, lanes), result.dtype)
    return lax.scan(lambda total, rows: (total + multiplied(rows, 1), None), zero, factors)[0]


def _sorting(values: list[int]) -> list[int]:
    return sorted(range(len(values)), key=values.__getitem__)


def _with_shared_factor(left: Value, right: Value, contracted: Any) -> Any:
    """One matrix product for all lanes."""
    if right.batched:
        return lax.dot_general(left.array, right.array, (contracted, ((), ())), "highest")
    swapped = lax.dot_general(right.array, left.array, (contracted[::-1], ((), ())), "highest")
    of_right = right.array.ndim - len(contracted[1])
    return lax.transpose(swapped, [*range(of_right, swapped.ndim - 1), *range(of_right), swapped.ndim - 1])
