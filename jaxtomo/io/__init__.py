"""Reads and writes experiments. Everything that a user gives is validated here, once, in NumPy."""

from jaxtomo.io.atomic import write_atomically
from jaxtomo.io.document import experiment, from_document
from jaxtomo.io.loading import load
from jaxtomo.io.overrides import override
from jaxtomo.io.writing import write_experiment

__all__ = ["experiment", "from_document", "load", "override", "write_atomically", "write_experiment"]
