"""The datasets of an HDF5 file, under every name that hard and soft links give them.

Links to other files are never followed. They could name any file on the machine, and the result's hash would miss it.
"""

import math
import posixpath
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.io import matlab
from jaxtomo.io.sizes import check_shape, check_unpacked
from jaxtomo.notation.tokens import quoted

_MAX_SOFT_LINKS = 16  # on the way to one object, as in the HDF5 library
_MAX_PATHS = 100_000  # Links between groups can multiply the paths. Past this many, each group is listed once.


@dataclass(frozen=True)
class DeadEnd:
    """Stands for what is behind a link that is not followed. It is an error only if it is asked for."""

    place: str = field(compare=False)
    target: str | None = None  # in another file, or None if the link leads nowhere

    def __call__(self) -> np.ndarray:
        raise self.refusal()

    def refusal(self, rest: str = "") -> InputError:
        """``rest`` is the part of a path that lies behind the link."""
        if self.target is None:
            return InputError(f"{self.place} is a link that leads nowhere. Correct it, or name the array itself.")
        target = f"{self.target.rstrip('/')}/{rest}" if rest else self.target
        return InputError(f"{self.place} is a link to another file, which is not followed. Name {target} in its place.")


def datasets(root: Any, file: str, from_matlab: bool) -> dict[str, Callable[[], np.ndarray]]:
    """A loader for each dataset, by path. All paths of one dataset have the same loader."""
    import h5py

    stored = partial(_stored, file=file)
    load = partial(matlab.from_hdf5, stored=stored, file=file) if from_matlab else stored
    found: dict[str, Callable[[], np.ndarray]] = {}
    loaders: dict[Any, Callable[[], np.ndarray]] = {}
    listed = {root}
    paths = 0
    waiting: list[tuple[str, tuple[Any, ...]]] = [("" if from_matlab else "/", (root,))]
    while waiting:
        prefix, groups = waiting.pop()
        for name in groups[-1]:
            path = prefix + name
            paths += 1
            if from_matlab and path.startswith("#"):
                continue
            member = _member(groups[-1], name, f"{file}: {quoted(path)}")
            if isinstance(member, DeadEnd):
                found[path] = member
            elif isinstance(member, h5py.Dataset):
                found[path] = loaders.setdefault(member, partial(load, member))
            elif isinstance(member, h5py.Group) and member not in (groups if paths < _MAX_PATHS else listed):
                listed.add(member)
                waiting.append((f"{path}/", (*groups, member)))
    return found


def _member(group: Any, name: str, place: str) -> Any:
    """Soft links are followed one step at a time, as the library would pass through a link to another file."""
    import h5py

    steps = [name]
    followed = 0
    while steps:
        step = steps.pop(0)
        link = group.get(step, getlink=True) if isinstance(group, h5py.Group) else None
        if link is None or followed > _MAX_SOFT_LINKS:
            return DeadEnd(place)
        if isinstance(link, h5py.ExternalLink):
            return DeadEnd(place, f"{link.filename}:{posixpath.join(link.path, *steps)}")
        if isinstance(link, h5py.SoftLink):
            followed += 1
            group = group.file if link.path.startswith("/") else group
            steps[:0] = [part for part in link.path.split("/") if part not in ("", ".")]
        else:
            group = group[step]
    return group


def _stored(dataset: Any, file: str) -> np.ndarray:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{file}: {quoted(dataset.name)} keeps its data in other files. Save it in this one.")
    check_shape(dataset.shape or (), dataset.dtype.itemsize, file)
    check_unpacked(math.prod(dataset.chunks or ()) * dataset.dtype.itemsize, file)
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
