"""Pauli counts from Qiskit Experiments, and from plain dictionaries of counts."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.io.count_tables import pauli_experiment
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.process_document import as_process
from jaxtomo.limits import MAX_QUBITS
from jaxtomo.models.experiment import Experiment, Run, Shots
from jaxtomo.notation import State, parse_basis
from jaxtomo.notation.foreign import is_foreign
from jaxtomo.notation.gates import parse_preparation
from jaxtomo.notation.tokens import quoted

_BASES, _PREPARATIONS = "ZXY", "01+R"
_KEY = re.compile(r"0x[0-9a-fA-F]+|[01][01 _]*")
_CONVERTED = "Qiskit's bit order was converted: its qubit 0, on the right of its labels, is the leftmost here."


def is_qiskit(data: Any) -> bool:
    return isinstance(data, list) and bool(data) and isinstance(data[0], Mapping) and "counts" in data[0]


def is_count_dictionary(data: Any) -> bool:
    if not isinstance(data, Mapping) or not data:
        return False
    return isinstance(data.get("counts"), Mapping) or all(isinstance(own, Mapping) for own in data.values())


def _items(counts: Any) -> list[tuple[str, Any]]:
    if not isinstance(counts, Mapping):
        raise InputError('the counts are not a dictionary. Give them like {"01": 212}.')
    for key, count in counts.items():
        if not (isinstance(key, str) and _KEY.fullmatch(key)):
            raise InputError(f"the outcome {quoted(str(key))} is not a string of bits. Write it like '01'.")
        if not isinstance(count, Real) or isinstance(count, bool):
            raise InputError(f"the count of {quoted(key)} is not a number. Give numbers of shots.")
    return [(re.sub("[ _]", "", key), count) for key, count in counts.items()]


def _shots(rows: list[list[int]], counts: list[Any], qubits: int) -> Shots:
    return Shots.of(rows, counts) if rows else Shots.of([[0] * qubits], [0])


def read_counts(counts: Any, clbits: Sequence[int]) -> Shots:
    """From Qiskit's keys, which have classical bit 0 on the right, to one column for each of ``clbits``."""
    items = _items(counts)
    for key, _ in items:
        if not key.startswith("0x") and len(key) <= max(clbits):
            raise InputError(f"the outcome {quoted(key)} has no classical bit {max(clbits)}. Check `clbits`.")
    numbers = [int(key, 16 if key.startswith("0x") else 2) for key, _ in items]
    return _shots([[number >> bit & 1 for bit in clbits] for number in numbers], [n for _, n in items], len(clbits))


def _indices(value: Any, key: str, below: int) -> list[int]:
    listed = list(value) if isinstance(value, list | tuple) else []
    if not 0 < len(listed) <= MAX_QUBITS or not all(isinstance(own, Real) and own in range(below) for own in listed):
        raise InputError(f"`{key}` in its metadata is missing or wrong. Give a whole number below {below} a qubit.")
    return list(map(int, listed))


def from_qiskit(data: list[Any], source: str, inputs: Inputs) -> Experiment:
    """``ExperimentData.data()`` of a state or process tomography in the Pauli bases."""
    runs: list[Run] = []
    prepared: dict[str, State] = {}
    before: Space | None = None
    for number, circuit in enumerate(data, 1):
        with at(place := f"{source}, circuit {number}"):
            metadata = circuit.get("metadata") if isinstance(circuit, Mapping) else None
            if not isinstance(metadata, Mapping):
                raise InputError("it has no `metadata`. Save ExperimentData.data() of a StateTomography.")
            name = "state"
            if metadata.get("p_idx"):
                label = "".join(_PREPARATIONS[index] for index in _indices(metadata["p_idx"], "p_idx", 4))
                before = before or Space(len(label))
                prepared[name := f"prepare {label}"] = parse_preparation(label, before)
            if metadata.get("cond_clbits"):
                raise InputError("it is conditional on other bits. Select the shots, and give a dictionary of counts.")
            if "composite_metadata" in metadata:
                raise InputError("it belongs to a composite experiment. Give the child_data() of the state tomography.")
            basis = "".join(_BASES[index] for index in _indices(metadata.get("m_idx"), "m_idx", 3))
            clbits = _indices(metadata.get("clbits", list(range(len(basis)))), "clbits", 10_000)
            if len(set(clbits)) != len(basis) or len(clbits) != len(basis):
                raise InputError("`clbits` does not name one bit for each entry of `m_idx`. Check the metadata.")
            space = runs[0].setting.space if runs else Space(len(basis))
            shots = read_counts(circuit.get("counts"), clbits)
            runs.append(Run(name, parse_basis(basis, space), shots, shots.total, place))
    built = pauli_experiment(runs, space, source, inputs, [f"{source}: {_CONVERTED}"])
    return as_process(built, input_space=before, prepared=prepared) if prepared else built


def from_count_dictionary(data: Mapping[str, Any], source: str, inputs: Inputs) -> Experiment:
    """``{"XZ": {"01": 212}}``, or that under ``counts`` beside ``bit_order``."""
    order = None
    if "counts" in data:
        for key in sorted(map(str, set(data) - {"counts", "bit_order"})):
            raise InputError(f"{source}: unknown key {quoted(key)}. Use `counts` and `bit_order`.")
        data, order = data["counts"], data.get("bit_order")
    order = order.strip().lower() if isinstance(order, str) else order
    if order not in (None, "left", "qiskit"):
        raise InputError(f'{source}: `bit_order` is {quoted(str(order))}. Give "left" or "qiskit".')
    if not data:
        raise InputError(f"{source}: `counts` is empty. Give them for at least one basis.")
    reverse = order == "qiskit" or (order is None and any(map(is_foreign, data.values())))
    step, runs = -1 if reverse else 1, []
    space = Space(min(max(len(str(next(iter(data))).strip()), 1), MAX_QUBITS))
    for basis, counts in data.items():
        with at(place := f"{source}, basis {quoted(str(basis))}"):
            setting, items = parse_basis(str(basis)[::step], space), _items(counts)
            for key, _ in items:
                if len(key) != space.sites or key.startswith("0x"):
                    raise InputError(f"the outcome {quoted(key)} is not {space.sites} bit(s). Write one a qubit.")
            shots = _shots([list(map(int, key[::step])) for key, _ in items], [n for _, n in items], space.sites)
            runs.append(Run("state", setting, shots, shots.total, place))
    assumed = (
        'Qubit 0 is taken to be the leftmost of each basis and outcome. For the reverse, set "bit_order": "qiskit".'
    )
    notes = (
        [f"{source}: {_CONVERTED if reverse else assumed}"] if reverse or (order is None and space.sites > 1) else []
    )
    return pauli_experiment(runs, space, source, inputs, notes)
