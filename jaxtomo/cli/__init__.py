"""The ``jaxtomo`` command. Nothing here imports NumPy or JAX until a command runs, so that help is immediate."""

import atexit
import gc
import os
import sys
from contextlib import suppress
from typing import NoReturn

from jaxtomo.cli.interrupt import exit_on_interrupt

__all__ = ["main"]


def prepare_process() -> None:
    # Importing and tracing make millions of objects that stay, which the collector would go through again and again.
    gc.set_threshold(500_000, 20, 100)
    exit_on_interrupt()


def _leave(statuses: list[int]) -> None:
    """After all other handlers. Python would go on to take every module apart, for a tenth of a short run's time."""
    for status in statuses:
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        os._exit(status)


def main() -> NoReturn:
    statuses: list[int] = []
    atexit.register(_leave, statuses)
    prepare_process()
    from jaxtomo.cli.app import execute

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    statuses.append(execute(sys.argv[1:]))
    sys.exit(statuses[0])
