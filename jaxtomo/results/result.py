"""What an analysis returns: plain data, from which the table and the report are drawn."""

import copy
import hashlib
import json
import os
import zipfile
import zlib
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.io.atomic import together, write_atomically
from jaxtomo.io.protection import check_targets
from jaxtomo.results.plain import complex_array

FORMAT = 1
DOCUMENT = "result.json"
PAGE = "report.html"
ARRAYS = "replicates.npz"
_STAMP = "document_sha256"


@dataclass(frozen=True, eq=False)
class Result:
    """``document`` is the JSON. ``arrays`` holds what is too bulky for it: the replicates and the raw histograms."""

    document: dict[str, Any] = field(repr=False)
    arrays: dict[str, np.ndarray] = field(repr=False)
    inputs: tuple[Path, ...] = field(default=(), repr=False)  # files that must not be written over

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self.document)

    def to_json(self) -> str:
        return json.dumps(self.document, allow_nan=False)

    @property
    def converged(self) -> bool:
        return bool(self.document["converged"])

    @property
    def warnings(self) -> list[str]:
        return list(self.document["warnings"])

    @property
    def states(self) -> dict[str, np.ndarray]:
        """The density matrix of each unknown state. Empty for spin blocks, a process or a design."""
        return {name: complex_array(parts) for name, parts in (self.document.get("states") or {}).items()}

    def __repr__(self) -> str:
        from jaxtomo.report.rendering import summary

        return summary(self.document)

    def _repr_html_(self) -> str:
        from jaxtomo.report.rendering import fragment

        return fragment(self.document, self.arrays)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write result.json, report.html and replicates.npz into ``folder``, and return the report's path.

        No file is replaced until all are on the disk, and an input of the analysis never is.
        """
        from jaxtomo.report.rendering import page

        folder = Path(folder)
        archive = BytesIO()
        check_targets(outputs(folder), self.inputs)
        arrays: dict[str, Any] = {**self.arrays, _STAMP: _stamp(self.document)}
        np.savez(archive, **arrays)
        with together():
            write_atomically(folder / ARRAYS, archive.getvalue())
            write_atomically(folder / PAGE, page(self.document, self.arrays).encode())
            write_atomically(folder / DOCUMENT, self.to_json().encode() + b"\n")
        return folder / PAGE


def outputs(folder: Path) -> list[Path]:
    return [folder / name for name in (DOCUMENT, PAGE, ARRAYS)]


def _stamp(document: dict[str, Any]) -> np.ndarray:
    """Stored with the arrays, to tie them to their document."""
    return np.array(hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest())


def read_arrays(path: Path, document: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays that were saved with ``document``."""
    remedy = "Move it away, or run the analysis again."
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not an archive of plain arrays ({error}). {remedy}") from None
    if str(arrays.pop(_STAMP, "")) != str(_stamp(document)):
        raise InputError(f"{path} was not saved with this {DOCUMENT}. {remedy}")
    return arrays
