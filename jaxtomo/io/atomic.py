"""Writes files so that nobody ever sees half of one, or half of a set that belongs together."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from jaxtomo.errors import InputError

_batch: ContextVar[dict[Path, Path]] = ContextVar("batch")  # for each target, its temporary file
_temporary: set[Path] = set()  # of all threads
_changing = threading.RLock()


@contextmanager
def together() -> Iterator[None]:
    """What is written inside replaces nothing until all of it is on the disk. After an error, nothing is replaced."""
    if _batch.get(None) is not None:
        yield
        return
    staged: dict[Path, Path] = {}
    token = _batch.set(staged)
    try:
        yield
        with _changing:
            try:
                _replace(staged)
            except KeyboardInterrupt:  # Some files may be new already, so the others must follow.
                _replace({path: temporary for path, temporary in staged.items() if temporary.exists()})
                raise
    finally:
        _batch.reset(token)
        for temporary in staged.values():
            _remove(temporary)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace ``path`` with ``content``, or leave it as it was. Missing folders are made."""
    path = Path(path)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, so a file cannot be written there. Choose another folder.")
    with together():
        temporary = _batch.get().setdefault(path, path.parent / f".jaxtomo-{os.urandom(8).hex()}.tmp")
        try:
            with _changing:
                _temporary.add(temporary)
                path.parent.mkdir(parents=True, exist_ok=True)
                temporary.touch()
            with open(temporary, "r+b") as file:
                file.write(content)
                file.truncate()
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise cannot_write(path, error) from None


def abandon() -> None:
    """For a thread that is about to end the process: waits for a replacement under way, and lets no other start."""
    _changing.acquire()
    for temporary in list(_temporary):
        _remove(temporary)


def cannot_write(path: Path, error: OSError) -> InputError:
    if file := next((parent for parent in path.parents if os.path.isfile(parent)), None):
        return InputError(f"{path}: cannot write it, as {file} is not a folder. Choose another folder.")
    return InputError(f"{path}: cannot write it ({error.strerror}). Choose a writable folder with free space.")


def _replace(staged: dict[Path, Path]) -> None:
    for path, temporary in staged.items():
        try:
            os.replace(temporary, path)
        except OSError as error:
            raise cannot_write(path, error) from None


def _remove(temporary: Path) -> None:
    with suppress(OSError):
        temporary.unlink()
    _temporary.discard(temporary)
