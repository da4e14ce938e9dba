"""Runs an unbatched kernel over any number of jobs, in batches, on all devices or cores.

Batches have one size on a CPU and a few on a GPU, so a new number of jobs needs no new program, and memory stays flat.
A job's result depends on that job alone.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtomo.batching.programs import Kernel, Recipe, Work, program
from jaxtomo.batching.threads import with_these_settings
from jaxtomo.device import Device, current

Arrays = dict[str, Any]  # NumPy arrays, or pytrees of them

_LEAST_FILLED = 0.6  # of a batch, below which its jobs go into smaller ones
_ONE_BY_ONE = 2  # So many large fits, such as the ends of an interval, take the program of a single one.
_largest_that_fits: dict[Recipe, int] = {}  # for a batch of one, after a larger batch ran out of memory


class Batch(NamedTuple):
    rows: range
    size: int  # with the padding


class Gathered:
    """``array[rows]`` as a leaf of the jobs. Each batch takes its part when its turn comes, while another one runs."""

    def __init__(self, array: np.ndarray, rows: np.ndarray) -> None:
        self.array = array
        self.rows = rows
        self.shape = (len(rows), *array.shape[1:])
        self.dtype = array.dtype

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.array[self.rows[index]]


class _Results:
    """Each thread copies its batch to its place, while the others compute."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.arrays: Any = None
        self.lock = threading.Lock()

    def put(self, rows: range, found: Arrays) -> None:
        with self.lock:
            if self.arrays is None:
                self.arrays = jax.tree.map(lambda part: np.empty((self.count, *part.shape[1:]), part.dtype), found)
        for whole, part in zip(jax.tree.leaves(self.arrays), jax.tree.leaves(found), strict=True):
            whole[rows.start : rows.stop] = part


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def repeated(tree: Any, rows: np.ndarray) -> Any:
    """As ``take``, but only for reading. The one parent of an analysis is not copied for each replicate."""

    def of_leaf(leaf: np.ndarray) -> np.ndarray:
        return np.broadcast_to(leaf, (len(rows), *leaf.shape[1:])) if len(leaf) == 1 else leaf[rows]

    return jax.tree.map(of_leaf, tree)


def by_rows(function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """``function(array)``, for one that treats each row by itself. A repeated row is worked out once."""
    if len(array) < 2 or array.strides[0]:
        return function(array)
    first = function(array[:1])
    return np.broadcast_to(first, (len(array), *first.shape[1:]))


def concatenated(parts: Sequence[Any]) -> Any:
    """Pytrees of arrays, joined along the first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def batches(rows: range, chunk: int, lanes: bool, device: Device) -> list[Batch]:
    """The jobs in batches of at most ``chunk``. They are shared out so that every core or device has one."""
    if not device.batch_sizes:
        step = chunk
        if lanes and device.group and chunk % device.group == 0:  # Such a program skips its empty groups.
            calls = device.workers * -(-len(rows) // (device.workers * chunk))
            step = device.group * -(-len(rows) // (calls * device.group))
        return [Batch(rows[start : start + step], chunk) for start in range(0, len(rows), step)]
    # Each size takes seconds to compile, and up to the last of the smaller ones a batch leaves most of a GPU idle.
    # So padding costs less than another call or another program.
    smaller = [min(size, chunk) for size in (device.batch_sizes if lanes else device.large_batch_sizes)]
    if not lanes and len(rows) <= _ONE_BY_ONE:
        smaller = [1]
    first = next((size for size in smaller if size >= len(rows)), smaller[-1])
    share = len(rows) / len(device.local)
    found = []
    while rows:
        size = chunk if min(len(rows), share) >= _LEAST_FILLED * chunk and first > 1 else first
        found.append(Batch(rows[:size], size))
        rows = rows[size:]
    return found


def run_jobs(
    kernel: Kernel, shared: Any, jobs: Any, chunk: int, lanes: bool, work: Work = "large", **settings: Any
) -> Arrays:
    """``kernel(shared, job, **settings)`` for each job along the first axis of the pytree ``jobs``.

    Args:
        chunk: the most jobs in a batch. It is halved whenever the device runs out of memory.
        lanes: puts the batch last, which pays for small matrices.
        work: decides how the program is optimised.
        settings: these are compiled in.
    """
    device = current()
    common = jax.tree.leaves(shared)
    varying = jax.tree.leaves(jobs)
    x64 = jax.config.read("jax_enable_x64")
    structure = jax.tree.structure((shared, jobs))

    def recipe(size: int) -> Recipe:
        shapes = [*map(np.shape, common), *((size, *leaf.shape[1:]) for leaf in varying)]
        types = (jax.dtypes.canonicalize_dtype(np.result_type(leaf)) for leaf in common + varying)
        described = tuple(map(jax.ShapeDtypeStruct, shapes, types))
        return Recipe(kernel, tuple(settings.items()), structure, described, lanes, work, x64, device)

    single = recipe(1)
    placed: dict[Any, list[jax.Array]] = {}

    results = _Results(len(varying[0]))

    def has_run(batch: Batch, place: Any) -> bool:
        """False if it does not fit in memory."""
        if batch.size > _largest_that_fits.get(single, batch.size):
            return False
        try:
            if place not in placed:
                placed[place] = jax.device_put(common, place)
            results.put(batch.rows, _run_batch(program(recipe(batch.size)).on(place), placed[place], varying, batch))
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            if batch.size == 1:
                raise MemoryError(f"one data set does not fit in the memory of the {device.name}") from error
            _largest_that_fits[single] = min(batch.size // 2, _largest_that_fits.get(single, batch.size))
            return False
        return True

    def run(batch: Batch, place: Any) -> None:
        # A function that called itself would be a cycle, and keep all these arrays until Python next looks for cycles.
        waiting = [batch]
        while waiting:
            if not has_run(part := waiting.pop(), place):
                waiting += batches(part.rows, _largest_that_fits[single], lanes, device)

    planned = batches(range(len(varying[0])), min(chunk, _largest_that_fits.get(single, chunk)), lanes, device)
    _shared_out(run, planned, device)
    return results.arrays


def _run_batch(executable: Callable, common: list[jax.Array], varying: list[np.ndarray], batch: Batch) -> Arrays:
    """The last job fills the batch up."""
    rows, size = batch
    filled = np.minimum(np.arange(rows.start, rows.start + size), rows.stop - 1)
    index = slice(rows.start, rows.stop) if len(rows) == size else filled
    results = executable(np.int32(len(rows)), *common, *(np.asarray(leaf[index]) for leaf in varying))
    return jax.tree.map(lambda result: np.asarray(result)[: len(rows)], results)


def _shared_out(run: Callable[[Batch, Any], None], planned: list[Batch], device: Device) -> None:
    """Each batch goes to the device that is free first."""
    places = device.local
    if len(planned) == 1:
        run(planned[0], places[0])
        return
    free: SimpleQueue = SimpleQueue()
    for worker in range(device.workers):
        free.put(places[worker % len(places)])

    def on_a_free_device(batch: Batch) -> None:
        place = free.get()
        try:
            run(batch, place)
        finally:
            free.put(place)

    pool = ThreadPoolExecutor(device.workers)
    try:
        list(pool.map(with_these_settings(on_a_free_device), planned))
    finally:
        pool.shutdown(cancel_futures=True)
