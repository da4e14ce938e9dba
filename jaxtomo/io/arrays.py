"""Arrays from NumPy, HDF5 and MATLAB files. Nothing is unpickled, and SciPy and h5py load only when needed."""

from collections.abc import Iterable
from io import BytesIO
from pathlib import PurePath

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.notation.tokens import quoted


def read_array(content: bytes, file: str, name: str | None) -> np.ndarray:
    """The array ``name`` of a file, or its only one. The format follows from the ending of ``file``."""
    suffix = PurePath(file).suffix.lower()
    try:
        if suffix in (".npy", ".npz"):
            return _from_numpy(content, file, name)
        if suffix != ".mat":
            return _from_hdf5(content, file, name)
        if content.startswith(b"MATLAB 7.3"):
            return _from_hdf5(content, file, name).T  # MATLAB stores the last axis first.
        return _from_matlab(content, file, name)
    except InputError:
        raise
    except Exception as error:  # The three libraries raise a dozen kinds of error for a damaged file.
        raise InputError(
            f"{file} cannot be read as a {suffix} file of numbers ({type(error).__name__}). "
            "Save it again as a plain numeric array; pickled objects are never loaded."
        ) from None


def _choose(names: Iterable[str], file: str, name: str | None) -> str:
    names = sorted(names)
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if not names:
        raise InputError(f"{file} holds no arrays. Check the file.")
    problem = "holds several arrays" if name is None else f"has no array {quoted(name)}"
    listed = ", ".join(names[:8]) + (", …" if len(names) > 8 else "")
    raise InputError(f"{file} {problem}. Name one of {listed}, as in {file}:{names[0]}.")


def _from_numpy(content: bytes, file: str, name: str | None) -> np.ndarray:
    loaded = np.load(BytesIO(content), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        if name is not None:
            raise InputError(f"{file} holds one array with no name. Remove {quoted(':' + name)}.")
        return loaded
    with loaded:
        return np.asarray(loaded[_choose(loaded.files, file, name)])


def _from_hdf5(content: bytes, file: str, name: str | None) -> np.ndarray:
    import h5py

    with h5py.File(BytesIO(content), "r") as root:
        paths: list[str] = []
        root.visit(paths.append)
        datasets = [f"/{path}" for path in paths if isinstance(root[path], h5py.Dataset)]
        array = np.asarray(root[_choose(datasets, file, name and "/" + name.lstrip("/"))])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _from_matlab(content: bytes, file: str, name: str | None) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    name = _choose((variable[0] for variable in whosmat(BytesIO(content))), file, name)
    return np.asarray(loadmat(BytesIO(content), variable_names=[name])[name])
