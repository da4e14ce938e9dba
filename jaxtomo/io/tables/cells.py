"""Finds what separates the cells of a line, and cuts lines there."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, repeat

from jaxtomo.io.tables.names import column_name, known_among

_ENCLOSED = re.compile(r'"[^"]*"|\([^()]*\)')
_SPACED_DECIMALS = re.compile(r"(?:[^\s,;]++ ++)*?[-+]?[0-9]+,[0-9][^\s,;]*+(?: ++[-+]?[0-9]+(?:,[0-9][^\s,;]*+)?)*+")
_VOTERS = 9


class QuoteError(Exception):
    """The quotes of the line with the index ``args[0]`` do not enclose a cell."""


def delimiter_of(lines: Sequence[str]) -> str:
    """The delimiter of the header, or else of the last ``lines``. The first may be a title with other punctuation."""
    for line in lines:
        for mark in "\t;,":
            if mark in line and known_among(line[:1000].replace('"', "").split(mark)) >= 2:
                return mark
    alone = column_name(lines[0].strip('" '))
    if alone in ("x", "signal") and not any(mark in lines[-1].rstrip(", \t") for mark in "\t "):
        return "," if lines[-1].rstrip().endswith(",") else ";"  # In one column, a comma is a decimal mark.
    votes = Counter(map(_delimiter, reversed(lines[-_VOTERS:])))
    return max(votes, key=lambda mark: (votes[mark], mark != " "))


def _delimiter(line: str) -> str:
    bare = _ENCLOSED.sub("q", line[:1000]).strip()
    if " " in bare and _SPACED_DECIMALS.fullmatch(bare):
        return " "
    bare = bare.replace(",\t", ",").replace(";\t", ";")
    return next((mark for mark in "\t;," if mark in bare), "\t" if "\t" in line.strip(" ") else " ")


def split(lines: Sequence[str], delimiter: str) -> tuple[list[str], list[int]]:
    """All cells in one list, and how many each line has."""
    joined = delimiter.join(lines)
    if '"' not in joined:
        if delimiter == " ":
            return joined.split(), list(map(len, map(str.split, lines)))
        return joined.split(delimiter), [count + 1 for count in map(str.count, lines, repeat(delimiter))]
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    elif '" ' in joined:
        lines = list(map(re.compile(f'" +(?={delimiter}|$)').sub, repeat('"'), lines))
    rows = _unquoted(lines, delimiter)
    if rows is None:
        raise QuoteError(next(index for index, line in enumerate(lines) if _unquoted([line], delimiter) is None))
    return list(chain.from_iterable(rows)), list(map(len, rows))


def _unquoted(lines: Sequence[str], delimiter: str) -> list[list[str]] | None:
    """None unless every quote closes on its own line. Two stray quotes would swallow the rows between them."""
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return None
    return rows if len(rows) == len(lines) else None
