"""What an analysis returns: plain data, from which the table and the report are drawn."""

import copy
import hashlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.io.atomic import cannot_write, write_atomically

FORMAT = 1
DOCUMENT, PAGE, ARRAYS = "result.json", "report.html", "replicates.npz"
_STAMP = "document_sha256"


def jsonable(value: Any) -> Any:
    """Plain lists and numbers. What is not finite becomes None, and a complex array its real and imaginary parts."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        if np.iscomplexobj(value):
            return {"real": jsonable(value.real), "imag": jsonable(value.imag)}
        return value.tolist() if value.dtype.kind != "f" or np.isfinite(value).all() else jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def complex_array(parts: dict[str, Any]) -> np.ndarray:
    return np.array(parts["real"], float) + 1j * np.array(parts["imag"], float)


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
        """The density matrix of each unknown state."""
        return {name: complex_array(parts) for name, parts in self.document["states"].items()}

    def __repr__(self) -> str:
        from jaxtomo.report.rendering import summary

        return summary(self.document)

    def _repr_html_(self) -> str:
        from jaxtomo.report.rendering import fragment

        return fragment(self.document, self.arrays)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write result.json, report.html and replicates.npz into ``folder``, and return the report's path.

        Each file is replaced whole or not at all, and an input of the analysis never is.
        """
        from jaxtomo.report.rendering import page

        folder, document, archive = Path(folder), self.to_json().encode(), BytesIO()
        check_targets(folder, self.inputs)
        arrays: dict[str, Any] = {**self.arrays, _STAMP: _stamp(self.document)}
        np.savez(archive, **arrays)
        files = {
            ARRAYS: archive.getvalue(),
            PAGE: page(self.document, self.arrays).encode(),
            DOCUMENT: document + b"\n",
        }
        # All three are on the disk before one is replaced, so a full disk leaves an earlier result whole.
        staged = {name: folder / f".jaxtomo-{os.urandom(8).hex()}-{name}" for name in files}
        try:
            for name, content in files.items():
                write_atomically(staged[name], content)
            for name, path in staged.items():
                os.replace(path, folder / name)
        except InputError as error:
            raise InputError(str(error).replace(staged[name].name, name)) from None
        except OSError as error:
            raise cannot_write(folder / name, error) from None
        finally:
            for path in staged.values():
                with suppress(OSError):
                    path.unlink()
        return folder / PAGE


def _stamp(document: dict[str, Any]) -> np.ndarray:
    """Stored with the arrays, to tie them to their document."""
    return np.array(hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest())


def check_targets(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder in which a result would take the place of an input or of a folder."""
    for target in (folder / name for name in (DOCUMENT, PAGE, ARRAYS)):
        if os.path.isdir(target):
            raise InputError(f"{target} is a folder, so the result cannot be written there. Choose another folder.")
        for path in inputs:
            with suppress(OSError):
                if target.samefile(path):
                    raise InputError(f"{target} is an input and would be overwritten. Choose another folder.")


def load_result(path: str | os.PathLike[str]) -> Result:
    """Reopen a result from its folder, its result.json, or a file that holds the output of ``--json``.

    The replicates and raw histograms are read from replicates.npz, where that lies beside a result.json.
    """
    path = Path(path)
    path = path / DOCUMENT if os.path.isdir(path) else path
    document, archive = _read_document(path), path.with_name(ARRAYS)
    arrays = _read_arrays(archive) if path.name == DOCUMENT and archive.exists() else {}
    if arrays and str(arrays.pop(_STAMP, "")) != str(_stamp(document)):
        raise InputError(f"{archive} was not saved with this {DOCUMENT}. Move it away, or run the analysis again.")
    return Result(document, arrays)


def _read_document(path: Path) -> dict[str, Any]:
    remedy = "Give the folder that --out wrote, or its result.json."
    try:
        document = jsonable(json.loads(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). {remedy}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). {remedy}") from None
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path} has format {version}, and this jaxtomo reads up to {FORMAT}. Upgrade jaxtomo.")
    if version != FORMAT or "converged" not in document or not isinstance(document.get("warnings"), list):
        raise InputError(f"{path} is not a result of jaxtomo. {remedy}")
    return document


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return {name: archive[name] for name in archive.files}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is not an archive of plain arrays ({error}). Move it away, or run the analysis again."
        ) from None
