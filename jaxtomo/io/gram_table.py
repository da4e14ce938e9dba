"""Reads the table of Gram tomography: labelled rows, gate sequences, a bare matrix or an array."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.io.inputs import Inputs, file_and_part
from jaxtomo.io.shots import count_column
from jaxtomo.io.sizes import check_shape
from jaxtomo.io.tables import Labels, Table
from jaxtomo.io.tables.names import FREQUENCIES
from jaxtomo.limits import MAX_GRAM_LABELS, MAX_SHOTS
from jaxtomo.models.gram_table import GramTable
from jaxtomo.notation.tokens import quoted

_SUM_TOLERANCE = 0.02  # frequencies may be rounded to two decimals


def read_gram_table(
    source: Any,
    inputs: Inputs,
    shots: int | None = None,
    outcomes: int | None = None,
    before: Sequence[str] | None = None,
    after: Sequence[str] | None = None,
) -> GramTable:
    """``source`` is a file or an array. ``before`` and ``after`` split gate sequences into states and measurements."""
    name, table = "the table", None
    if not isinstance(source, str | os.PathLike):
        inputs.note(source := _numbers(source, name))
    else:
        name, data = Path(file_and_part(os.fspath(source))[0]).name, inputs.table_or_array(os.fspath(source))
        if not isinstance(data, Table):
            source = _numbers(data, name)
        elif not (table := data).rows:
            raise InputError(f"{name} holds no data. Give rows of `state,measurement,outcome,count`.")
    header = table.header if table else None
    if (before or after) and "sequence" not in (header or ()):
        raise InputError(f"{name} has no column `sequence`, so `before` and `after` do not apply. Remove them.")
    if table is None or header is None:
        return _from_array(source if table is None else table.matrix(), name, shots, outcomes)
    if outcomes is not None:
        raise InputError(f"{name} names its outcomes, and `outcomes` is for a bare matrix. Remove it.")
    keys = ("sequence", "outcome") if "sequence" in header else ("state", "measurement", "outcome")
    counted = count_column(table)
    weights = [column for column, own in enumerate(header) if own in FREQUENCIES] if counted is None else [counted]
    unused = [column for column, own in enumerate(header) if own not in keys and column not in weights]
    # With no counts, a column of another name may well be them.
    if not set(keys) <= set(header) or len(weights) > 1 or (unused and not weights):
        raise InputError(
            f"{name} has the columns {quoted(','.join(header))}. Use `state,measurement,outcome,count` "
            "(or `frequency`), `sequence,outcome,count`, or a matrix of numbers with no header."
        )
    for column in unused:
        inputs.warn(name, f"the column {table.title(column)} is not used.")
    names = [_names(table, key) for key in keys]
    values = table.numbers(weights[0]) if weights else np.ones(table.rows)
    table.refuse(values < -1e-12, values, "is negative. Give counts or frequencies.")
    whole = not weights or (counted is not None and (values.max() > 1 + 1e-9 or not (values % 1).any()))
    if counted is not None and whole:
        table.counts(counted)
    elif counted is not None and shots is None:
        raise InputError(
            f"{name}: the column {table.title(counted)} holds frequencies. Give numbers of shots, or --shots N, "
            "or name it `frequency` if these are exact probabilities."
        )
    if "sequence" in header:
        return _from_sequences(name, names[0].tolist(), names[1].tolist(), values, whole, shots, before, after)
    _check_size(name, len(names[0].names) + max(len(own.names) for own in names[1:]))
    states, measurements, seen = (own.tolist() for own in names)
    return _from_rows(name, states, measurements, seen, values, whole, shots)


def _numbers(source: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(source)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.ndim not in (2, 3) or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite real numbers, as (states, measurements, outcomes) or a matrix.")
    return array.astype(float)


def _names(table: Table, key: str) -> Labels:
    names = table.labels(key)
    if key != "sequence" and (row := names.first(lambda name: not name)) is not None:
        raise InputError(f"{table.place(row)}: the {key} has no name. Give it one.")
    return names


def _from_rows(
    name: str,
    states: list[str],
    measurements: list[str],
    outcomes: list[str],
    values: np.ndarray,
    whole: bool,
    shots: int | None,
) -> GramTable:
    """Rows that repeat are added up, and an outcome with no row was not seen."""
    seen: dict[str, list[str]] = {}
    for measurement, outcome in dict.fromkeys(zip(measurements, outcomes, strict=True)):
        seen.setdefault(measurement, []).append(outcome)
    for own in seen.values():
        if all(map(str.isdecimal, own)):
            own.sort(key=lambda digits: (len(digits), digits))
    rows = {state: row for row, state in enumerate(dict.fromkeys(states))}
    _check_size(name, len(rows) + sum(map(len, seen.values())))
    places = {(key, outcome): (v, k) for v, (key, own) in enumerate(seen.items()) for k, outcome in enumerate(own)}
    check_shape(shape := (len(rows), len(seen), max(map(len, seen.values()))), 8, name)
    array = np.zeros(shape)
    columns = np.array([places[pair] for pair in zip(measurements, outcomes, strict=True)])
    np.add.at(array, ([rows[state] for state in states], *columns.T), values)
    return _normalised(name, list(rows), seen, array, whole, shots)


def _gates(sequence: str) -> tuple[str, ...]:
    return tuple(gate for gate in sequence.split() if gate != "-")


def _from_sequences(
    name: str,
    sequences: list[str],
    outcomes: list[str],
    values: np.ndarray,
    whole: bool,
    shots: int | None,
    before: Sequence[str] | None,
    after: Sequence[str] | None,
) -> GramTable:
    """The pair of a state and a measurement is the run of the one's gates followed by the other's."""
    if not before or not after or isinstance(before, str) or isinstance(after, str):
        raise InputError(
            f"{name} holds gate sequences. List those that prepare states with --before, and those that precede the "
            "readout with --after, as in --before - --before Gx --after 'Gx Gy'."
        )
    runs: dict[tuple[str, ...], list[int]] = {}
    for row, sequence in enumerate(sequences):
        runs.setdefault(_gates(sequence), []).append(row)
    first, second = (list(dict.fromkeys(map(_gates, own))) for own in (before, after))
    _check_size(name, len(first) + len(second))
    pairs = [(state, measurement) for state in first for measurement in second]
    if missing := list(dict.fromkeys(quoted(" ".join(a + b) or "-") for a, b in pairs if a + b not in runs)):
        raise InputError(f"{name} lacks the sequences {_listed(missing)}. Measure them, or shorten the two lists.")
    cells = [(" ".join(a) or "-", " ".join(b) or "-", row) for a, b in pairs for row in runs[a + b]]
    states, measurements, rows = (list(column) for column in zip(*cells, strict=True))
    # There is one readout, so every measurement has all of its outcomes.
    unseen = [(" ".join(b) or "-", outcome) for b in second for outcome in dict.fromkeys(outcomes[n] for n in rows)]
    table = _from_rows(
        name,
        [states[0]] * len(unseen) + states,
        [measurement for measurement, _ in unseen] + measurements,
        [outcome for _, outcome in unseen] + [outcomes[row] for row in rows],
        np.append(np.zeros(len(unseen)), values[rows]),
        whole,
        shots,
    )
    earliest: dict[tuple[str, ...], int] = {}
    origins = [earliest.setdefault(a + b, index) for index, (a, b) in enumerate(pairs)]
    return replace(table, origins=np.reshape(origins, table.shots.shape))


def _from_array(array: np.ndarray, name: str, shots: int | None, outcomes: int | None) -> GramTable:
    if array.min() < -1e-6:
        raise InputError(f"{name} holds the negative number {array.min():g}. Give counts or frequencies.")
    whole = bool(array.max() > 1 + 1e-6)
    if whole and (array % 1).any():
        raise InputError(f"{name} holds neither whole counts nor frequencies from 0 to 1. Give one or the other.")
    if array.ndim == 2:
        outcomes = outcomes or _outcomes_of(array, whole)
        if array.shape[1] % outcomes:
            raise InputError(f"{name} has {array.shape[1]} columns, no multiple of {outcomes}. Correct `outcomes`.")
        array = array.reshape(len(array), -1, outcomes)
    if array.shape[2] == 1:
        if whole and (shots is None or array.max() > shots):
            raise InputError(
                f"{name} holds counts up to {array.max():g}. Give --shots N if each column is one outcome of two, "
                "or --outcomes K if K columns make a measurement."
            )
        array = array / shots if whole and shots else array
        array, whole = np.concatenate([array, 1 - array], 2), False
    _check_size(name, len(array) + array[0].size)
    names = {f"m{v}": [str(k) for k in range(array.shape[2])] for v in range(array.shape[1])}
    return _normalised(name, [f"s{w}" for w in range(len(array))], names, array, whole, shots)


def _outcomes_of(matrix: np.ndarray, whole: bool) -> int:
    """How many neighbouring columns always add up to a whole; 1 if none do."""
    for count in range(2, matrix.shape[1] + 1):
        if matrix.shape[1] % count == 0:
            sums = matrix.reshape(len(matrix), -1, count).sum(2)
            if np.abs(sums - (sums[0, 0] if whole else 1)).max() <= 1e-3 * count:
                return count
    return 1


def _normalised(
    name: str, states: list[str], outcomes: dict[str, list[str]], array: np.ndarray, whole: bool, shots: int | None
) -> GramTable:
    array = np.maximum(array, 0)
    totals, measurements = array.sum(2), list(outcomes)

    def pairs(wrong: np.ndarray) -> str:
        found = np.argwhere(wrong)
        return _listed([f"({quoted(states[w])}, {quoted(measurements[v])})" for w, v in found[:6]], len(found))

    if (totals == 0).any():
        raise InputError(
            f"{name} has no data for the pairs of state and measurement {pairs(totals == 0)}. "
            "Measure them, or remove the state or the measurement."
        )
    if not whole and (wrong := np.abs(totals - 1) > _SUM_TOLERANCE).any():
        raise InputError(f"{name}: the frequencies of {pairs(wrong)} do not sum to 1. Give every outcome once.")
    if whole and shots is not None and (totals != shots).any():
        raise InputError(f"{name}: the counts of {pairs(totals != shots)} do not sum to {shots}. Remove --shots.")
    if totals.max() > MAX_SHOTS:
        raise InputError(f"{name} has counts above 2^53. Give exact probabilities as frequencies.")
    # Exact probabilities keep their digits, from which their rounding is judged.
    frequencies = array / totals[..., None] if whole or shots else array
    taken = totals if whole else np.full_like(totals, shots or np.inf)
    table = GramTable(name, states, outcomes, frequencies, taken)
    if len(set(labels := table.labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{name}: the label {quoted(twice)} stands for two things. Rename one.")
    return table


def _check_size(name: str, count: int) -> None:
    if count > MAX_GRAM_LABELS:
        raise InputError(f"{name} has {count:,} states and effects, above the limit of {MAX_GRAM_LABELS:,}. Use fewer.")


def _listed(names: list[str], count: int = 0) -> str:
    rest = max(count, len(names)) - 6
    return ", ".join(names[:6]) + (f" and {rest:,} more" if rest > 0 else "")
