"""QuTiP's and Qiskit's objects as arrays. Neither package is imported unless one of its objects is given."""

import math
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from jaxtomo.algebra.channels import kraus_from_choi
from jaxtomo.errors import InputError


def _packages(value: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def is_foreign(value: Any) -> bool:
    return not _packages(value).isdisjoint(("qutip", "qiskit"))


def as_array(value: Any) -> Any:
    """The array of such an object, or of a list of them, with qubit 0 the most significant. Others pass unchanged.

    A channel, in whichever form, gives its Kraus operators, or its matrix if it has only one.
    """
    if isinstance(value, list | tuple) and value and is_foreign(value[0]):
        return [as_array(item) for item in value]
    channel = as_choi(value)
    if channel is not None:
        return _kraus(*channel)
    if "qiskit" in _packages(value):
        return _from_qiskit(value)
    if callable(getattr(value, "full", None)) and hasattr(value, "dims"):
        if getattr(value, "isoperket", False):
            return import_module("qutip").vector_to_operator(value).full()
        return value.full().conj() if getattr(value, "isbra", False) else value.full()
    return value


def as_choi(value: Any) -> tuple[np.ndarray, int] | None:
    """The Choi matrix of either package's channel, with the dimension of its input. None for anything else.

    Each package converts its own forms, as they differ from ours in normalisation, order and signs.
    """
    packages = _packages(value)
    if "qutip" in packages and getattr(value, "issuper", False):
        qutip = import_module("qutip")
        superoperator = qutip.to_super(value)
        return qutip.to_choi(superoperator).full(), math.isqrt(superoperator.shape[1])
    if "qiskit" in packages and hasattr(value, "is_cptp"):
        choi = import_module("qiskit.quantum_info").Choi(value)
        inputs = _our_order(choi.input_dims())
        outputs = _our_order(choi.output_dims())
        order = (len(outputs) * inputs[:, None] + outputs).ravel()
        return choi.data[np.ix_(order, order)], len(inputs)
    return None


def _kraus(choi: np.ndarray, inputs: int) -> np.ndarray:
    lowest, highest = np.linalg.eigvalsh(choi)[[0, -1]]
    if highest <= 0 or lowest < -1e-5 * highest or np.abs(choi - choi.conj().T).max() > 1e-5 * highest:
        raise InputError("this channel is not completely positive, so it has no Kraus operators. Give a physical one.")
    kraus = kraus_from_choi(choi, inputs)
    return np.asarray(kraus[0] if len(kraus) == 1 else kraus)


def _our_order(sizes: Sequence[int]) -> np.ndarray:
    """Qiskit's qubit 0 is the least significant digit of an index, so the order of the digits is reversed."""
    return np.arange(math.prod(sizes)).reshape(sizes[::-1]).T.ravel()


def _from_qiskit(value: Any) -> np.ndarray:
    info = import_module("qiskit.quantum_info")
    try:
        if hasattr(value, "clifford"):  # A StabilizerState, whose operator is the unitary that prepares it.
            value = info.Statevector(value.clifford.to_circuit())
        if hasattr(value, "probabilities"):
            array = np.asarray(value.data)
            return array[np.ix_(*[_our_order(value.dims())] * array.ndim)]
        operator = info.Operator(value)
        rows = _our_order(operator.output_dims())
        columns = _our_order(operator.input_dims())
        return np.asarray(operator.data[np.ix_(rows, columns)])
    except Exception as error:  # Qiskit's exception classes are not imported here.
        raise InputError(
            f"Qiskit's {type(value).__name__} has no matrix ({type(error).__name__}). "
            "Give a state, an operator, a channel, or a circuit with no measurements."
        ) from None
