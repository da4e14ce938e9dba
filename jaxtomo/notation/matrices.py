"""Arrays that stand in for text: recognises references to them, and checks what they hold."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.notation.foreign import as_array
from jaxtomo.notation.tokens import quoted

ArrayLoader = Callable[[str], np.ndarray]
"""Resolves a reference such as ``data.h5:/rho``. It raises ``KeyError`` for a bare name that it does not have."""

TOLERANCE = 1e-5
"""How far an array may be from unitary, Hermitian, positive or normalised: six printed digits pass."""

ARRAY_TEXT = "array"
"""The ``text`` of an object that was given as an array."""

REFERENCE = re.compile(r"(?P<file>.+?\.(?:npy|npz|h5|hdf5|hdf|mat))(?::(?P<name>.*))?", re.IGNORECASE)


def referenced_array(text: str, load_array: ArrayLoader | None) -> np.ndarray | None:
    """The array that ``text`` refers to, or None if it is no reference."""
    if REFERENCE.fullmatch(text):
        if load_array is None:
            raise InputError(f"{quoted(text)} names a file, and none can be read here. Give the array itself.")
        return load_array(text)
    if load_array is not None and text.isidentifier():
        try:
            return load_array(text)
        except KeyError:
            return None
    return None


def numeric(value: Any, what: str, real: bool = False) -> np.ndarray:
    """A copy of ``value`` as an array of finite floats, or of complex numbers unless ``real``."""
    value = as_array(value)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        raise InputError(f"{what} has rows of different lengths. Give a rectangular array.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} holds something other than numbers. Give an array of numbers.")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{what} holds NaN or infinity{f' at index {index}' if index else ''}. Give finite numbers.")
    if real and array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{what} holds complex numbers. Give real ones.")
    return array.real.astype(float) if real else array.astype(complex)


def sizes(space: Space) -> list[int]:
    """The lengths that an array may have: the dimension, or that of the qubits without their leaked level."""
    return sorted({space.dimension, 2**space.sites if space.qubits else space.dimension})


def square(array: np.ndarray, space: Space, what: str) -> np.ndarray:
    if array.shape not in [(size, size) for size in sizes(space)]:
        wanted = " or ".join(f"{size} × {size}" for size in sizes(space))
        raise InputError(f"{what} has shape {array.shape}. Give a {wanted} matrix.")
    return array


def hermitian(array: np.ndarray, what: str) -> np.ndarray:
    """The Hermitian part of one or several matrices, which must be Hermitian to within ``TOLERANCE``."""
    adjoint = array.conj().swapaxes(-1, -2)
    error = np.abs(array - adjoint).max()
    if error > TOLERANCE * np.abs(array).max():
        raise InputError(f"{what} is not Hermitian: it differs from its adjoint by {error:.2g}. Check its entries.")
    return (array + adjoint) / 2


def read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array
