"""Runs an unbatched kernel over any number of jobs, in fixed chunks, on all devices or cores.

A chunk has one shape, so one compilation serves every number of jobs and memory stays flat. A job's
result depends on that job alone.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxtomo import policy
from jaxtomo.batching.cache_entries import cache_folder, repair_entries
from jaxtomo.batching.lanes import across_lanes
from jaxtomo.batching.lapack import without_lapack_batches
from jaxtomo.batching.traces import is_ours, traced_once

Arrays = dict[str, Any]  # NumPy arrays, or pytrees of them
Kernel = Callable[..., dict[str, Any]]  # (shared, job, **settings)

# For small matrices on a CPU, XLA's own loops beat the library calls that it would otherwise make.
_CPU_LANES_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}
_compiling = threading.Lock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenated(parts: Sequence[Any]) -> Any:
    """Pytrees of arrays, joined along the first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def run_jobs(kernel: Kernel, shared: Any, jobs: Any, chunk: int, lanes: bool, **settings: Any) -> Arrays:
    """``kernel(shared, job, **settings)`` for each job along the first axis of the pytree ``jobs``.

    ``settings`` are compiled in. ``lanes`` puts the batch last, which pays for small matrices.
    """
    count = len(jax.tree.leaves(jobs)[0])
    devices = jax.local_devices()
    x64 = jax.config.read("jax_enable_x64")
    leaves, structure = jax.tree.flatten((shared, take(jobs, np.zeros(chunk, int))))
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    with _compiling:
        program = _program(kernel, tuple(settings.items()), lanes, structure, shapes, x64)
    starts = range(0, count, chunk)
    placed = [jax.device_put(jax.tree.leaves(shared), device) for device in devices[: len(starts)]]
    job_leaves = jax.tree.leaves(jobs)

    def run(start: int) -> Arrays:
        rows = slice(start, start + chunk)
        index = rows if start + chunk <= count else np.minimum(np.arange(start, start + chunk), count - 1)
        with jax.enable_x64(x64):  # The setting belongs to a thread.
            results = program(*placed[start // chunk % len(placed)], *(leaf[index] for leaf in job_leaves))
        return jax.tree.map(lambda result: np.asarray(result)[: count - start], results)

    parts = [run(0)] if len(starts) == 1 else []
    if not parts:
        pool = ThreadPoolExecutor(max(len(devices), cores()) if devices[0].platform == "cpu" else 2 * len(devices))
        try:
            parts = list(pool.map(run, starts))
        finally:
            pool.shutdown(cancel_futures=True)
    return concatenated(parts)


def batched(kernel: Kernel, lanes: bool, shared: Any, jobs: Any, **settings: Any) -> dict[str, jax.Array]:
    """One chunk, as a pure function. Chunks run in several threads at once, so LAPACK must get no batch."""
    return without_lapack_batches(partial(_mapped, partial(kernel, shared, **settings), lanes))(jobs)


def _mapped(function: Callable, lanes: bool, jobs: Any) -> dict[str, jax.Array]:
    count = len(jax.tree.leaves(jobs)[0])
    if count == 1:
        return jax.tree.map(lambda result: result[None], function(take(jobs, 0)))
    if not lanes:
        return jax.vmap(function)(jobs)
    if jax.default_backend() != "cpu" or count % policy.CPU_LANES:
        return across_lanes(function)(jobs)
    blocks = jax.tree.map(lambda leaf: leaf.reshape(count // policy.CPU_LANES, policy.CPU_LANES, *leaf.shape[1:]), jobs)
    results = jax.lax.map(across_lanes(function), blocks)
    return jax.tree.map(lambda result: result.reshape(count, *result.shape[2:]), results)


@lru_cache(maxsize=64)
def _program(kernel: Kernel, settings: tuple, lanes: bool, structure: Any, shapes: tuple, x64: bool) -> Callable:
    def flat(*leaves: jax.Array) -> dict[str, jax.Array]:
        return batched(kernel, lanes, *jax.tree.unflatten(structure, leaves), **dict(settings))

    function: Callable = flat
    if folder := cache_folder():
        repair_entries()
        if is_ours(kernel, structure, settings):
            backend = jax.default_backend()
            identity = (kernel.__module__, kernel.__name__, settings, lanes, structure, shapes, x64, backend)
            function = traced_once(flat, shapes, identity, folder)
    return jax.jit(function, compiler_options=_accepted_options() if lanes else None)


@cache
def _accepted_options() -> dict[str, Any]:
    """The tuning options that this version of XLA knows."""
    accepted: dict[str, Any] = {}
    for name, value in _CPU_LANES_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
            accepted[name] = value
    return accepted
