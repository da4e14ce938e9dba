"""The data of a run, from single shots or a histogram, in a table or an array."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.table import Table
from jaxtomo.models.experiment import Shots
from jaxtomo.notation.matrices import REFERENCE, numeric

_DETECTOR = re.compile(r"(photons|signal)_?([0-9]{0,4})")
_COUNT_NAMES = ("count", "counts", "shots")
_NEGATIVE = "is a negative photon count. Correct it, or name the column `signal` in a table if it is a signed signal."


def detector_columns(table: Table) -> list[int]:
    """The columns named ``photons`` or ``signal``, in the order of their numbers."""
    matches = enumerate(map(_DETECTOR.fullmatch, table.header or ()))
    found = sorted((int(match[2] or 0), column) for column, match in matches if match)
    if len({number for number, _ in found}) != len(found):
        raise InputError(f"{table.name}: two columns name the same detector. Number them photons0, photons1, ….")
    return [column for _, column in found]


def count_column(table: Table) -> int | None:
    """The column that says how often each row was seen."""
    found = [column for column, name in enumerate(table.header or ()) if name in _COUNT_NAMES]
    if len(found) > 1:
        raise InputError(f"{table.name}: several columns say how often a row was seen. Keep one `count`.")
    return found[0] if found else None


def detector_values(table: Table, columns: Sequence[int]) -> np.ndarray:
    """These columns as (rows, detectors). Whole numbers are photon counts, unless the column is named ``signal``."""
    values = np.stack([table.numbers(column) for column in columns], axis=1)
    whole = (values == np.floor(values)).all()
    for column, numbers in zip(columns, values.T, strict=True):
        name = table.header[column] if table.header else ""
        if name.startswith("photons") or (whole and not name.startswith("signal")):
            table.refuse(numbers < 0, numbers, _NEGATIVE)
            table.refuse(numbers != np.floor(numbers), numbers, "is not a whole number. Name real values `signal`.")
    return values


def read_shots(source: Any, columns: Sequence[int | str] | None, inputs: Inputs, signed: bool = False) -> Shots:
    """One shot a row, from a table, an array file or an array. ``signed`` values are never taken for photon counts."""
    if signed and isinstance(source, str) and not REFERENCE.fullmatch(source):
        table = inputs.table(source)
        named = [name for name in ("phase", "x") if name in (table.header or ())]
        weights = count_column(table)
        others = [column for column in range(len(table.columns)) if column != weights]
        chosen = [table.column(key) for key in columns or (named if "x" in named else others)]
        values = np.array([table.numbers(column) for column in chosen] or [np.zeros(0)]).T
        return Shots.of(values, None if weights is None else table.counts(weights))
    if signed and columns is None:
        return Shots.of(_without_matlab_axis(inputs.array(source), source) if isinstance(source, str) else source)
    if not isinstance(source, str):
        return _array_shots(source, columns)
    if not REFERENCE.fullmatch(source):
        return _table_shots(inputs.table(source), columns)
    array = _without_matlab_axis(inputs.array(source), source)
    with at(source):
        return _array_shots(array, columns)


def read_histogram(source: Any, inputs: Inputs) -> Shots:
    """A histogram with one axis a detector, or a table of values with their counts."""
    if not isinstance(source, str):
        return Shots.from_histogram(source)
    if REFERENCE.fullmatch(source):
        histogram = _without_matlab_axis(inputs.array(source), source)
    else:
        table = inputs.table(source)
        if not table.columns or _weights(table) is not None:
            return _table_shots(table, None)
        histogram = np.stack([table.counts(column) for column in range(len(table.columns))], axis=1)
        if 1 in histogram.shape:
            histogram = histogram.ravel()
        elif table.header is not None or _could_list_values(histogram):
            raise InputError(
                f"{source} could list photon numbers with their counts, or be the histogram of two detectors. "
                "Give it the header `photons,count` for the first, or save it as .npy for the second."
            )
    with at(source):
        return Shots.from_histogram(histogram)


def _could_list_values(histogram: np.ndarray) -> bool:
    return histogram.shape[1] == 2 and len(histogram) > 2 and bool((np.diff(histogram[:, 0]) > 0).all())


def _weights(table: Table) -> int | None:
    """The count column of a run's file. Without named detectors, `counts` may as well mean photon counts."""
    return count_column(table) if detector_columns(table) else None


def _table_shots(table: Table, columns: Sequence[int | str] | None) -> Shots:
    if not table.columns:
        return Shots.of([])
    weights = _weights(table)
    if columns is not None:
        chosen = [table.column(key) for key in columns]
    else:
        chosen = [column for column in range(len(table.columns)) if column != weights]
        if sorted(detector_columns(table)) == chosen:
            chosen = detector_columns(table)
    values = detector_values(table, chosen)
    counts = None if weights is None or weights in chosen else table.counts(weights)
    with at(table.name):
        if columns is None and counts is None:
            _refuse_row_numbers(values)
        return Shots.of(values, counts)


def _array_shots(source: Any, columns: Sequence[int | str] | None) -> Shots:
    values = numeric(source, "the array of shots", real=True)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim == 2 and columns is not None:
        if not all(isinstance(key, int) and 0 <= key < values.shape[1] for key in columns):
            raise InputError(f"`columns` is {list(columns)}. For this array, use 0 to {values.shape[1] - 1}.")
        values = values[:, np.array(columns)]
    shots = Shots.of(values)
    if (values < 0).any() and (values == np.floor(values)).all():
        raise InputError(f"{values[values < 0][0]:g} in row {np.argwhere(values < 0)[0, 0]} {_NEGATIVE}")
    if columns is None:
        _refuse_row_numbers(values)
    return shots


def _refuse_row_numbers(values: np.ndarray) -> None:
    if len(values) >= 8 and values.shape[1] > 1 and (np.diff(values[:, 0]) == 1).all():
        raise InputError(
            "the first column counts up by one, so it is not a detector. Leave out row numbers with "
            "`columns = [1]`, or give a histogram as a table with the header `photons,count`."
        )


def _without_matlab_axis(array: np.ndarray, reference: str) -> np.ndarray:
    """MATLAB stores every vector as a matrix."""
    from_matlab = re.search(r"\.mat(:|$)", reference, re.IGNORECASE)
    return array.ravel() if from_matlab and array.ndim == 2 and 1 in array.shape else array
