"""Whole experiments in one table: Pauli counts, projector counts, homodyne samples, and probes of a detector."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.io.detectors import check_values, coincidence
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.optics import with_optics
from jaxtomo.io.places import at
from jaxtomo.io.shot_table import built_from, group_rows, labels, qubits_of
from jaxtomo.io.shots import count_column
from jaxtomo.io.table import Table
from jaxtomo.limits import MAX_QUBITS
from jaxtomo.models.detectors import UnknownDetector
from jaxtomo.models.experiment import Experiment, ReadoutSpec, Run, Shots
from jaxtomo.models.homodyne import Homodyne
from jaxtomo.notation import parse_basis, parse_pulses
from jaxtomo.notation.tokens import quoted, suggestion

_RATE_COLUMNS = {"time": 1.0, "efficiency": 1.0, "accidentals": 0.0}


def _opened(table: Table, columns: Sequence[str]) -> tuple[list[str], np.ndarray, list[str]]:
    """Each row's state and count, and warnings of the columns that are not used."""
    if not table.lines:
        raise InputError(f"{table.name}: there are no rows below the header. Add the data.")
    header, weights, warnings = table.header or (), count_column(table), []
    missing = [name for name in ("state", *columns, *(["count"] if weights is None else [])) if name not in header]
    for column, name in enumerate(header):
        if column != weights and name not in ("state", *columns):
            if hint := suggestion(name, missing, cutoff=0.8):
                raise InputError(f"{table.name}: unknown column {quoted(name)}.{hint} Rename it either way.")
            warnings.append(f"{table.name}: the column {quoted(name)} is not used.")
    states = labels(table, "state", "state")
    if "" in states:
        raise InputError(f"{table.place(states.index(''))}: the state is missing. Give a name or a ket in every row.")
    return states, np.ones(len(states)) if weights is None else table.counts(weights), warnings


def _bits(table: Table, outcomes: list[str], qubits: int) -> np.ndarray:
    """(rows, qubits)."""
    joined = "".join(outcomes)
    if set(map(len, outcomes)) != {qubits} or not set(joined) <= {"0", "1"}:
        row = next(row for row, text in enumerate(outcomes) if len(text) != qubits or text.strip("01"))
        raise InputError(
            f"{table.place(row)}: the outcome {quoted(outcomes[row])} is not {qubits} bit(s). Write one a qubit, "
            "with qubit 0 first. A spreadsheet drops leading zeros unless the column is text."
        )
    return np.frombuffer(joined.encode(), np.uint8).reshape(-1, qubits) - ord("0")


def pauli_experiment(
    runs: Iterable[Run], space: Space, source: str, inputs: Inputs, notes: Sequence[str]
) -> Experiment:
    """The readout is perfect, unless runs on kets calibrate it."""
    runs = list(runs)
    noise = ReadoutSpec("individual", noise="free" if any("|" in run.state for run in runs) else "none")
    return built_from(runs, space, noise, source, inputs, notes)


def from_pauli_table(table: Table, inputs: Inputs) -> Experiment:
    """``basis,outcome,count``. Rows with the same state and basis form one run."""
    states, counts, warnings = _opened(table, ("basis", "outcome"))
    bases, outcomes = labels(table, "basis", ""), labels(table, "outcome", "")
    qubits = len(next(filter(None, bases), outcomes[0]))
    if not 1 <= qubits <= MAX_QUBITS:
        raise InputError(f"{table.name}: it describes {qubits} qubits. Use 1 to {MAX_QUBITS}.")
    space, bits, runs = Space(qubits), _bits(table, outcomes, qubits), []
    for (state, basis), rows in group_rows(states, bases).items():
        with at(place := table.place(rows[0])):
            if not basis and "|" not in state:
                raise InputError("the basis is missing. Give one of X, Y, Z a qubit.")
            data = Shots.of(bits[rows], counts[rows])
            runs.append(Run(state, parse_basis(basis, space), data, data.total, place))
    return pauli_experiment(runs, space, table.name, inputs, warnings)


def from_projector_table(table: Table, inputs: Inputs) -> Experiment:
    """``projector,count``, with optional ``time``, ``efficiency`` and ``accidentals``. Each row is a run."""
    states, counts, warnings = _opened(table, ("projector", *_RATE_COLUMNS))
    if count_column(table) is None:
        raise InputError(f"{table.name}: it has projectors but no `count`. Add that column.")
    time, efficiency, accidentals = (
        table.numbers(table.column(name)) if name in (table.header or ()) else np.full(len(states), default)
        for name, default in _RATE_COLUMNS.items()
    )
    for values in (time, efficiency):
        table.refuse(values <= 0, values, "is not positive. Give each row's time and efficiency.")
    table.refuse(accidentals < 0, accidentals, "is negative. Give the mean number of accidental counts.")
    projectors = labels(table, "projector", "")
    space, runs = qubits_of(table, projectors, len(projectors[0])), []
    for row, (state, text) in enumerate(zip(states, projectors, strict=True)):
        with at(place := table.place(row)):
            ket = text if "|" in text else f"|{text}>"
            detector = coincidence(ket, space, inputs, time[row] * efficiency[row], accidentals[row])
            data = Shots.of([0], counts[row : row + 1])
            runs.append(Run(state, parse_pulses("", space), data, data.total, place, detector))
    return built_from(runs, space, ReadoutSpec(), table.name, inputs, warnings)


def from_homodyne_table(table: Table, inputs: Inputs) -> Experiment:
    """``phase,x``, or ``x`` alone if the phase was random. The cutoff follows from the samples until one is given."""
    states, counts, warnings = _opened(table, ("phase", "x"))
    columns = [name for name in ("phase", "x") if name in (table.header or ())]
    values = np.stack([table.numbers(table.column(name)) for name in columns], 1)
    space, runs = Space(1, 2, qubits=False, mode=True), []
    detector = Homodyne("recorded" if len(columns) == 2 else "random")
    if len(columns) == 2 and 90 <= np.abs(values[:, 0]).max() <= 360:
        warnings.append(f"{table.name}: phases reach {np.abs(values[:, 0]).max():g}. They are read as radians.")
    for (state, _), rows in group_rows(states, states).items():
        with at(place := table.place(rows[0])):
            if "|" in state:
                raise InputError("a homodyne table holds unknown states. Name this one, or remove its rows.")
            data = Shots.of(values[rows], counts[rows])
            runs.append(Run(state, parse_pulses("", space), data, data.total, place, detector))
    return with_optics(built_from(runs, space, ReadoutSpec(), table.name, inputs, warnings), {"cutoff": "auto"})


def from_probe_table(table: Table, inputs: Inputs) -> Experiment:
    """``state,outcome,count`` with kets for states: detector tomography. Outcomes are numbers, or bit strings."""
    states, counts, warnings = _opened(table, ("outcome",))
    space, outcomes, runs = qubits_of(table, states, 1), labels(table, "outcome", ""), []
    if all(len(text) == space.sites and not text.strip("01") for text in outcomes):
        values = np.array([int(text, 2) for text in outcomes])
    else:
        values = table.counts(table.column("outcome"))
    for (state, _), rows in group_rows(states, states).items():
        with at(place := table.place(rows[0])):
            data = Shots.of(values[rows], counts[rows])
            check_values(UnknownDetector(), data, space)
            runs.append(Run(state, parse_pulses("", space), data, data.total, place, UnknownDetector()))
    return built_from(runs, space, ReadoutSpec(), table.name, inputs, warnings)
