"""A column of a table, read either as numbers or as labels. None of its forms stores a Python object per row."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np


def numbered(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The distinct texts in order of first appearance, and the position of each text among them."""
    positions = dict(zip(dict.fromkeys(texts), count()))
    return list(positions), np.fromiter(map(positions.__getitem__, texts), np.int32, len(texts))


def number_text(value: float) -> str:
    """Whole numbers have no point, as long as a spreadsheet would have kept all of their digits."""
    return f"{value:.0f}" if abs(value) < 1e15 and value == int(value) else repr(float(value))


@dataclass(frozen=True, eq=False)
class Labels:
    """Row i has the label ``names[codes[i]]``. The names are in order of first appearance."""

    names: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, names: Iterable[str], codes: np.ndarray) -> "Labels":
        """From names that may repeat, be out of order, or belong to no row."""
        distinct, positions = numbered(list(names))
        codes = positions[codes]
        first = np.full(len(distinct), len(codes))  # the first row of each name
        np.minimum.at(first, codes, np.arange(len(codes)))
        order = np.argsort(first)
        used = order[first[order] < len(codes)]
        return cls([distinct[code] for code in used], np.argsort(order).astype(np.int32)[codes])

    def __getitem__(self, row: int) -> str:
        return self.names[self.codes[row]]

    def mapped(self, change: Callable[[str], str]) -> "Labels":
        return Labels.of(map(change, self.names), self.codes)

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """Whether each row's label passes."""
        return np.array([bool(test(name)) for name in self.names], bool)[self.codes]

    def first(self, test: Callable[[str], object]) -> int | None:
        """The first row whose label passes."""
        passed = self.where(test)
        return int(passed.argmax()) if passed.any() else None

    def tolist(self) -> list[str]:
        return [self.names[code] for code in self.codes.tolist()]


@dataclass(frozen=True, eq=False)
class TextColumn:
    """Each of the ``blocks`` has one cell a line. Counted through all blocks, row i has the cell ``order[i]``."""

    blocks: list[str]
    order: np.ndarray

    @classmethod
    def of(cls, labels: Labels) -> "TextColumn":
        cells = [name.replace("\n", " ") for name in labels.names]
        return cls(["\n".join(cells)] if cells else [], labels.codes)

    def has(self, text: str) -> bool:
        return any(text in block for block in self.blocks)

    def find(self, pattern: str) -> str | None:
        """A cell that is ``pattern``, apart from spaces around it."""
        whole = re.compile(rf"^[^\S\n]*+({pattern})[^\S\n]*$", re.MULTILINE)
        return next((match[1] for match in map(whole.search, self.blocks) if match), None)

    def cell(self, row: int) -> str:
        index = int(self.order[row])
        for block in self.blocks:
            if index <= (breaks := block.count("\n")):
                break
            index -= breaks + 1
        return block.split("\n")[index].strip()

    def numbers(self, point: str = ".") -> np.ndarray:
        """NaN stands for a cell that is no number."""
        parts = [np.zeros(0)]
        for block in self.blocks:
            # Python would take 1_0 for 10.
            cells = block.replace(point, ".").replace("−", "-").replace("_", "?").split("\n")
            try:
                parts.append(np.fromiter(map(float, cells), float, len(cells)))
            except ValueError:
                parts.append(np.fromiter(map(number_or_nan, cells), float, len(cells)))
        return np.concatenate(parts)[self.order]

    def labels(self) -> Labels:
        positions: dict[str, int] = {}
        parts = [np.zeros(0, np.int32)]
        for block in self.blocks:
            cells, codes = numbered(block.split("\n"))
            names = (unicodedata.normalize("NFC", " ".join(cell.split())) for cell in cells)
            parts.append(np.array([positions.setdefault(name, len(positions)) for name in names], np.int32)[codes])
        return Labels(list(positions), np.concatenate(parts)[self.order])


@dataclass(frozen=True, eq=False)
class NumberColumn:
    """A column of an array. It has no spelling in which text could be found."""

    values: np.ndarray

    def has(self, text: str) -> bool:
        return False

    def find(self, pattern: str) -> str | None:
        return None

    def cell(self, row: int) -> str:
        return number_text(float(self.values[row]))

    def numbers(self, point: str = ".") -> np.ndarray:
        return self.values.astype(float)

    def labels(self) -> Labels:
        distinct, codes = np.unique(self.values, return_inverse=True)
        return Labels.of(("" if value != value else number_text(value) for value in distinct.tolist()), codes)


Column = TextColumn | NumberColumn


def number_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
