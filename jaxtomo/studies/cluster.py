"""Hands a study's pieces to the workers of a Dask cluster. Only this process writes to the study's folder."""

import itertools
import json
import os
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from jaxtomo.batching.chunks import Arrays
from jaxtomo.batching.source import source_digest
from jaxtomo.errors import InputError
from jaxtomo.studies.pieces import Piece, compute

_CONNECT_SECONDS = 15
_IN_FLIGHT = 1024


def on_cluster(pieces: Sequence[Piece], scheduler: Any) -> Generator[tuple[Piece, Arrays], None, None]:
    """Each piece with its result, as it finishes. ``scheduler`` is an address, a scheduler file or a client.

    Dask gives the pieces of a worker that dies to the others.
    """
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask. In the folder of jaxtomo, run: pip install ".[cluster]"') from None
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            address = _address(str(scheduler))
            try:
                client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"no Dask scheduler answers at {address} ({error}). "
                    "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
                ) from None
            stack.enter_context(client)
        waiting = iter(pieces)
        run = os.urandom(4).hex()
        running: dict[distributed.Future, Piece] = {}
        finished = distributed.as_completed(loop=client.loop)
        stack.callback(lambda: [future.release() for future in running])

        def submit(count: int) -> None:
            for piece in itertools.islice(waiting, count):
                future = client.submit(_work, piece, source_digest(), key=f"jaxtomo-{piece.key}{run}")
                running[future] = piece
                finished.add(future)

        submit(_IN_FLIGHT)
        for future in finished:
            try:
                arrays = future.result()
            except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
                raise InputError(
                    f"the cluster lost a piece of work ({type(error).__name__}). Check that the scheduler runs and "
                    "that the workers have memory enough, then run the study again to resume."
                ) from None
            yield running.pop(future), arrays
            future.release()
            submit(1)


def _address(scheduler: str) -> str:
    """The text itself, or the address in the file that it names. Dask would wait for a missing file for ever."""
    if not scheduler.endswith(".json"):
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_bytes())["address"])
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{scheduler} is missing, or is not a Dask scheduler file. "
            f"Start `dask scheduler` with `--scheduler-file {scheduler}`, and wait until it has written the file."
        ) from None


def _work(piece: Piece, digest: str) -> Arrays:
    if source_digest() != digest:
        raise InputError("a worker has another version of jaxtomo or JAX. Install the same ones on every machine.")
    return compute(piece)
