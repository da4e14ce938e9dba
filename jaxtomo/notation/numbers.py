"""Checks of the numbers that options take."""

from numbers import Integral
from typing import Any

from jaxtomo.errors import InputError


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name} is {value!r}. Give a whole number from {lowest} to {highest:,}.")
    return int(value)
