"""Adds the file and place to errors that are raised without knowing them."""

from collections.abc import Iterator
from contextlib import contextmanager

from jaxtomo.errors import InputError


@contextmanager
def at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
