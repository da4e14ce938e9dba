"""The order of detectors whose columns have the lab's own names, such as ``ion2`` or ``I0``."""

import re
from collections.abc import Sequence

from jaxtomo.errors import InputError
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.tables import Table
from jaxtomo.notation.tokens import listing

_NUMBERED = re.compile(r"(?P<before>[^0-9]*)(?P<number>[0-9]{1,6})(?P<after>[^0-9]*)")
_QUADRATURES = ({"i": 0, "q": 1}, {"re": 0, "im": 1}, {"real": 0, "imag": 1})


def in_detector_order(table: Table, columns: list[int], inputs: Inputs) -> list[int]:
    """By the numbers in their names, with I before Q. Other names must have one order in all files."""
    if table.header is None or len(names := [table.header[column] for column in columns]) != len(set(names)):
        return columns
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(matches) == len(names):
        numbers = [int(match["number"]) for match in matches]
        words = [re.findall("[a-z]+", f"{match['before']} {match['after']}") for match in matches]
        if (parts := _quadratures(words)) is not None:
            return [column for *_, column in sorted(zip(numbers, parts, columns, strict=True))]
        if all(name_words == words[0] for name_words in words):
            ordered = [column for _, column in sorted(zip(numbers, columns, strict=True))]
            if ordered != columns:
                shown = listing([table.header[column] for column in ordered])
                inputs.warn(table.name, f"the detectors are taken in the order {shown}. `columns` sets another.")
            return ordered
    first_file, first = inputs.headers.setdefault(frozenset(names), (table.name, names))
    if first != names:
        raise InputError(
            f"{table.name}: it has the columns {listing(names)}, but {first_file} has them in another order. "
            "List their names in `columns` in every run, with qubit 0 first."
        )
    return columns


def _quadratures(words: Sequence[list[str]]) -> list[int] | None:
    """0 for each I and 1 for each Q, if the names differ in just that word."""
    varying = [column for column in zip(*words, strict=False) if len(set(column)) > 1]
    if len(varying) != 1 or len(set(map(len, words))) != 1:
        return None
    return next(([parts[word] for word in varying[0]] for parts in _QUADRATURES if set(parts) == set(varying[0])), None)
