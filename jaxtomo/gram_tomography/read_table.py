"""Reads the table of Gram tomography: labelled rows, gate sequences, a bare matrix or an array."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.gram_tomography.read_array import check_size, from_array, listed, normalised
from jaxtomo.gram_tomography.table import GramTable
from jaxtomo.io.inputs import Inputs, file_and_part
from jaxtomo.io.mistaken import NO_REPEATS
from jaxtomo.io.shots import count_column
from jaxtomo.io.sizes import check_shape
from jaxtomo.io.tables import Labels, Table
from jaxtomo.io.tables.names import FREQUENCIES
from jaxtomo.notation.tokens import quoted

_WHOLE = re.compile(r"^([0-9]+)[.,]0+$")  # A column of floats writes the outcome 1 as 1.0.
_MOST_ROWS_CHECKED = 10**5  # for repeats. A longer table with no counts is taken to hold single shots.


def read_gram_table(
    source: Any,
    inputs: Inputs,
    shots: int | None = None,
    outcomes: int | None = None,
    before: Sequence[str] | None = None,
    after: Sequence[str] | None = None,
) -> GramTable:
    """``source`` is a file or an array. ``before`` and ``after`` split gate sequences into states and measurements."""
    name = "the table"
    table = None
    if not isinstance(source, str | os.PathLike):
        source = _numbers(source, name)
        inputs.note(source)
    else:
        name = Path(file_and_part(os.fspath(source))[0]).name
        data = inputs.table_or_array(os.fspath(source))
        if not isinstance(data, Table):
            source = _numbers(data, name)
        elif data.rows:
            table = data
        else:
            raise InputError(f"{name} holds no data. Give rows of `state,measurement,outcome,count`.")
    header = table.header if table else None
    if (before or after) and "sequence" not in (header or ()):
        raise InputError(f"{name} has no column `sequence`, so `before` and `after` do not apply. Remove them.")
    if table is None or header is None:
        return from_array(source if table is None else table.matrix(), name, shots, outcomes)
    if outcomes is not None:
        raise InputError(f"{name} names its outcomes, and `outcomes` is for a bare matrix. Remove it.")
    keys = ("sequence", "outcome") if "sequence" in header else ("state", "measurement", "outcome")
    counted = count_column(table)
    weights = [column for column, title in enumerate(header) if title in FREQUENCIES] if counted is None else [counted]
    unused = [column for column, title in enumerate(header) if title not in keys and column not in weights]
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
    whole = not weights or (counted is not None and bool(values.max() > 1 + 1e-9 or not (values % 1).any()))
    if counted is not None and whole:
        table.counts(counted)
    elif counted is not None and shots is None:
        raise InputError(
            f"{name}: the column {table.title(counted)} holds frequencies. Give numbers of shots, or --shots N, "
            "or name it `frequency` if these are exact probabilities."
        )
    _note_odd_outcome(table, names[-1], inputs)
    if not weights and table.rows <= _MOST_ROWS_CHECKED:
        distinct_rows = np.unique([column.codes for column in names], axis=1).shape[1]
        if distinct_rows == table.rows:
            inputs.warn(name, NO_REPEATS)
    if "sequence" in header:
        return _from_sequences(name, names[0].tolist(), names[1].tolist(), values, whole, shots, before, after, inputs)
    check_size(name, len(names[0].names) + max(len(column.names) for column in names[1:]))
    states, measurements, seen = (column.tolist() for column in names)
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
    unnamed_row = None if key == "sequence" else names.first(lambda name: not name)
    if unnamed_row is not None:
        raise InputError(f"{table.place(unnamed_row)}: the {key} has no name. Give it one.")
    return names.mapped(lambda name: _WHOLE.sub(r"\1", name)) if key == "outcome" else names


def _note_odd_outcome(table: Table, outcomes: Labels, inputs: Inputs) -> None:
    """Any name is an outcome, so a slip in one row would become an effect of its own."""
    numbered = outcomes.where(str.isdecimal)
    if table.rows > 4 and numbered.sum() == table.rows - 1:
        row = int(numbered.argmin())
        inputs.warn(table.place(row), f"{quoted(outcomes[row])} is read as an outcome, but all others are numbers.")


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
    for labels in seen.values():
        if all(map(str.isdecimal, labels)):
            labels.sort(key=lambda digits: (len(digits), digits))
    rows = {state: row for row, state in enumerate(dict.fromkeys(states))}
    check_size(name, len(rows) + sum(map(len, seen.values())))
    places = {
        (key, outcome): (v, k) for v, (key, labels) in enumerate(seen.items()) for k, outcome in enumerate(labels)
    }
    shape = (len(rows), len(seen), max(map(len, seen.values())))
    check_shape(shape, 8, name)
    array = np.zeros(shape)
    columns = np.array([places[pair] for pair in zip(measurements, outcomes, strict=True)])
    np.add.at(array, ([rows[state] for state in states], *columns.T), values)
    return normalised(name, list(rows), seen, array, whole, shots)


def _gates(sequence: str) -> tuple[str, ...]:
    return tuple(gate for gate in sequence.split() if gate != "-")


def _label(gates: tuple[str, ...]) -> str:
    return " ".join(gates) or "-"


def _from_sequences(
    name: str,
    sequences: list[str],
    outcomes: list[str],
    values: np.ndarray,
    whole: bool,
    shots: int | None,
    before: Sequence[str] | None,
    after: Sequence[str] | None,
    inputs: Inputs,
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
    preparations = list(dict.fromkeys(map(_gates, before)))
    rotations = list(dict.fromkeys(map(_gates, after)))
    check_size(name, len(preparations) + len(rotations))
    pairs = [(state, measurement) for state in preparations for measurement in rotations]
    needed = dict.fromkeys(state + measurement for state, measurement in pairs)
    missing = list(dict.fromkeys(quoted(_label(gates)) for gates in needed if gates not in runs))
    if missing:
        raise InputError(f"{name} lacks the sequences {listed(missing)}. Measure them, or shorten the two lists.")
    unused = [quoted(_label(gates)) for gates in runs if gates not in needed]
    if unused:
        inputs.warn(name, f"the sequences {listed(unused)} are not used: no `before` and `after` make them.")
    cells = [
        (_label(state), _label(measurement), row) for state, measurement in pairs for row in runs[state + measurement]
    ]
    states, measurements, rows = (list(column) for column in zip(*cells, strict=True))
    # There is one readout, so every measurement has all of its outcomes. Rows of zero counts say so.
    all_outcomes = dict.fromkeys(outcomes[row] for row in rows)
    unseen = [(_label(measurement), outcome) for measurement in rotations for outcome in all_outcomes]
    table = _from_rows(
        name,
        [states[0]] * len(unseen) + states,
        [measurement for measurement, _ in unseen] + measurements,
        [outcome for _, outcome in unseen] + [outcomes[row] for row in rows],
        np.append(np.zeros(len(unseen)), values[rows]),
        whole,
        shots,
    )
    # Pairs that split one sequence in different places share its shots, and the bootstrap must draw those once.
    earliest: dict[tuple[str, ...], int] = {}
    origins = [earliest.setdefault(state + measurement, index) for index, (state, measurement) in enumerate(pairs)]
    return replace(table, origins=np.reshape(origins, table.shots.shape))
