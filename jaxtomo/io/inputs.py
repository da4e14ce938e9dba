"""Everything that one experiment reads: finds the files, remembers them and hashes them."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.io.arrays import read_array
from jaxtomo.io.protection import check_unreserved
from jaxtomo.io.table import Table, read_table
from jaxtomo.limits import MAX_FILE_BYTES
from jaxtomo.notation.matrices import REFERENCE
from jaxtomo.notation.tokens import quoted


class Inputs:
    """Reads files relative to ``folder``. Bare names stand for the ``variables`` of that MATLAB file."""

    def __init__(self, folder: Path, variables: Path | None = None) -> None:
        self.folder = folder
        self.variables = variables
        self._contents: dict[Path, bytes] = {}
        self._hash = hashlib.sha256()

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(self._contents)

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()

    def read(self, name: str) -> bytes:
        shown = self.folder / name
        try:
            path = shown.absolute()
            if path not in self._contents:
                check_unreserved(path)
                if not path.is_file():
                    problem = "is not a file" if path.exists() else "does not exist"
                    raise InputError(f"{shown} {problem}. Check the name and the folder.")
                if path.stat().st_size > MAX_FILE_BYTES:
                    raise InputError(f"{shown} is larger than 2 GB. Give histograms instead of single shots.")
                self._contents[path] = path.read_bytes()
                self._hash.update(hashlib.sha256(self._contents[path]).digest())
        except OSError as error:
            raise InputError(f"{shown} cannot be read ({error.strerror}). Check its name and permissions.") from None
        return self._contents[path]

    def table(self, name: str) -> Table:
        return read_table(self.read(name), name)

    def array(self, reference: str) -> np.ndarray:
        """The array at ``u.npy`` or ``data.h5:/path``. For the notation, an unknown bare name is a KeyError."""
        match = REFERENCE.fullmatch(reference)
        if match is None and self.variables is not None:
            with suppress(InputError):
                return read_array(self.read(str(self.variables)), self.variables.name, reference)
        if match is None:
            raise KeyError(reference)
        return read_array(self.read(match["file"]), match["file"], match["name"] or None)

    def resolve(self, value: Any) -> Any:
        """The array that ``value`` names, in an array file or a table of numbers, or else ``value`` itself."""
        if not isinstance(value, str):
            return value
        if REFERENCE.fullmatch(value):
            return self.array(value)
        table = self.table(value)
        if not table.lines:
            raise InputError(f"{quoted(value)} holds no numbers. Check the file.")
        return np.stack([table.numbers(column) for column in range(len(table.columns))], axis=1)

    def note(self, value: Any) -> None:
        """Add to the hash what did not come from a file: nested mappings, lists, arrays, text and numbers."""
        if isinstance(value, Mapping):
            value = list(value.items())
        if isinstance(value, np.ndarray) and value.dtype != object:
            self._hash.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        elif isinstance(value, list | tuple):
            self._hash.update(f"[{len(value)}]".encode())
            for item in value:
                self.note(item)
        else:
            self._hash.update(ascii(value).encode() + b";")
