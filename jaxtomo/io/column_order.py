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
    """The columns sorted by the numbers in their names, with I before Q.

    Columns with other names keep their order, which must then be the same in all files.
    """
    if table.header is None:
        return columns
    names = [table.header[column] for column in columns]
    if len(names) != len(set(names)):
        return columns
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(matches) == len(names):
        numbers = [int(match["number"]) for match in matches]
        words = [re.findall("[a-z]+", f"{match['before']} {match['after']}") for match in matches]
        quadratures = _quadratures(words)
        if quadratures is not None:
            return [column for *_, column in sorted(zip(numbers, quadratures, columns, strict=True))]
        if all(name_words == words[0] for name_words in words):
            ordered = [column for _, column in sorted(zip(numbers, columns, strict=True))]
            if ordered != columns:
                shown = listing([table.header[column] for column in ordered])
                inputs.warn(table.name, f"the detectors are taken in the order {shown}. `columns` sets another.")
            return ordered
    first_file, first_order = inputs.headers.setdefault(frozenset(names), (table.name, names))
    if first_order != names:
        raise InputError(
            f"{table.name}: it has the columns {listing(names)}, but {first_file} has them in another order. "
            "List their names in `columns` in every run, with qubit 0 first."
        )
    return columns


def _quadratures(words: Sequence[list[str]]) -> list[int] | None:
    """0 for each I and 1 for each Q, if the names differ in just that word."""
    varying = [position for position in zip(*words, strict=False) if len(set(position)) > 1]
    if len(varying) != 1 or len(set(map(len, words))) != 1:
        return None
    labels = varying[0]
    for spelling in _QUADRATURES:
        if set(spelling) == set(labels):
            return [spelling[label] for label in labels]
    return None
