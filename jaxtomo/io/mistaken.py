"""Catches data that are not what their key says: a histogram as shots, frequencies as counts, and the like."""

import re
from collections.abc import Callable

import numpy as np

from jaxtomo.description.experiment import are_counts
from jaxtomo.errors import InputError
from jaxtomo.io.tables import Table
from jaxtomo.io.tables.names import FREQUENCIES
from jaxtomo.notation.tokens import quoted

NO_REPEATS = (
    "no row repeats and there is no column `count`, so each row is taken for one shot. "
    "If a column says how often the rows were seen, name it `count`."
)
SMOOTH = (
    "the values change smoothly from row to row, as a histogram's do, but each is read as one shot. Give a histogram "
    "as `histogram_file`. If these are shots, say so with `columns = [0]`."
)
ROUGH = (
    "the values are unrelated from row to row, as single shots are, but are read as a histogram. Give single shots "
    "as `file`. If this is a histogram, say so with the header `photons,count`."
)

_OCCURRENCES = re.compile(r"occur|event|repetition|trial|times|shots|entries|hist|freq")
# Random shots are in order with the probability 1/n!, and count up by one far more rarely.
_FEWEST_IN_ORDER = 7
_FEWEST_BY_ONE = 4
_SMALLEST_TOTAL = 30
_AS_HISTOGRAM = "give a histogram as a table with the header `photons,count`"


def check_single_shots(values: np.ndarray) -> None:
    """``values`` are (shots, detectors), from columns that were neither named nor picked."""
    rows, columns = values.shape
    for column, series in enumerate(values.T if columns > 1 else ()):
        by_one = rows >= _FEWEST_BY_ONE and _all_steps(series, lambda steps: steps == 1)
        if by_one or (rows >= _FEWEST_IN_ORDER and _all_steps(series, lambda steps: steps > 0)):
            others = [index for index in range(columns) if index != column][:8]
            raise InputError(
                f"column {column} {'counts up by one' if by_one else 'only rises'}, so it is not a detector. "
                f"Leave out row numbers and times with `columns = {others}`, or {_AS_HISTOGRAM}."
            )
    if columns > 2 and rows >= _FEWEST_IN_ORDER and lists_values(values):
        raise InputError(
            "the rows are sorted and none repeats, so this looks like a histogram. Give it the header "
            "`photons0,photons1,count`, or if these are single shots, list the detectors in `columns`."
        )
    if columns == 1 and rows > 2 and 0 <= values.min() <= values.max() < 1 and abs(values.sum() - 1) < 2e-3:
        raise InputError(
            f"the values sum to one, so they look like frequencies. Give single shots, or {_AS_HISTOGRAM}."
        )


def is_smooth(values: np.ndarray) -> bool:
    """Whether (shots, detectors) look like one histogram. Shots that were sorted are smooth too, and pass."""
    if values.shape[1] != 1 or not 12 < len(values) <= 5000 or not are_counts(values):
        return False
    is_sorted = (np.diff(values[:, 0]) >= 0).all()
    return not is_sorted and _serial_correlation(values[:, 0]) > max(0.7, 3.5 / np.sqrt(len(values)))


def is_rough(histogram: np.ndarray) -> bool:
    """Whether a long and well filled histogram has no shape."""
    is_filled = histogram.ndim == 1 and len(histogram) >= 100 and np.median(histogram) > 0
    return bool(is_filled and _serial_correlation(histogram) < 0.2)


def _serial_correlation(counts: np.ndarray) -> float:
    """The correlation of neighbouring rows: 0 ± 1/√n for independent shots, and NaN if all are equal."""
    roots = np.sqrt(counts.astype(float))
    return float(1 - np.square(np.diff(roots)).mean() / (2 * roots.var())) if np.ptp(roots) else np.nan


def refuse_swapped(table: Table, values: int, weights: int) -> None:
    """In a histogram, `counts` may be the photon numbers. Those are distinct, and usually rise."""

    def order(column: int) -> int:
        numbers = table.numbers(column)
        return 2 if (np.diff(numbers) > 0).all() else int(len(np.unique(numbers)) == len(numbers))

    if _OCCURRENCES.search((table.header or ())[values]) or (table.rows > 3 and order(weights) > order(values)):
        raise InputError(
            f"{table.name}: {table.title(weights)} could hold the photon numbers, and {table.title(values)} how often "
            "each was seen. Name the column of values `photons`, and the column of shots `count`."
        )


def lists_values(matrix: np.ndarray) -> bool:
    """Whether all columns but the last could be the distinct values of a histogram, in sorted order."""
    for part in (matrix[:100], matrix):
        steps = np.diff(part[:, :-1], axis=0)
        if not (steps[np.arange(len(steps)), (steps != 0).argmax(1)] > 0).all():
            return False
    return True


def ends_in_total(values: np.ndarray) -> bool:
    """Whether the last of these rows is the sum of the others, which is unlikely to be chance."""
    if len(values) < 4 or values[-1].max() < _SMALLEST_TOTAL:
        return False
    return bool((values[:-1].sum(0) == values[-1]).all())


def stray_row(values: np.ndarray) -> int | None:
    """The row of a value that is twenty times as large as nine in ten are."""
    sizes = np.abs(values)
    return int(sizes.argmax()) if 0 < 20 * np.quantile(sizes, 0.9, method="lower") < sizes.max() else None


def refuse_frequencies(table: Table) -> None:
    for name in filter(table.has, FREQUENCIES):
        raise InputError(
            f"{table.name}: it has the column {quoted(name)}, but error bars need numbers of shots, not frequencies. "
            "Give those in a column `count`."
        )


def refuse_decimal_commas(table: Table) -> None:
    """With no header, 0,05 splits into two whole numbers. A leading zero or a sign gives that away."""
    for left, right in zip(table.columns[::2], table.columns[1::2], strict=False):
        if (left.has("-") and not right.has("-")) or (right.find("0[0-9]+") and not left.find("0[0-9]+")):
            raise InputError(
                f"{table.name}: its commas could be decimal marks or thousands separators. Write plain numbers with "
                "decimal points and no negative photon counts, or name the columns `signal` or `signal0,signal1`."
            )


def refuse_bit_strings(table: Table, column: int, numbers: np.ndarray) -> None:
    """The outcome 011 is not eleven photons."""
    cells = table.columns[column]
    if numbers.max(initial=0) >= 10 and not cells.find("[01]*+[^01\\s].*") and (bits := cells.find("0[01]+")):
        raise InputError(
            f"{table.name}: values like {quoted(bits)} look like strings of bits. Give each qubit a column, "
            "or use a table with the header `basis,outcome,count`."
        )


def _all_steps(values: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Most columns fail within their first rows."""
    return all(test(np.diff(part)).all() for part in (values[:100], values))
