"""Compiles a kernel for a batch of one size, once, with the options that suit its work."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtomo.batching import stored_programs
from jaxtomo.batching.cache_entries import STORED_APART, cache_folder, repair_entries
from jaxtomo.batching.lanes import across_lanes
from jaxtomo.batching.lapack import without_lapack_batches
from jaxtomo.batching.source import is_ours
from jaxtomo.batching.threads import give_way
from jaxtomo.device import Device, cores, current, processor_features

# A brief program runs for less time than optimising it would take. A small one is best left to one core, as other
# batches run beside it, and a large one may spread each operation over all.
Work = Literal["brief", "small", "large"]
Kernel = Callable[..., dict[str, Any]]  # (shared, job, **settings)


@dataclass(frozen=True)
class Recipe:
    """All that determines a program, but for the package's source."""

    kernel: Kernel
    settings: tuple
    structure: Any  # of (shared, jobs)
    shapes: tuple  # of its leaves
    lanes: bool  # whether the batch is the last axis
    work: Work
    x64: bool
    device: Device

    def flat(self, count: jax.Array, *leaves: jax.Array) -> dict[str, jax.Array]:
        shared, jobs = jax.tree.unflatten(self.structure, leaves)
        return batched(self.kernel, self.lanes, shared, jobs, count, **dict(self.settings))


class Program:
    """Threads that ask for the same executable wait for one compilation. Different programs compile side by side."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.lock = threading.Lock()
        self.executables: dict[Any, Callable] = {}

    def on(self, place: Any) -> Callable:
        """For one of JAX's devices. It takes the number of jobs that count, and then the recipe's leaves."""
        with self.lock:
            if place not in self.executables:
                self.executables[place] = self._loaded_or_compiled(place)
            return self.executables[place]

    def lowered(self, place: Any, name: str = "flat") -> Any:
        sharding = jax.device_put(np.int32(0), place).sharding
        shapes = (jax.ShapeDtypeStruct((), np.int32), *self.recipe.shapes)
        placed = [jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding) for each in shapes]
        function = partial(self.recipe.flat)
        function.__name__ = name  # type: ignore[attr-defined]
        give_way()
        with _tracing:
            return jax.jit(function, out_shardings=sharding, keep_unused=True).lower(*placed)

    def _loaded_or_compiled(self, place: Any) -> Callable:
        recipe = self.recipe
        folder = cache_folder()
        path = None
        if folder and is_ours(recipe.kernel, recipe.structure, recipe.settings):
            identity = vars(recipe) | {"kernel": (recipe.kernel.__module__, recipe.kernel.__name__)}
            with _finding:
                path = stored_programs.path_of(identity, place, folder)
            if found := stored_programs.load(path, place):
                return found
        if folder:
            repair_entries()
        # An executable that came from JAX's cache loses its code when it is stored again. A new name is never there.
        lowered = self.lowered(place) if path is None else self.lowered(place, STORED_APART + os.urandom(8).hex())
        compiled = _compiled(lowered, _options(recipe))
        if path is not None:
            stored_programs.store(path, lowered, compiled, place)
        return compiled


# Python traces one program at a time anyway. In turns, the first can be compiled while the next is traced.
_tracing = threading.RLock()
_finding = threading.Lock()
_known = lru_cache(maxsize=64)(Program)


def program(recipe: Recipe) -> Program:
    with _finding:
        return _known(recipe)


def batched(
    kernel: Kernel, lanes: bool, shared: Any, jobs: Any, count: jax.Array | None = None, **settings: Any
) -> dict[str, jax.Array]:
    """One batch, as a pure function. Results after the first ``count`` mean nothing.

    Batches run in several threads at once, so on a CPU LAPACK must get one matrix at a time.
    """
    return without_lapack_batches(partial(_mapped, partial(kernel, shared, **settings), lanes))(jobs, count)


def _mapped(function: Callable, lanes: bool, jobs: Any, count: jax.Array | None) -> dict[str, jax.Array]:
    size = len(jax.tree.leaves(jobs)[0])
    group = current().group
    if size == 1:
        return jax.tree.map(lambda result: result[None], function(jax.tree.map(lambda leaf: leaf[0], jobs)))
    if not lanes:
        return jax.vmap(function)(jobs)
    if group is None or size % group or size == group:
        return across_lanes(function)(jobs)
    together = jax.jit(across_lanes(function))
    groups = jax.tree.map(lambda leaf: jnp.reshape(leaf, (size // group, group, *leaf.shape[1:])), jobs)

    def group_at(index: jax.Array | int) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False), groups)

    def add_group(index: jax.Array, results: Any) -> Any:
        found = together(group_at(index))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0), results, found)

    shapes = together.eval_shape(group_at(0))
    empty = jax.tree.map(lambda part: jnp.zeros((size // group, *part.shape), part.dtype), shapes)
    results = lax.fori_loop(0, -(-(size if count is None else count) // group), add_group, empty)
    return jax.tree.map(lambda result: result.reshape(size, *result.shape[2:]), results)


def _options(recipe: Recipe) -> dict[str, Any]:
    """For XLA. On a CPU, its first level of optimisation compiles a third faster than its default, and runs as fast."""
    if not recipe.device.is_cpu:
        return {"xla_gpu_autotune_level": 0}  # Timing rival kernels adds seconds to each compilation.
    is_brief = recipe.work == "brief"
    is_small = recipe.lanes or recipe.work != "large"
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1 if is_brief else min(2 * cores(), 32)}
    skipped = []
    if not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = 0 if is_brief else 1
    if jax.__version_info__ < (0, 11):
        # The older code generator compiles twice as fast. For large arrays the newer one's code runs twice as fast.
        options["xla_cpu_use_fusion_emitters"] = not is_small
        # The first would drop ``optimization_barrier`` before it has any effect. The second aborts on one that is kept.
        skipped += ["cse_barrier_expander", "small-while-loop-hoisting"]
    if is_small:
        options["xla_cpu_multi_thread_eigen"] = False
        options["xla_cpu_experimental_ynn_fusion_type"] = ""  # At these sizes XLA's own loops beat that library.
        # Asking for wider vectors than the processor has makes the fits half as slow again.
        options["xla_cpu_prefer_vector_width"] = 512 if "avx512f" in processor_features() else 256
        skipped.append("cpu-parallel-task-assigner")
    if recipe.lanes:
        # They copy nested loops over and over, for a fifth of the compilation. ``across_lanes`` has done their work.
        skipped += ["while-loop-invariant-code-motion", "simplify-while-loops"]
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


def _compiled(lowered: Any, options: dict[str, Any]) -> Callable:
    """XLA drops options between its versions, and names the one that it does not know."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
    return _compiled(lowered, known)
