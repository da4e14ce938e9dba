"""Coincidence counts in the formats of the Kwiat lab's Quantum-Tomography. Its text files are parsed, never run."""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from jaxtomo.algebra.operators import dense_dimension, kron
from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.table_runs import built_from
from jaxtomo.io.text import document_text, read_toml
from jaxtomo.models.detectors import Coincidence
from jaxtomo.models.experiment import Experiment, ReadoutSpec, Run, Shots
from jaxtomo.notation import parse_pulses, parse_state
from jaxtomo.notation.matrices import numeric
from jaxtomo.notation.tokens import quoted

ASSIGNMENT = re.compile(r"""^[ \t]*(?:conf\[['"](\w+)['"]\]|(tomo_input|intensity))[ \t]*=""", re.MULTILINE)
_ARRAY_CALL = re.compile(r"(?:np\.|numpy\.)?array\s*\(")
_MAX_QUBITS = 6

Settings = dict[str, Any]  # by names in lower case, with no underscores


def read_settings(content: bytes, name: str) -> Settings:
    """The assignments of a text file, or the keys of a TOML configuration."""
    text = re.sub(r"#.*", "", document_text(content, name))
    matches = list(ASSIGNMENT.finditer(text))
    if not matches:
        try:
            return {key.lower().replace("_", ""): value for key, value in read_toml(content, name).items()}
        except InputError:
            raise InputError(f"{name} is not a configuration. Give lines like conf['NQubits'] = 2, or TOML.") from None
    if text[: matches[0].start()].strip():
        raise InputError(f"{name}: it starts with something other than an assignment. Remove that: nothing is run.")
    settings = {}
    for match, end in zip(matches, [*(own.start() for own in matches[1:]), len(text)], strict=True):
        key = match[1] or match[2]
        try:
            value = ast.literal_eval(_ARRAY_CALL.sub("(", text[match.end() : end]).strip().rstrip(";"))
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            line = text.count("\n", 0, match.end()) + 1
            raise InputError(
                f"{name}, line {line}: the value of {key} is not plain numbers, lists or text. "
                "Write the numbers out: the file is never run."
            ) from None
        settings[key.lower().replace("_", "")] = value
    return settings


def _is_on(settings: Settings, key: str) -> bool:
    return str(settings.get(key, True)).lower() not in ("0", "no", "n", "false", "f")


def _amounts(value: Any, what: str, size: int | None = None) -> np.ndarray:
    """Numbers that are not negative: ``size`` of them, or one for all."""
    array = numeric(value, f"`{what}`", real=True)
    if (array < 0).any() or not array.size or (size is not None and array.size not in (1, size)):
        raise InputError(f"`{what}` is negative or has the wrong length. Give {size or 'its'} number(s) from 0 up.")
    return array if size is None else np.broadcast_to(array.ravel(), size)


def _crosstalk(value: Any, qubits: int) -> np.ndarray:
    """[k, l]: the share of the light meant for ports l that reaches ports k."""
    if value is None or (isinstance(value, int) and value in (-1, 0, 1)):
        return np.eye(2**qubits)
    matrix = _amounts(value, "crosstalk")
    matrix = kron(matrix) if matrix.shape == (qubits, 2, 2) else matrix
    if matrix.shape != (2**qubits,) * 2 or not matrix.any(1).all():
        raise InputError(
            f"`crosstalk` has shape {matrix.shape} or an empty row. Give {2**qubits} × {2**qubits} shares."
        )
    return matrix


def _effects(passed: Sequence[np.ndarray], crosstalk: np.ndarray) -> np.ndarray:
    """The effect of each set of ports, from the projector that each qubit's first port passes."""
    return np.tensordot(crosstalk, [kron(own) for own in product(*((one, np.eye(2) - one) for one in passed))], 1)


def _run(name: str, effect: np.ndarray, count: Any, weight: float, accidentals: float, place: str) -> Run:
    if not weight > 0:
        raise InputError("its time, intensity or efficiency is zero. Correct or remove it.")
    data, space = Shots.of([0], [count]), Space(len(effect).bit_length() - 1)
    return Run(
        "state", parse_pulses("", space), data, data.total, place, Coincidence(name, effect, weight, accidentals)
    )


def _accidentals(singles: np.ndarray, window: float, time: float) -> float:
    """Chance coincidences of independent detectors, with the window in nanoseconds and the time in seconds."""
    return float(singles.prod() * (1e-9 * window / time) ** (len(singles) - 1)) if len(singles) > 1 and time else 0.0


def from_kwiat_text(settings: Settings, source: str, inputs: Inputs) -> Experiment:
    """A row of ``tomo_input`` is the time, the singles, the coincidences, and two amplitudes a qubit."""
    with at(source):
        if "tomoinput" not in settings:
            raise InputError(
                "it has a configuration but no `tomo_input`. Give the data file, and this one as --config."
            )
        rows = numeric(settings["tomoinput"], "`tomo_input`")
        layouts = [
            (qubits, ports)
            for qubits, ports in product(range(1, _MAX_QUBITS + 1), (1, 2))
            if rows.shape[1:] == (1 + qubits * (ports + 2) + ports**qubits,)
            and (settings.get("nqubits", qubits), settings.get("ndetectors", ports)) == (qubits, ports)
        ]
        if not layouts:
            raise InputError(
                f"`tomo_input` has shape {rows.shape}, which does not fit NQubits and NDetectors. A row is the time, "
                "the singles, the coincidences and two amplitudes a qubit."
            )
        qubits, ports = layouts[0]
        pairs, crosstalk = ports**qubits, _crosstalk(settings.get("crosstalk"), qubits)
        efficiency = settings.get("efficiency", 1)
        efficiency = _amounts(1 if efficiency in (0, -1) or ports == 1 else efficiency, "Efficiency", pairs)
        window = _amounts(settings.get("window", 0), "Window", pairs if ports == 2 else None).ravel()
        window = window * _is_on(settings, "doaccidentalcorrection")
        intensity = _amounts(settings.get("intensity", 1), "intensity", len(rows))
    runs = []
    for index, row in enumerate(rows):
        with at(place := f"{source}, row {index + 1} of tomo_input"):
            numbers = _amounts(row[: -2 * qubits], "the time and counts")
            time, singles, counts = numbers[0], numbers[1:-pairs].reshape(ports, qubits), numbers[-pairs:]
            effects = _effects([_projector(ket) for ket in row[-2 * qubits :].reshape(-1, 2)], crosstalk)
            for pair, used in enumerate(product(range(ports), repeat=qubits)):
                name = f"setting {index + 1}" + (f", ports {''.join(map(str, used))}" if ports > 1 else "")
                chance = _accidentals(singles[used, range(qubits)], window[pair], time)
                runs.append(
                    _run(name, effects[pair], counts[pair], time * intensity[index] * efficiency[pair], chance, place)
                )
    return built_from(runs, Space(qubits), ReadoutSpec(), source, inputs)


def _projector(value: Any) -> np.ndarray:
    """From a ket or a density matrix, whose entries may be text such as "1j"."""

    def number(entry: Any) -> Any:
        if isinstance(entry, list):
            return [number(own) for own in entry]
        try:
            return complex(entry.replace(" ", "").replace("i", "j")) if isinstance(entry, str) else entry
        except ValueError:
            raise InputError(f'the amplitude {quoted(entry)} is not a number. Write it like "0.5+1j".') from None

    return parse_state(np.array(numeric(number(value), "a measurement state")), Space(1)).density()


def _of_detectors(value: Any, what: str, used: tuple[int, ...]) -> float:
    """One number for all, or an array with an axis for each detector of a coincidence."""
    array = _amounts(value, what)
    if array.size == 1:
        return float(array.item())
    if array.ndim != len(used) or any(index >= size for index, size in zip(used, array.shape, strict=True)):
        raise InputError(f"`{what}` has no entry for the detectors {list(used)}. Give one axis a qubit.")
    return float(array[used])


def from_kwiat_json(data: Mapping[str, Any], settings: Settings, source: str, inputs: Inputs) -> Experiment:
    """Each entry of ``data`` is one projector. Its ``counts`` start with the singles and end with the coincidences."""
    qubits, entries = data.get("n_qubits", settings.get("nqubits")), data.get("data")
    with at(source):
        if isinstance(qubits, bool) or qubits not in range(1, _MAX_QUBITS + 1):
            raise InputError(f"`n_qubits` is missing or wrong. Give a whole number from 1 to {_MAX_QUBITS}.")
        qubits = int(qubits)
        states = data.get("measurement_states_per_qubit") or [data.get("measurement_states")] * qubits
        if not isinstance(states, list) or len(states) != qubits or not all(isinstance(own, dict) for own in states):
            raise InputError('`measurement_states` is missing or wrong. Name each state, as in {"H": [1, 0]}.')
        if not isinstance(entries, list) or not entries or not all(isinstance(own, dict) for own in entries):
            raise InputError("`data` is missing or wrong. List entries with `basis` and `counts`.")
        named = [{name: _projector(value) for name, value in own.items()} for own in states]
        crosstalk, space = _crosstalk(data.get("crosstalk", settings.get("crosstalk")), qubits), Space(qubits)
        window = data.get("coincidence_window", settings.get("window", 0))
    dense_dimension(space)
    runs = []
    for number, entry in enumerate(entries, 1):
        with at(place := f"{source}, entry {number} of data"):
            basis = entry.get("basis")
            if (
                not isinstance(basis, list)
                or len(basis) != qubits
                or any(str(b) not in named[q] for q, b in enumerate(basis))
            ):
                raise InputError("`basis` is missing or wrong. Give one name from `measurement_states` a qubit.")
            counts = _amounts(entry.get("counts", []), "counts").ravel()
            if len(counts) not in (1, qubits + 1, 2**qubits - 1):
                raise InputError(f"`counts` has {len(counts)} numbers. Give the singles, and the coincidences last.")
            if (
                "detectors_used" not in entry
                and data.get("n_detectors_per_qubit") == 2
                and {"relative_efficiency", "crosstalk"} & set(data)
            ):
                raise InputError("`detectors_used` is missing. Efficiencies and crosstalk need it.")
            listed = entry.get("detectors_used", list(range(qubits)))
            used = tuple(_amounts(listed, "detectors_used", qubits).clip(0, 1e6).astype(int).tolist())
            second = [index >= qubits for index in used]
            own = [named[qubit][str(name)] for qubit, name in enumerate(basis)]
            passed = [np.eye(2) - one if flipped else one for one, flipped in zip(own, second, strict=True)]
            effect = _effects(passed, crosstalk)[np.ravel_multi_index(tuple(map(int, second)), (2,) * qubits)]
            time, intensity = (
                _amounts(entry.get(key, 1), key, 1)[0] for key in ("integration_time", "relative_intensity")
            )
            weight = time * intensity * _of_detectors(data.get("relative_efficiency", 1), "relative_efficiency", used)
            width = _of_detectors(window, "coincidence_window", used) * _is_on(settings, "doaccidentalcorrection")
            chance = _accidentals(counts[:-1][:qubits], width, time)
            runs.append(_run("".join(map(str, basis)), effect, counts[-1], weight, chance, place))
    return built_from(runs, space, ReadoutSpec(), source, inputs)
