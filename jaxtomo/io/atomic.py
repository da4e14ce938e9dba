"""Writes files so that nobody ever sees half of one."""

import os
from contextlib import suppress
from pathlib import Path

from jaxtomo.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace ``path`` with ``content``, or leave it as it was. Missing folders are made."""
    path = Path(path)
    temporary = path.parent / f".jaxtomo-{os.urandom(8).hex()}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot write it ({error.strerror}). Choose a writable folder with free space.")
