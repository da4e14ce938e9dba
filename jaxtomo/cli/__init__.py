"""The ``jaxtomo`` command. Nothing here imports NumPy or JAX until a command runs, so that help is immediate."""

import sys
from typing import NoReturn

from jaxtomo.cli.interrupt import exit_on_interrupt

__all__ = ["main"]


def main() -> NoReturn:
    exit_on_interrupt()
    from jaxtomo.cli.app import execute

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(execute(sys.argv[1:]))
