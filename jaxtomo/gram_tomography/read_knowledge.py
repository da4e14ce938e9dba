"""Reads what the user knows beforehand: the ranks of projectors, and entries of the Gram matrix."""

import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from jaxtomo.errors import InputError
from jaxtomo.gram_tomography.table import GramTable, Ranks
from jaxtomo.io.inputs import Inputs
from jaxtomo.notation.tokens import quoted, suggestion

EVERY = "*"
FREE = "free"


def _ranks(value: Any, name: str) -> Ranks:
    if isinstance(value, str):
        if value.strip() == FREE:
            return None
        value = [int(part) if part.strip().isdecimal() and len(part) < 9 else part for part in value.split(",")]
    if not hasattr(value, "__len__") or not all(isinstance(rank, Integral) and int(rank) > 0 for rank in value):
        raise InputError(f"the ranks of {quoted(name)} must be positive whole numbers, as in 2,1,1, or `{FREE}`.")
    return tuple(map(int, value))


def read_ranks(given: Any, table: GramTable) -> dict[str, Ranks]:
    """The ranks of the measurements that ``given`` covers.

    It is a mapping from names to ranks, texts like ``NAME=2,1``, or one list of ranks for every measurement.
    """
    if given is None:
        return {}
    if isinstance(given, str):
        given = [given]
    if not isinstance(given, Mapping):
        if hasattr(given, "__len__") and all(isinstance(text, str) for text in given):
            given = {text.rpartition("=")[0].strip() or EVERY: text.rpartition("=")[2] for text in given}
        else:
            given = {EVERY: given}
    for name in given:
        if name != EVERY and name not in table.outcomes:
            hint = suggestion(str(name), table.outcomes, cutoff=0)
            raise InputError(f"ranks: {table.name} has no measurement {quoted(str(name))}.{hint}")
    found = {}
    for name, outcomes in table.outcomes.items():
        if name in given or EVERY in given:
            found[name] = parsed = _ranks(given.get(name, given.get(EVERY)), name)
            if parsed is not None and len(parsed) != len(outcomes):
                raise InputError(
                    f"{table.name}: {quoted(name)} has {len(outcomes)} outcomes, but {len(parsed)} ranks. "
                    "Give one each."
                )
    return found


def read_known(given: Any, table: GramTable, inputs: Inputs) -> dict[tuple[int, int], float]:
    """Entries by index, from a mapping of pairs of labels or a file with the columns ``row,column,value``."""
    if given is None:
        return {}
    if isinstance(given, str | os.PathLike):
        file = inputs.table(os.fspath(given))
        if not all(map(file.has, ("row", "column", "value"))):
            raise InputError(f"{file.name} must have the header `row,column,value`: two labels and their entry.")
        if not file.rows:
            raise InputError(f"{file.name}: there are no rows below the header. Add the entries.")
        for position, key in enumerate(file.header or ()):
            if key not in ("row", "column", "value"):
                inputs.warn(file.name, f"the column {file.title(position)} is not used.")
        rows, columns = (file.labels(key).tolist() for key in ("row", "column"))
        places = map(file.place, range(file.rows))
        listed = list(zip(places, rows, columns, file.numbers("value"), strict=True))
    elif isinstance(given, Mapping) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in given):
        inputs.note(given)
        listed = [("known", str(row), str(column), value) for (row, column), value in given.items()]
    else:
        raise InputError("known must be a file, or a mapping from pairs of labels, such as {('a', 'a'): 1}.")
    index = {label: place for place, label in enumerate(table.labels)}
    entries: dict[tuple[int, int], float] = {}
    for place, row, column, value in listed:
        for label in (row, column):
            if label not in index:
                raise InputError(f"{place}: there is no label {quoted(label)}.{suggestion(label, index, cutoff=0)}")
        low, high = sorted((index[row], index[column]))
        entry = f"the entry ({quoted(row)}, {quoted(column)})"
        most = 1 if low < len(table.states) else math.inf
        if not isinstance(value, Real) or not math.isfinite(value) or not 0 <= float(value) <= most:
            raise InputError(f"{place}: {entry} cannot be {value}. None is negative, and a state's are at most 1.")
        if entries.setdefault((low, high), float(value)) != value:
            raise InputError(f"{place}: {entry} has two values. Keep one.")
    return entries
