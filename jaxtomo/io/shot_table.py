"""A whole experiment in one table, with the columns ``state,pulses,photons``."""

import re
from collections.abc import Sequence

import numpy as np

from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.io.detectors import fit_detectors
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.readout import fit_readout
from jaxtomo.io.runs import consistent, name_warnings, with_kets
from jaxtomo.io.shots import count_column, detector_columns, detector_values
from jaxtomo.io.table import Table
from jaxtomo.limits import MAX_QUBITS
from jaxtomo.models.experiment import Experiment, ReadoutSpec, Run, Shots
from jaxtomo.notation import parse_basis, parse_pulses
from jaxtomo.notation.tokens import quoted, suggestion

_LABELS = ("state", "pulses", "basis")
_KET = re.compile(r"\|([^|>⟩]+)[>⟩]")


def from_shot_table(table: Table, inputs: Inputs) -> Experiment:
    """Rows with the same state and pulses form one run. Runs are in order of first appearance."""
    detectors, weights, header = detector_columns(table), count_column(table), table.header or ()
    if not detectors or not set(header) & set(_LABELS):
        raise InputError(
            f"{table.name}: its first row does not name the columns of an experiment. Use `state,pulses,photons` "
            "(photons0, photons1, … for several detectors, `signal` for real values), `basis,outcome,count`, "
            "`projector,count` or `phase,x`, or give a .toml file."
        )
    if "pulses" in header and "basis" in header:
        raise InputError(f"{table.name}: it has both `pulses` and `basis`. Keep one.")
    if not table.lines:
        raise InputError(f"{table.name}: there are no rows below the header. Add the shots.")
    warnings = _unused_columns(table, {*detectors, weights})
    values = detector_values(table, detectors)
    counts = None if weights is None else table.counts(weights)
    setting_key, parse = ("basis", parse_basis) if "basis" in header else ("pulses", parse_pulses)
    groups = group_rows(labels(table, "state", "state"), labels(table, setting_key, ""))
    space = qubits_of(table, [state for state, _ in groups], len(detectors))
    listed = []
    for (state, setting), rows in groups.items():
        place = table.place(rows[0])
        with at(place):
            if not state:
                raise InputError("the state is missing. Give a name or a ket in every row.")
            data = Shots.of(values[rows], None if counts is None else counts[rows])
            listed.append(Run(state, parse(setting, space), data, data.total, place))
    return built_from(listed, space, ReadoutSpec(), table.name, inputs, warnings)


def built_from(
    listed: Sequence[Run], space: Space, readout: ReadoutSpec, source: str, inputs: Inputs, warnings: Sequence[str]
) -> Experiment:
    """The experiment of a file that holds only runs. The states that are written as kets are known."""
    runs = consistent(listed)
    known = with_kets({}, runs, space)
    built = Experiment(
        space,
        readout,
        known,
        {},
        runs,
        source=source,
        input_hash=inputs.digest,
        warnings=(*warnings, *name_warnings(known, runs)),
        folder=inputs.folder.absolute(),
        inputs=inputs.paths,
    )
    return fit_detectors(built) if built.is_direct else fit_readout(built)


def _unused_columns(table: Table, used: set[int | None]) -> list[str]:
    """Warnings for extra columns. One that looks like a misspelling of a missing one would change the result."""
    header, warnings = table.header or (), []
    missing = [name for name in (*_LABELS, "count") if name not in header]
    for column, name in enumerate(header):
        if column not in used and name not in _LABELS:
            if hint := suggestion(name, missing, cutoff=0.8):
                raise InputError(f"{table.name}: unknown column {quoted(name)}.{hint} Rename it either way.")
            warnings.append(f"{table.name}: the column {quoted(name)} is not used.")
    return warnings


def labels(table: Table, key: str, default: str) -> list[str]:
    if key not in (table.header or ()):
        return [default] * len(table.lines)
    return list(map(str.strip, table.columns[table.column(key)]))


def group_rows(states: list[str], settings: list[str]) -> dict[tuple[str, str], np.ndarray]:
    numbers = {key: number for number, key in enumerate(dict.fromkeys(zip(states, settings, strict=True)))}
    run_of_row = np.fromiter(map(numbers.__getitem__, zip(states, settings, strict=True)), int, len(states))
    rows = np.split(np.argsort(run_of_row, kind="stable"), np.cumsum(np.bincount(run_of_row))[:-1])
    return dict(zip(numbers, rows, strict=True))


def qubits_of(table: Table, states: list[str], detectors: int) -> Space:
    """As many qubits as the first ket has characters, or else as there are detectors."""
    kets = (match[1] for state in states if (match := _KET.search(state)))
    qubits = next((len("".join(ket.split())) for ket in kets), detectors)
    if not 1 <= qubits <= MAX_QUBITS:
        raise InputError(f"{table.name}: it describes {qubits} qubits. Use 1 to {MAX_QUBITS}.")
    return Space(qubits)
