"""The ``jaxtomo`` command. Nothing here imports NumPy or JAX until a command runs, so that help is immediate."""

import gc
import sys
from typing import NoReturn

from jaxtomo.cli.interrupt import exit_on_interrupt

__all__ = ["main"]


def prepare_process() -> None:
    # Importing and tracing make millions of objects that stay, which the collector would go through again and again.
    gc.set_threshold(500_000, 20, 100)
    exit_on_interrupt()


def main() -> NoReturn:
    prepare_process()
    from jaxtomo.cli.app import execute

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    status = execute(sys.argv[1:])
    gc.freeze()  # The same at the exit.
    sys.exit(status)
