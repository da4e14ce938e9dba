"""A process experiment in one table: ``prepare,basis,outcome,count``, or photon counts in place of ``outcome``."""

from collections import Counter
from dataclasses import replace

from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.io.count_tables import from_pauli_table
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.process_document import as_process
from jaxtomo.io.shot_table import from_shot_table, labels
from jaxtomo.io.shots import count_column, detector_columns
from jaxtomo.io.table import Table
from jaxtomo.models.process import ProcessExperiment
from jaxtomo.notation import State
from jaxtomo.notation.gates import parse_preparation

LOST = "lost"


def _with_columns(table: Table, changes: dict[str, list[str] | None]) -> Table:
    """With these columns replaced, added, or for None removed."""
    kept = [(name, own) for name, own in zip(table.header or (), table.columns, strict=True) if name not in changes]
    kept += [(name, own) for name, own in changes.items() if own is not None]
    return replace(table, header=tuple(name for name, _ in kept), columns=[own for _, own in kept])


def from_process_table(table: Table, inputs: Inputs) -> ProcessExperiment:
    """A row with a ket under ``state``, and nothing under ``prepare``, is a calibration that skips the process."""
    header, written, states = table.header or (), labels(table, "prepare", ""), labels(table, "state", "")
    if not any(written):
        raise InputError(f"{table.name}: no row says what was prepared. Add the data, with a label under `prepare`.")
    space = Space(min(len(next(filter(None, written))), 5))
    prepared: dict[str, State] = {}
    for row, (label, state) in enumerate(zip(written, states, strict=True)):
        if bool(label) == bool(state):
            raise InputError(
                f"{table.place(row)}: give either a label under `prepare`, or for a calibration a ket under `state`."
            )
        states[row] = state or f"prepare {label}"
        if label and states[row] not in prepared:
            with at(table.place(row)):
                prepared[states[row]] = parse_preparation(label.replace("|", "?"), space)
    table = _with_columns(table, {"prepare": None, "state": states})
    if detector_columns(table):
        return as_process(from_shot_table(table, inputs), input_space=space, prepared=prepared)
    if not {"basis", "outcome"} <= set(header):
        raise InputError(f"{table.name}: a process table needs the columns `prepare,basis,outcome,count`. Add them.")
    outcomes, bases = labels(table, "outcome", ""), labels(table, "basis", "")
    if not (rows := [row for row, outcome in enumerate(outcomes) if outcome.lower() == LOST]):
        return as_process(from_pauli_table(table, inputs), input_space=space, prepared=prepared)

    column = count_column(table)
    counts = [1] * len(states) if column is None else [int(own) for own in table.counts(column)]
    lost: Counter[tuple[str, str]] = Counter()
    dark = "0" * len(next(filter(None, bases), ""))
    for row in rows:
        lost[states[row], bases[row]] += counts[row]
        outcomes[row], counts[row] = dark, 0
    name = "count" if column is None else (table.header or ())[column]
    outputs = from_pauli_table(_with_columns(table, {"outcome": outcomes, name: list(map(str, counts))}), inputs)
    each = tuple(lost[key] for key in dict.fromkeys(zip(states, bases, strict=True)))
    return as_process(outputs, input_space=space, prepared=prepared, lost=each, lossy=True)
