"""Coincidence counts in the formats of the Kwiat lab's Quantum-Tomography. Its text files are parsed, never run."""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, TypeGuard

import numpy as np

from jaxtomo.algebra.operators import dense_dimension, kron
from jaxtomo.algebra.space import Space
from jaxtomo.description.detectors import Coincidence
from jaxtomo.description.experiment import Experiment, ReadoutSpec, Run, Shots
from jaxtomo.errors import InputError
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.kwiat_times import Count, exposures
from jaxtomo.io.places import at
from jaxtomo.io.table_runs import built_from
from jaxtomo.io.text import document_text, read_toml
from jaxtomo.notation import parse_pulses, parse_state
from jaxtomo.notation.matrices import numeric
from jaxtomo.notation.tokens import quoted, suggestion

ASSIGNMENT = re.compile(
    r"""^[ \t]*(?:conf[ \t]*\[[ \t]*['"](\w+)['"][ \t]*\]|conf\.(\w+)|(tomo_input|intensity))[ \t]*=""", re.MULTILINE
)
_ARRAY_CALL = re.compile(r"(?:np\.|numpy\.)?array\s*\(")
_MAX_QUBITS = 6
_SWITCH = {"yes": True, "y": True, "true": True, "t": True, "1": True}
_SWITCH |= {"no": False, "n": False, "false": False, "f": False, "0": False}
_USED = ("NQubits", "NDetectors", "Crosstalk", "Efficiency", "Window", "DoAccidentalCorrection", "intensity")
_NOT_CORRECTED = (
    "it has singles and a window, but does not ask to correct for accidentals, so they stay in the counts. "
    "To correct for them, give --config a file with do_accidental_correction = true."
)

Settings = dict[str, Any]  # The keys are in lower case, with no underscores.


def read_settings(content: bytes, name: str) -> Settings:
    """The assignments of a text file, or the keys of a TOML configuration."""
    text = re.sub(r"#.*", "", document_text(content, name))
    matches = list(ASSIGNMENT.finditer(text))
    if not matches:
        try:
            mapping = read_toml(content, name)
        except InputError:
            raise InputError(f"{name} is not a configuration. Give lines like conf['NQubits'] = 2, or TOML.") from None
        return {_setting(key, name): value for key, value in mapping.items()}
    if text[: matches[0].start()].strip():
        raise InputError(f"{name}: it starts with something other than an assignment. Remove that: nothing is run.")
    settings = {}
    ends = [*(match.start() for match in matches[1:]), len(text)]
    for match, end in zip(matches, ends, strict=True):
        key = match[1] or match[2] or match[3]
        written = _ARRAY_CALL.sub("(", text[match.end() : end]).strip().rstrip(";")
        is_switch = written.isalpha() and written.lower() in _SWITCH
        try:
            value = written if is_switch else ast.literal_eval(written)
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            line = text.count("\n", 0, match.end()) + 1
            raise InputError(
                f"{name}, line {line}: the value of {key} is not plain numbers, lists or text. "
                "Write the numbers out: the file is never run."
            ) from None
        settings[_setting(key, name)] = value
    return settings


def _setting(key: str, file: str) -> str:
    """The normalised name of a setting. Unused settings pass, unless they look like a misspelling of a used one."""
    name = key.lower().replace("_", "")
    name = "crosstalk" if name == "ctalk" else name
    if name not in map(str.lower, _USED) and (hint := suggestion(name, _USED, cutoff=0.8)):
        raise InputError(f"{file}: unknown setting {quoted(key)}.{hint} Correct or remove it.")
    return name


def _corrects_accidentals(value: Any) -> bool:
    word = str(value).lower().removesuffix(".0")
    if word not in _SWITCH:
        raise InputError(f"the switch for the accidental correction is {quoted(str(value))}. Give true or false.")
    return _SWITCH[word]


def _amounts(value: Any, what: str, size: int | None = None) -> np.ndarray:
    """Non-negative numbers. With ``size``, there must be that many, or a single one, which is repeated."""
    array = numeric(value, f"`{what}`", real=True)
    if (array < 0).any() or not array.size or (size is not None and array.size not in (1, size)):
        raise InputError(f"`{what}` is negative or has the wrong length. Give {size or 'its'} number(s) from 0 up.")
    return array if size is None else np.broadcast_to(array.ravel(), size)


def _crosstalk(value: Any, qubits: int) -> np.ndarray:
    """[k, l]: the share of the light meant for ports l that reaches ports k.

    As in Quantum-Tomography, each row is scaled to sum to one, and an identity matrix may have any size.
    """
    if value is None or (isinstance(value, int) and value in (-1, 0, 1)):
        return np.eye(2**qubits)
    matrix = _amounts(value, "crosstalk")
    matrix = kron(matrix) if matrix.shape == (qubits, 2, 2) else matrix
    if matrix.ndim == 2 and np.array_equal(matrix, np.eye(len(matrix))):
        return np.eye(2**qubits)
    if matrix.shape != (2**qubits,) * 2 or not matrix.any(1).all():
        raise InputError(
            f"`crosstalk` has shape {matrix.shape} or an empty row. Give {2**qubits} × {2**qubits} shares."
        )
    return np.asarray(matrix / matrix.sum(1, keepdims=True))


def _effects(passed: Sequence[np.ndarray], crosstalk: np.ndarray) -> np.ndarray:
    """The effect of each set of ports, from the projector that each qubit's first port passes."""
    ports = [(projector, np.eye(2) - projector) for projector in passed]
    ideal = [kron(factors) for factors in product(*ports)]
    return np.tensordot(crosstalk, ideal, 1)


def _accidentals(singles: np.ndarray, window: float, time: float) -> float:
    """Chance coincidences of independent detectors, with the window in nanoseconds and the time in seconds."""
    if len(singles) < 2 or not window or not singles.all():
        return 0.0
    if not time:
        raise InputError("its time is zero, so it has no rate of accidentals. Give the time in seconds.")
    return float(singles.prod() * (1e-9 * window / time) ** (len(singles) - 1))


def _singles_columns(used: Sequence[int], ports: int) -> list[int]:
    """Where a row of ``tomo_input`` has the singles of each qubit's ``used`` port.

    With two ports, the last two qubits come first, with both first ports and then both second ones. Each earlier
    qubit follows with its two ports, and qubit 0 is last.
    """
    qubits = len(used)
    if ports == 1 or qubits == 1:
        return [qubit + port for qubit, port in enumerate(used)]
    earlier = [2 * (qubits - 1 - qubit) + port for qubit, port in enumerate(used[:-2])]
    return [*earlier, 2 * used[-2], 2 * used[-1] + 1]


def _experiment(counts: Sequence[Count], space: Space, source: str, inputs: Inputs) -> Experiment:
    runs = []
    for count, exposure in zip(counts, exposures(counts, source, inputs), strict=True):
        with at(count.place):
            if not exposure > 0:
                raise InputError("its intensity or efficiency is zero. Correct or remove it.")
            data = Shots.of([0], [count.count])
        detector = Coincidence(count.name, count.effect, float(exposure), count.accidentals)
        runs.append(Run("state", parse_pulses("", space), data, data.total, count.place, detector))
    return built_from(runs, space, ReadoutSpec(), source, inputs)


def _note_accidentals(asked: bool, possible: bool, source: str, inputs: Inputs) -> None:
    """``possible`` says whether the file has the singles and the window that the correction needs."""
    if possible and not asked:
        inputs.warn(source, _NOT_CORRECTED)
    if asked and not possible:
        inputs.warn(
            source, "there are no accidentals to correct for, as the singles or the window are missing or zero."
        )


def _layout(rows: np.ndarray, settings: Settings) -> tuple[int, int]:
    """The numbers of qubits and of ports per qubit that fit both the width of ``tomo_input`` and the settings."""
    for qubits, ports in product(range(1, _MAX_QUBITS + 1), (1, 2)):
        width = 1 + qubits * (ports + 2) + ports**qubits
        stated = (settings.get("nqubits", qubits), settings.get("ndetectors", ports))
        if rows.shape[1:] == (width,) and stated == (qubits, ports):
            return qubits, ports
    raise InputError(
        f"`tomo_input` has shape {rows.shape}, which does not fit NQubits and NDetectors. A row is the time, "
        "the singles, the coincidences and two amplitudes a qubit."
    )


def from_kwiat_text(settings: Settings, source: str, inputs: Inputs) -> Experiment:
    """A row of ``tomo_input`` is the time, the singles, the coincidences, and two amplitudes per qubit."""
    with at(source):
        if "tomoinput" not in settings:
            raise InputError(
                "it has a configuration but no `tomo_input`. Give the data file, and this one as --config."
            )
        rows = numeric(settings["tomoinput"], "`tomo_input`")
        qubits, ports = _layout(rows, settings)
        combinations = ports**qubits  # the number of coincidence counts in a row
        crosstalk = _crosstalk(settings.get("crosstalk"), qubits)
        efficiency = settings.get("efficiency", 1)
        efficiency = _amounts(1 if efficiency in (0, -1) or ports == 1 else efficiency, "Efficiency", combinations)
        corrects = _corrects_accidentals(settings.get("doaccidentalcorrection", False))
        # Quantum-Tomography's window is 1 ns unless the file gives one.
        window = _amounts(settings.get("window", int(corrects)) or 0, "Window").ravel()
        if corrects:
            window = _amounts(window if ports == 2 else window[0], "Window", combinations)
        intensity = _amounts(settings.get("intensity", 1), "intensity", len(rows))
    counts = []
    for index, row in enumerate(rows):
        place = f"{source}, row {index + 1} of tomo_input"
        with at(place):
            numbers = _amounts(row[: -2 * qubits], "the time and counts")
            time = numbers[0]
            singles = numbers[1:-combinations]
            coincidences = numbers[-combinations:]
            effects = _effects([_projector(ket) for ket in row[-2 * qubits :].reshape(-1, 2)], crosstalk)
            for combination, used in enumerate(product(range(ports), repeat=qubits)):
                name = f"setting {index + 1}" + (f", ports {''.join(map(str, used))}" if ports > 1 else "")
                accidentals = 0.0
                if corrects:
                    accidentals = _accidentals(singles[_singles_columns(used, ports)], window[combination], time)
                count = Count(
                    name=name,
                    place=place,
                    effect=effects[combination],
                    count=coincidences[combination],
                    accidentals=accidentals,
                    time=time,
                    intensity=intensity[index],
                    efficiency=efficiency[combination],
                )
                counts.append(count)
    has_singles = qubits > 1 and rows[:, 1 : 1 + qubits * ports].any()
    _note_accidentals(corrects, bool(has_singles and window.any()), source, inputs)
    return _experiment(counts, Space(qubits), source, inputs)


def _projector(value: Any) -> np.ndarray:
    """From a ket or a density matrix, whose entries may be text such as "1j"."""

    def number(entry: Any) -> Any:
        if isinstance(entry, list):
            return [number(item) for item in entry]
        try:
            return complex(entry.replace(" ", "").replace("i", "j")) if isinstance(entry, str) else entry
        except ValueError:
            raise InputError(f'the amplitude {quoted(entry)} is not a number. Write it like "0.5+1j".') from None

    return parse_state(np.array(numeric(number(value), "a measurement state")), Space(1)).density()


def _of_detectors(value: Any, what: str, used: tuple[int, ...]) -> float:
    """The value for the detectors ``used``, from a single number or from an array with one axis per qubit."""
    array = _amounts(value, what)
    if array.size == 1:
        return float(array.item())
    if array.ndim != len(used) or any(index >= size for index, size in zip(used, array.shape, strict=True)):
        raise InputError(f"`{what}` has no entry for the detectors {list(used)}. Give one axis a qubit.")
    return float(array[used])


def _is_list_of_dicts(value: Any) -> TypeGuard[list[dict]]:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def from_kwiat_json(data: Mapping[str, Any], settings: Settings, source: str, inputs: Inputs) -> Experiment:
    """Each entry of ``data`` is one projector. Its ``counts`` start with the singles and end with the coincidences."""
    qubits = data.get("n_qubits", settings.get("nqubits"))
    entries = data.get("data")
    with at(source):
        if isinstance(qubits, bool) or qubits not in range(1, _MAX_QUBITS + 1):
            raise InputError(f"`n_qubits` is missing or wrong. Give a whole number from 1 to {_MAX_QUBITS}.")
        qubits = int(qubits)
        per_qubit = data.get("measurement_states_per_qubit") or [data.get("measurement_states")] * qubits
        if not _is_list_of_dicts(per_qubit) or len(per_qubit) != qubits:
            raise InputError('`measurement_states` is missing or wrong. Name each state, as in {"H": [1, 0]}.')
        if not _is_list_of_dicts(entries) or not entries:
            raise InputError("`data` is missing or wrong. List entries with `basis` and `counts`.")
        named = [{name: _projector(ket) for name, ket in kets.items()} for kets in per_qubit]
        crosstalk = _crosstalk(data.get("crosstalk", settings.get("crosstalk")), qubits)
        space = Space(qubits)
        window = data.get("coincidence_window", settings.get("window")) or 0
        switch = settings.get("doaccidentalcorrection", data.get("do_accidental_correction", 0))
        corrects = _corrects_accidentals(switch)
    dense_dimension(space)
    # With one detector per qubit, Quantum-Tomography reads neither the efficiencies nor which detectors were used.
    one_port = data.get("n_detectors_per_qubit") == 1
    efficiencies = 1 if one_port else data.get("relative_efficiency", 1)
    needs_detectors = data.get("n_detectors_per_qubit") == 2 and {"relative_efficiency", "crosstalk"} & set(data)
    has_singles = False
    counts = []
    for number, entry in enumerate(entries, 1):
        place = f"{source}, entry {number} of data"
        with at(place):
            basis = entry.get("basis")
            if (
                not isinstance(basis, list)
                or len(basis) != qubits
                or any(str(name) not in named[qubit] for qubit, name in enumerate(basis))
            ):
                raise InputError("`basis` is missing or wrong. Give one name from `measurement_states` a qubit.")
            numbers = _amounts(entry.get("counts", []), "counts").ravel()
            if len(numbers) not in (1, qubits + 1, 2**qubits - 1):
                raise InputError(f"`counts` has {len(numbers)} numbers. Give the singles, and the coincidences last.")
            if needs_detectors and "detectors_used" not in entry:
                raise InputError("`detectors_used` is missing. Efficiencies and crosstalk need it.")
            listed = list(range(qubits)) if one_port else entry.get("detectors_used", list(range(qubits)))
            used = tuple(_amounts(listed, "detectors_used", qubits).clip(0, 1e6).astype(int).tolist())
            at_second_port = [index >= qubits for index in used]
            projectors = [named[qubit][str(name)] for qubit, name in enumerate(basis)]
            # The basis names what the detector saw. At a second port, the first port passes the orthogonal state.
            passed = [
                np.eye(2) - projector if second else projector
                for projector, second in zip(projectors, at_second_port, strict=True)
            ]
            combination = np.ravel_multi_index(tuple(map(int, at_second_port)), (2,) * qubits)
            effect = _effects(passed, crosstalk)[combination]
            time = _amounts(entry.get("integration_time", 1), "integration_time", 1)[0]
            intensity = _amounts(entry.get("relative_intensity", 1), "relative_intensity", 1)[0]
            efficiency = _of_detectors(efficiencies, "relative_efficiency", used)
            singles = numbers[:-1][:qubits]
            has_singles |= len(singles) > 1 and bool(singles.all())
            width = _of_detectors(window, "coincidence_window", used) if corrects else 0
            accidentals = _accidentals(singles, width, time)
            label = "".join(map(str, basis))
            counts.append(Count(label, place, effect, numbers[-1], accidentals, time, intensity, efficiency))
    with at(source):
        _note_accidentals(corrects, has_singles and bool(_amounts(window, "coincidence_window").any()), source, inputs)
    return _experiment(counts, space, source, inputs)
