"""The ``jaxtomo`` command. Nothing here imports NumPy or JAX until a command runs, so that help is immediate."""

from jaxtomo.cli.app import main

__all__ = ["main"]
