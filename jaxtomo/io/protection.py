"""Keeps outputs off the user's files: those that were read, and experiment files that people wrote or edited."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from jaxtomo.errors import InputError

_reserved: ContextVar[tuple[Path, ...]] = ContextVar("reserved", default=())
_SEAL = b"# Written by jaxtomo, which replaces it only while this checksum holds: "
_DATA_FILE = re.compile(rb"[\w-]+\.(?:csv|npy)")


def _identity(path: Path) -> tuple[int, int] | None:
    """A file's device and inode, which are the same through every link to it."""
    with suppress(OSError, ValueError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


def check_targets(targets: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Refuse to write in the place of an input or of a folder."""
    taken = set(map(_identity, inputs)) - {None}
    for target in targets:
        if os.path.isdir(target):
            raise InputError(f"{target} is a folder, so a file cannot be written there. Choose another folder.")
        if _identity(target) in taken:
            raise InputError(f"{target} is an input and would be overwritten. Choose another folder.")


@contextmanager
def reserving(targets: Iterable[Path]) -> Iterator[None]:
    """Inside, reading one of ``targets`` is refused. So a clash shows before the work, and not when it is saved."""
    targets = tuple(targets)
    check_targets(targets)
    token = _reserved.set(targets)
    try:
        yield
    finally:
        _reserved.reset(token)


def check_unreserved(path: Path) -> None:
    check_targets(_reserved.get(), [path])


def _data_files(text: bytes) -> list[str]:
    return sorted({name.decode() for name in _DATA_FILE.findall(text)})


def _first_line(text: bytes, read: Callable[[str], bytes]) -> bytes:
    digest = hashlib.sha256(text)
    for name in _data_files(text):
        digest.update(hashlib.sha256(read(name)).digest())
    return _SEAL + digest.hexdigest()[:16].encode() + b"\n"


def _content(path: Path) -> bytes:
    with suppress(OSError):
        return path.read_bytes() if path.is_file() else b""
    return b""


def sealed(text: bytes, files: Mapping[str, bytes]) -> bytes:
    """An experiment file under a comment, with a checksum of it and of the ``files`` that it names."""
    return _first_line(text, lambda name: files.get(name, b"")) + text


def check_replaceable(main: Path, files: Mapping[str, bytes | None]) -> None:
    """Refuse to change one of ``files`` beside ``main``, unless it belongs to a ``main`` whose seal is unbroken."""
    first, _, text = _content(main).partition(b"\n")
    unbroken = first.startswith(_SEAL) and first + b"\n" == _first_line(text, lambda name: _content(main.parent / name))
    written = {main.name, *_data_files(text)} if unbroken else set()
    for name in sorted(files.keys() - written, key=lambda name: name != main.name):
        if (path := main.parent / name).is_file() and _content(path) != files[name]:
            raise InputError(
                f"{path} would be overwritten, and it or its data are not as jaxtomo wrote them. "
                "Choose another folder, or move those files away."
            )
