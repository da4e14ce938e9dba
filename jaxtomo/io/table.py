"""The one reader of delimited text. It works on whole columns, so that a million rows take about a second."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.notation.tokens import quoted, suggestion

_QUOTED = re.compile(r'"[^"]*"')
_NOT_A_NAME = re.compile(r"[-+.]*[0-9].*|[-+]?(nan|inf|infinity)|n/?a", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """``columns`` of cells as text, with ``header`` in lower case and the file's ``lines`` that the rows came from."""

    name: str
    header: tuple[str, ...] | None
    columns: list[list[str]]
    lines: Sequence[int]
    delimiter: str = ","

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}"

    def column(self, key: int | str) -> int:
        """The position of a column that is given by position or by name."""
        if isinstance(key, int):
            if not 0 <= key < len(self.columns):
                raise InputError(f"{self.name} has no column {key}. Use 0 to {len(self.columns) - 1}.")
            return key
        if self.header is None:
            raise InputError(f"{self.name} has no header, so no column {quoted(key)}. Give its position, from 0.")
        if key.lower() not in self.header:
            hint = suggestion(key, self.header, cutoff=0)
            raise InputError(f"{self.name} has no column {quoted(key)}.{hint}")
        if self.header.count(key.lower()) > 1:
            raise InputError(f"{self.name} has the column {quoted(key)} twice. Rename or remove one.")
        return self.header.index(key.lower())

    def numbers(self, column: int) -> np.ndarray:
        """A column as finite floats."""
        cells = self.columns[column]
        joined = "\n".join(cells)
        if self.delimiter == ";" and "," in joined and "." not in joined:
            cells = joined.replace(",", ".").split("\n")
        try:
            numbers = np.fromiter(map(float, cells), float, len(cells))
            if "_" not in joined and np.isfinite(numbers).all():
                return numbers
        except ValueError:
            pass
        row = next(row for row, cell in enumerate(cells) if not _is_finite_number(cell))
        cell = self.columns[column][row].strip()
        problem = f"{quoted(cell)} is not a finite number" if cell else "a value is missing"
        raise InputError(f"{self.place(row)}, column {column}: {problem}. Correct or remove the row.")

    def counts(self, column: int) -> np.ndarray:
        """A column of numbers of shots."""
        counts = self.numbers(column)
        self.refuse(counts < 0, counts, "is a negative count. Give numbers of shots.")
        self.refuse(
            counts != np.floor(counts), counts, "is not a whole number. Give numbers of shots, not frequencies."
        )
        return counts

    def refuse(self, wrong: np.ndarray, numbers: np.ndarray, problem: str) -> None:
        """Raise for the first row that is ``wrong``, if any."""
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{self.place(row)}: {numbers[row]:g} {problem}")


def decode(content: bytes, name: str) -> str:
    """Text from UTF-8, or from UTF-16 with a byte-order mark."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
        if "\0" not in text:
            return text
    except UnicodeDecodeError:
        pass
    raise InputError(f"{name} is not text. Save it as UTF-8; arrays go in .npy, .npz, .h5 or .mat files.")


def read_table(content: bytes, name: str) -> Table:
    """Split a file at tabs, semicolons, commas or spaces. A first row of names is the header."""
    lines = decode(content, name).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    numbers = [number for number, line in enumerate(lines, 1) if (bare := line.lstrip(" \t,;")) and bare[0] != "#"]
    if not numbers:
        return Table(name, None, [], [])
    rows = [lines[number - 1] for number in numbers]
    first = _QUOTED.sub("q", rows[0])
    delimiter = next((mark for mark in "\t;," if mark in first), " ")
    cells, widths = _split(rows, delimiter, name, numbers)
    width = widths[0]
    if widths.count(width) != len(widths):
        cells, width = _without_trailing_delimiters(cells, widths, name, numbers)
    columns = [cells[column::width] for column in range(width)]
    while len(columns) > 1 and not any(map(str.strip, columns[-1])):
        columns.pop()
    header = tuple(column[0].strip().lower() for column in columns)
    if any(map(_NOT_A_NAME.fullmatch, header)):
        return Table(name, None, columns, numbers, delimiter)
    return Table(name, header, [column[1:] for column in columns], numbers[1:], delimiter)


def _split(rows: list[str], delimiter: str, name: str, numbers: list[int]) -> tuple[list[str], list[int]]:
    """All cells in one list, and how many each row has."""
    joined = delimiter.join(rows)
    if '"' not in joined:
        if delimiter == " ":
            return joined.split(), list(map(len, map(str.split, rows)))
        return joined.split(delimiter), [count + 1 for count in map(str.count, rows, repeat(delimiter))]
    cells: list[str] = []
    widths: list[int] = []
    reader = csv.reader(
        map(str.strip, rows) if delimiter == " " else rows, delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        for row in reader:
            if reader.line_num != len(widths) + 1:
                break
            cells += row
            widths.append(len(row))
        else:
            return cells, widths
    except csv.Error:
        pass
    raise InputError(f"{name}, line {numbers[len(widths)]}: the quotes do not enclose a cell. Correct them.")


def _without_trailing_delimiters(
    cells: list[str], widths: list[int], name: str, numbers: list[int]
) -> tuple[list[str], int]:
    """Even out rows that differ only by empty cells at their end."""
    width = max((index + 1 for index in range(widths[0]) if cells[index].strip()), default=1)
    kept, start = [], 0
    for number, found in zip(numbers, widths, strict=True):
        if found < width or any(map(str.strip, cells[start + width : start + found])):
            raise InputError(
                f"{name}, line {number}: this row has {found} cells, but line {numbers[0]} has {width}. "
                'Use one delimiter throughout, start remarks with #, and quote cells like "R(pi, 0)".'
            )
        kept += cells[start : start + width]
        start += found
    return kept, width


def _is_finite_number(cell: str) -> bool:
    try:
        return "_" not in cell and bool(np.isfinite(float(cell)))
    except ValueError:
        return False
