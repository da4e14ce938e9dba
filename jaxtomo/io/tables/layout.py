"""Tells the title, the header and the data apart, from the first rows of a table."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxtomo.errors import InputError
from jaxtomo.io.tables.names import column_name, known_among, names_outcomes

# A number, or what stands where a number has gone wrong. Such a cell is never taken for a name.
_VALUE = re.compile(r"[-+−.(]*\d.*|[-+]?(nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eE][-+]?\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]  # with no spaces around them

    @property
    def filled(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)

    @property
    def has_values(self) -> bool:
        return any(map(_VALUE.fullmatch, self.cells))

    @property
    def numbers(self) -> list[int]:
        """The positions of the cells that are numbers."""
        return [index for index, cell in enumerate(self.cells) if _NUMBER.fullmatch(cell)]

    @property
    def only_numbers(self) -> bool:
        return len(self.numbers) == sum(map(bool, self.cells))


class Layout(NamedTuple):
    titles: int  # how many rows come before the table
    header: tuple[str, ...] | None
    width: int


def find_layout(rows: Sequence[Row], place: str, spaced: bool) -> Layout:
    """``rows`` are neither blank nor remarks. If they are ``spaced``, every word of a title is a cell of its own."""
    last = rows[-1]
    start = _known_header(rows, spaced)
    has_header = start is not None
    if start is None:
        start, has_header = _start_of_numbers(rows)
    for row, below in pairwise(rows[: start + 1]):
        alike = (row.filled, row.numbers) == (last.filled, last.numbers) and row.numbers and below.line == row.line + 1
        if (row.numbers and row.only_numbers) or (alike and not spaced):
            raise InputError(
                f"{place} {row.line}: this row looks like data, but the table starts at {rows[start].line}. "
                "Move the header to the top, or start the row with # if it is a remark."
            )
    first = rows[start]
    width = max(first.filled, *(min(row.filled, len(first.cells)) for row in rows[start:]), 1)
    return Layout(start, tuple(map(column_name, first.cells[:width])) if has_header else None, width)


def _known_header(rows: Sequence[Row], spaced: bool) -> int | None:
    """The row with the most names of columns, if it is wide enough for the data."""
    narrowest = min(row.filled for row in rows[-5:])
    widths = {len(row.cells) for row in rows[-5:]}
    best = (0, 0.0)
    found = None
    for index, row in enumerate(rows):
        if "".join(row.cells).isdigit():  # as most are
            continue
        if names_outcomes(row.cells) and not best[0]:
            return index
        if not row.filled or row.numbers or not (known := known_among(row.cells)):
            continue
        fits = len(row.cells) in widths if spaced else row.filled >= narrowest and (known > 1 or not row.has_values)
        if (fits or known == row.filled > 1) and (score := (known, known / row.filled)) > best:
            best = score
            found = index
    return found


def _start_of_numbers(rows: Sequence[Row]) -> tuple[int, bool]:
    """Where a table with no known names starts, and whether that row is a header.

    A title may hold digits only above a gap or a header. Otherwise it could be a first row with a slip in it.
    """
    shape = len(rows[-1].cells), rows[-1].numbers
    data = (row.numbers and (row.only_numbers or (len(row.cells), row.numbers) == shape) for row in rows)
    start = next((index for index, is_data in enumerate(data) if is_data), 0)
    if start == 0 or not rows[0].filled:
        return 0, bool(rows[0].filled) and not rows[0].has_values
    first = rows[start]
    above = rows[start - 1]
    is_close = above.line + 1 == first.line or above.filled > 1
    if is_close and not above.has_values and first.filled <= above.filled <= len(first.cells):
        return start - 1, True
    while start and rows[start - 1].line + 1 == rows[start].line and rows[start - 1].has_values:
        start -= 1
    # The first rows of data may have empty cells, and so differ from the last.
    if start and rows[start - 1].line + 1 == rows[start].line and rows[start - 1].filled == len(first.cells) > 2:
        return start - 1, True
    return start, False
