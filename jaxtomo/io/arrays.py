"""Arrays from NumPy, HDF5 and MATLAB files. Nothing is unpickled, and a size is checked before it is allocated."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import PurePath
from typing import IO
from zipfile import ZipFile

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.io import hdf5, matlab
from jaxtomo.io.sizes import check_shape, check_unpacked
from jaxtomo.notation.tokens import listing, quoted

SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat")

Arrays = Mapping[str, Callable[[], np.ndarray]]
"""A loader for each array of a file, by its path. The one array of a .npy file has an empty path."""


def read_array(content: bytes, file: str, name: str | None) -> np.ndarray:
    """The array ``name`` of a file, or its only one."""
    with open_arrays(content, file) as arrays:
        return arrays[choose(arrays, file, name)]()


@contextmanager
def refusing_damage(file: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        raise InputError(f"{file}: reading it needs the package {package}. Run: pip install {package}") from None
    except Exception as error:  # The libraries raise a dozen kinds of error for a damaged file.
        suffix = PurePath(file).suffix.lower()
        raise InputError(f"{file} cannot be read as a {suffix} file ({type(error).__name__}). {remedy}") from None


@contextmanager
def open_arrays(content: bytes, file: str) -> Iterator[Arrays]:
    """The format follows from the ending of ``file``. SciPy and h5py load only when they are needed."""
    suffix = PurePath(file).suffix.lower()
    with refusing_damage(file, "Save it again with plain arrays of numbers or text; pickled objects are never loaded."):
        if suffix in (".npy", ".npz"):
            yield _numpy_arrays(content, file)
        elif suffix == ".mat" and not content.startswith(b"MATLAB 7.3"):
            yield matlab.variables(content, file)
        else:
            import h5py

            with h5py.File(BytesIO(content), "r") as root:
                yield hdf5.datasets(root, file, from_matlab=suffix == ".mat")


def _distinct(arrays: Arrays) -> list[str]:
    """One path for each array that the file holds. Links may give an array several."""
    paths = {arrays[path]: path for path in sorted(arrays, reverse=True)}
    return [path for loader, path in paths.items() if not isinstance(loader, hdf5.DeadEnd)]


def choose(arrays: Arrays, file: str, name: str | None) -> str:
    """The path of the array ``name``, or of the only one."""
    paths = sorted(arrays)
    if name is None:
        candidates = _distinct(arrays) or paths
        if len(candidates) == 1:
            return candidates[0]
    for path in paths:
        if name is not None and path.strip("/") == name.strip("/"):
            return path
    if name is not None and (field := name.replace(".", "/")) in paths:  # as MATLAB writes a struct's field
        return field
    for path, loader in arrays.items():
        before, link, rest = f"/{(name or '').strip('/')}".partition(f"/{path.strip('/')}/")
        if link and not before and isinstance(loader, hdf5.DeadEnd):
            raise loader.refusal(rest)
    if not paths:
        raise InputError(f"{file} holds no arrays. Check the file.")
    if paths == [""]:
        raise InputError(f"{file} holds one array with no name. Remove {quoted(f':{name}')}.")
    problem = "holds several arrays" if name is None else f"has no array {quoted(name)}"
    raise InputError(f"{file} {problem}. Name one of {listing(paths)}, as in {file}:{listing(paths[:1])}.")


def _numpy_arrays(content: bytes, file: str) -> Arrays:
    def load(opened: Callable[[], IO[bytes]]) -> np.ndarray:
        with opened() as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            shape, _, kind = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                stream
            )
            check_shape(shape, kind.itemsize, file)
            stream.seek(0)
            return np.lib.format.read_array(stream, allow_pickle=False)

    if not content.startswith(b"PK"):
        return {"": partial(load, partial(BytesIO, content))}
    archive = ZipFile(BytesIO(content))
    check_unpacked(sum(entry.file_size for entry in archive.infolist()), file)
    return {name.removesuffix(".npy"): partial(load, partial(archive.open, name)) for name in archive.namelist()}
