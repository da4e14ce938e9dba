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

_WHOLE = re.compile(r"^([0-9]+)[.,]0+$")  # as a column of floats holds the outcome 1
_GLANCE = 10**5  # rows, among which single shots are sure to repeat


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
        inputs.note(source := _numbers(source, name))
    else:
        name = Path(file_and_part(os.fspath(source))[0]).name
        data = inputs.table_or_array(os.fspath(source))
        if not isinstance(data, Table):
            source = _numbers(data, name)
        elif not (table := data).rows:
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
    if not weights and table.rows <= _GLANCE and len(np.unique([name.codes for name in names], axis=1).T) == table.rows:
        inputs.warn(name, NO_REPEATS)
    if "sequence" in header:
        return _from_sequences(name, names[0].tolist(), names[1].tolist(), values, whole, shots, before, after, inputs)
    check_size(name, len(names[0].names) + max(len(column.names) for column in names[1:]))
    states, measurements, seen = (name.tolist() for name in names)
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
    check_shape(shape := (len(rows), len(seen), max(map(len, seen.values()))), 8, name)
    array = np.zeros(shape)
    columns = np.array([places[pair] for pair in zip(measurements, outcomes, strict=True)])
    np.add.at(array, ([rows[state] for state in states], *columns.T), values)
    return normalised(name, list(rows), seen, array, whole, shots)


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
    first, second = (list(dict.fromkeys(map(_gates, sequences))) for sequences in (before, after))
    check_size(name, len(first) + len(second))
    pairs = [(state, measurement) for state in first for measurement in second]
    if missing := list(dict.fromkeys(quoted(" ".join(a + b) or "-") for a, b in pairs if a + b not in runs)):
        raise InputError(f"{name} lacks the sequences {listed(missing)}. Measure them, or shorten the two lists.")
    used = {a + b for a, b in pairs}
    if unused := [quoted(" ".join(gates) or "-") for gates in runs if gates not in used]:
        inputs.warn(name, f"the sequences {listed(unused)} are not used: no `before` and `after` make them.")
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
