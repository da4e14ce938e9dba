"""QuTiP's and Qiskit's objects as arrays. Neither package is imported unless one of its objects is given."""

from typing import Any

import numpy as np

from jaxtomo.errors import InputError


def _packages(value: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def is_foreign(value: Any) -> bool:
    return not _packages(value).isdisjoint(("qutip", "qiskit"))


def as_array(value: Any) -> Any:
    """The array of such an object, or of a list of them, with qubit 0 the most significant. Others pass unchanged."""
    if isinstance(value, list | tuple) and value and is_foreign(value[0]):
        return [as_array(item) for item in value]
    if "qiskit" in _packages(value):
        return _from_qiskit(value)
    if callable(getattr(value, "full", None)) and hasattr(value, "dims"):
        return value.full().conj() if getattr(value, "isbra", False) else value.full()
    return value


def _from_qiskit(value: Any) -> np.ndarray:
    """Qiskit's qubit 0 is the least significant digit of an index, so the order of the digits is reversed."""
    try:
        if type(value).__name__ not in ("Statevector", "DensityMatrix"):
            from qiskit.quantum_info import Operator  # type: ignore[import-not-found,import-untyped,unused-ignore]

            value = Operator(value)
        sizes = value.dims() if hasattr(value, "dims") else value.input_dims()
        array = np.asarray(value.data)
        order = np.arange(len(array)).reshape(sizes[::-1]).T.ravel()
        return array[order] if array.ndim == 1 else array[np.ix_(order, order)]
    except Exception as error:  # Qiskit has its own kinds of error, which cannot be named without it.
        raise InputError(
            f"Qiskit's {type(value).__name__} has no matrix ({type(error).__name__}). "
            "Give a Statevector, a DensityMatrix, an operator, or a circuit with no measurements."
        ) from None
