"""The parameters of estimators: what each may be, from text or from Python."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.notation.matrices import ArrayLoader, hermitian, numeric, referenced_array
from jaxtomo.notation.states import parse_state
from jaxtomo.notation.tokens import quoted, suggestion

Given = Mapping[str, Any] | Sequence[str] | None


@dataclass(frozen=True)
class Parameter:
    """``read(value, space, load_array)`` checks a value. Names and whole numbers are static, the rest traced."""

    default: Any
    read: Callable[[Any, Space, ArrayLoader | None], Any]


def by_name(given: Given) -> dict[str, Any]:
    """From a mapping, or from texts such as "beta=0.5"."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = []
        for text in given if isinstance(given, list | tuple) else [] if given is None else [given]:
            name, sign, value = str(text).partition("=")
            if not sign:
                raise InputError(f"the parameter {quoted(str(text))} has no value. Write NAME=VALUE, as in beta=0.5.")
            pairs.append((name, value.strip()))
    return {str(name).strip().replace("-", "_"): value for name, value in pairs}


def _as_number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def positive(default: float | None, highest: float = 1e300) -> Parameter:
    def read(value: Any, *_: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        if not 0 < _as_number(value) <= highest:
            limit = ", or inf" if highest == math.inf else f" and at most {highest:g}" if highest < 1e300 else ""
            raise InputError(f"it is {quoted(str(value))}. Give a number above 0{limit}.")
        return float(value)

    return Parameter(default, read)


def whole(default: int, lowest: int, highest: int | None = None) -> Parameter:
    """Up to ``highest``, or else to the dimension."""

    def read(value: Any, space: Space, _: Any) -> int:
        number = _as_number(value)
        most = highest or space.dimension
        if not (lowest <= number <= most and number.is_integer()):
            raise InputError(f"it is {quoted(str(value))}. Give a whole number from {lowest} to {most:,}.")
        return int(number)

    return Parameter(default, read)


def one_of(names: Sequence[str]) -> Parameter:
    """The first is the default."""

    def read(value: Any, *_: Any) -> str:
        name = str(value).strip().lower().replace("_", "-")
        if name not in names:
            raise InputError(f"it is {quoted(str(value))}.{suggestion(name, names)} Choose from {', '.join(names)}.")
        return name

    return Parameter(names[0], read)


def _state(value: Any, space: Space, load_array: ArrayLoader | None) -> Any:
    return value if isinstance(value, jax.core.Tracer) else parse_state(value, space, load_array).density()


def _effects(value: Any, space: Space, load_array: ArrayLoader | None) -> np.ndarray:
    size = space.dimension
    array = referenced_array(value, load_array) if isinstance(value, str) else value
    if array is None or (array := numeric(array, "it")).ndim != 3 or array.shape[1:] != (size, size) or not len(array):
        raise InputError(f"it is not an array (effects, {size}, {size}). Give one, or a file such as effects.npy.")
    effects = np.array([hermitian(effect, "an effect") for effect in array], complex)
    if np.linalg.eigvalsh(effects).min() < -1e-6 * np.abs(effects).max():
        raise InputError("an effect has a negative eigenvalue. Give positive operators.")
    return effects


STATE = Parameter(None, _state)
EFFECTS = Parameter(None, _effects)
