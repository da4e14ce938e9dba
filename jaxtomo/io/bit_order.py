"""On which side qubit 0 stands in a file's strings. Everything past the readers has it on the left."""

import re
from collections.abc import Callable
from typing import Any

from jaxtomo.errors import InputError
from jaxtomo.io.tables import Table
from jaxtomo.io.tables.columns import TextColumn
from jaxtomo.notation.tokens import quoted

_LABEL = re.compile(r"[-+012XYZHVDARL\s]*", re.IGNORECASE)
_KET = re.compile(r"(?<=\|)[^|>⟩]+(?=[>⟩])")


def checked_bit_order(value: Any) -> str | None:
    """None leaves the order to the format."""
    if value is None:
        return None
    if not isinstance(value, str) or value.strip().lower() not in ("left", "right"):
        raise InputError(f"the bit order is {quoted(str(value))}. Give left or right: the side of qubit 0.")
    return value.strip().lower()


def with_reversed_labels(table: Table) -> Table:
    """With its bases, preparations, projectors and kets reversed. Outcomes must first get their leading zeros back."""
    reversals: dict[str, Callable[[str], str]] = {
        "state": _reversed_kets,
        "basis": _reversed_label,
        "prepare": _reversed_label,
        "projector": _reversed_label,
    }
    present = filter(table.has, reversals)
    return table.with_columns({name: TextColumn.of(table.labels(name).mapped(reversals[name])) for name in present})


def _reversed_kets(text: str) -> str:
    return _KET.sub(lambda ket: ket[0][::-1], text)


def _reversed_label(text: str) -> str:
    """A label that no reader takes stays as it is, so that the message quotes what the file says."""
    return text[::-1] if _LABEL.fullmatch(text) else _reversed_kets(text)
