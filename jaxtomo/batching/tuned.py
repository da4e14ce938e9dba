"""The tuned batching as a pure transform, which nests in itself and in ``jit``, ``vmap`` and ``grad``.

Small problems run in groups, with the batch on the last axis. Large ones run one after another on a CPU. LAPACK never
gets a batch there. A batch of batches is flattened into one, so that the groups are full.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxtomo import policy
from jaxtomo.batching.lanes import across_lanes
from jaxtomo.batching.lapack import without_lapack_batches
from jaxtomo.device import current

_BYTES_AN_ENTRY = 512  # what a call holds in all, for each entry of its largest array
# Up to JAX 0.10, XLA runs independent loops at the same time. Later, a second one would only add to the compilation.
_CPU_STREAMS = 2 if jax.__version_info__ < (0, 11) else 1
_FULL_GROUPS = 8  # An inner batch with so many groups gains nothing from being merged with an outer one.


class _Program(NamedTuple):
    """A traced function of a flat list of arrays, among which are those that it closed over."""

    call: Callable[..., list[Any]]
    largest: int  # entries of the largest array that it makes
    lanes: bool

    @property
    def group(self) -> int:
        """How many calls run side by side."""
        device = current()
        if device.group is None:
            return device.batch(self.largest, _BYTES_AN_ENTRY * self.largest)
        return device.group if self.lanes else 1


def _largest_array(jaxpr: Any) -> int:
    sizes = [getattr(variable.aval, "size", 1) for equation in jaxpr.eqns for variable in equation.outvars]
    inner = [part for equation in jaxpr.eqns for part in jax.tree.leaves(equation.params)]
    sizes += [
        _largest_array(getattr(part, "jaxpr", part))
        for part in inner
        if isinstance(part, core.Jaxpr | core.ClosedJaxpr)
    ]
    return max([1, *sizes])


def _traced(function: Callable, arguments: tuple, lanes: bool | None) -> tuple[_Program, list[Any], Any]:
    """The program, the arrays that it closed over, and the structure of its result."""
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    count = len(closed.consts)
    largest = _largest_array(closed.jaxpr)

    def call(*flat: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, flat[:count], *flat[count:])

    program = _Program(call, largest, largest <= policy.LANES_UP_TO_ENTRIES if lanes is None else lanes)
    return program, list(closed.consts), jax.tree.structure(shapes)


def _merged(marks: Sequence[bool], marked: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """``others``, with the ``marked`` values in the marked places."""
    remaining = iter(marked)
    return [next(remaining) if mark else other for mark, other in zip(marks, others, strict=True)]


def _in_groups(program: _Program, batched: Sequence[bool], *flat: Any) -> list[Any]:
    jobs = list(itertools.compress(flat, batched))
    count = len(jobs[0])

    def one(job: list[Any]) -> list[Any]:
        return program.call(*_merged(batched, job, flat))

    size = min(program.group, count)
    if size <= 1:
        return lax.map(one, jobs)
    on_cpu = current().is_cpu
    together = jax.jit(across_lanes(one, avoid_library=on_cpu) if program.lanes else jax.vmap(one))
    if size == count:
        return together(jobs)
    # The last group is filled up with copies of the last job.
    streams = _CPU_STREAMS if on_cpu and count >= _FULL_GROUPS * size else 1
    places = np.minimum(np.arange(count + -count % (streams * size)), count - 1).reshape(streams, -1, size)
    by_stream = [lax.map(together, [leaf[groups] for leaf in jobs]) for groups in places]
    results = map(jnp.concatenate, zip(*by_stream, strict=True))
    return [result.reshape(places.size, *result.shape[2:])[:count] for result in results]


def _over_batch(program: _Program, batched: Sequence[bool]) -> Callable[..., list[Any]]:
    """The program for arguments of which some have a leading axis."""
    run = custom_vmap(without_lapack_batches(partial(_in_groups, program, batched)))

    @run.def_vmap
    def nested(outer: int, in_outer: Sequence[bool], *flat: Any) -> tuple[list[Any], list[bool]]:
        first = list(batched).index(True)
        inner = flat[first].shape[int(in_outer[first])]
        if inner >= _FULL_GROUPS * program.group:
            results = lax.map(lambda job: run(*_merged(in_outer, job, flat)), list(itertools.compress(flat, in_outer)))
            return results, [True] * len(results)

        def flattened(array: Any, has_outer: bool, has_inner: bool) -> Any:
            if not (has_outer or has_inner):
                return array
            array = jnp.expand_dims(array, [axis for axis, has in enumerate((has_outer, has_inner)) if not has])
            return jnp.broadcast_to(array, (outer, inner, *array.shape[2:])).reshape(outer * inner, *array.shape[2:])

        in_either = [a or b for a, b in zip(in_outer, batched, strict=True)]
        results = _over_batch(program, in_either)(*map(flattened, flat, in_outer, batched))
        return [result.reshape(outer, inner, *result.shape[1:]) for result in results], [True] * len(results)

    return run


def _differentiable(program: _Program, batched: Sequence[bool]) -> Callable[..., list[Any]]:
    """The batch-last transform drops a function's own derivative rules, so derivatives go through ``jax.vmap``."""
    run = jax.custom_jvp(lambda *flat: _over_batch(program, batched)(*flat))

    def derivative(primals: tuple, tangents: tuple) -> tuple:
        moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents]

        def one(points: list[Any], changes: list[Any]) -> Any:
            moving = list(itertools.compress(points, moves))
            return jax.jvp(lambda moved: program.call(*_merged(moves, moved, points)), (moving,), (changes,))

        axes = [0 if mark else None for mark in batched]
        together = jax.vmap(one, (axes, list(itertools.compress(axes, moves))))
        return together(list(primals), list(itertools.compress(tangents, moves)))

    run.defjvp(derivative, symbolic_zeros=True)
    return run


def tuned_under_vmap(function: Callable[..., Any], lanes: bool) -> Callable[..., Any]:
    """The same function of pytrees of arrays, which ``jax.vmap`` runs on the tuned path. It has no derivative."""

    def wrapped(*arguments: Any) -> Any:
        program, constants, structure = _traced(function, arguments, lanes)
        single = custom_vmap(program.call)

        @single.def_vmap
        def rule(_: int, batched: Sequence[bool], *flat: Any) -> tuple[list[Any], list[bool]]:
            results = _over_batch(program, batched)(*flat)
            return results, [True] * len(results)

        return jax.tree.unflatten(structure, single(*constants, *jax.tree.leaves(arguments)))

    return wrapped


def mapped(function: Callable[..., Any], *batches: Any, lanes: bool | None = None) -> Any:
    """``function`` along the first axis of every array in ``batches``. By default its size decides on ``lanes``."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batches)
    program, constants, structure = _traced(function, one, lanes)
    leaves = jax.tree.leaves(batches)
    run = _differentiable(program, [False] * len(constants) + [True] * len(leaves))
    return jax.tree.unflatten(structure, run(*constants, *leaves))
