"""The counts of a state or process tomography of Qiskit Experiments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxtomo.algebra.operators import dense_dimension, kron
from jaxtomo.algebra.space import Space
from jaxtomo.description.experiment import Experiment, ReadoutSpec, Run, Shots
from jaxtomo.errors import InputError
from jaxtomo.io.count_dictionaries import CONVERTED, counted_outcomes, shots_of_bits
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.process_document import as_process
from jaxtomo.io.qiskit_bases import Bases, bases_of, named_bases
from jaxtomo.io.qiskit_components import Circuit, Tomography, chosen_tomography, indices
from jaxtomo.io.table_runs import built_from
from jaxtomo.limits import MAX_QUBITS
from jaxtomo.notation import State, parse_basis
from jaxtomo.notation.gates import LABELS
from jaxtomo.notation.tokens import quoted

_MEASUREMENTS = "ZXY"
_PREPARATIONS = "01+R"
_KEYS = ("circuits", "measurement_basis", "preparation_basis")
_ON_THE_LEFT = "classical bit 0 is read on the left of each outcome, as asked. Qiskit itself writes it on the right."


def is_qiskit(data: Any) -> bool:
    circuits = data.get("circuits") if isinstance(data, Mapping) else data
    return (
        isinstance(circuits, list) and bool(circuits) and isinstance(circuits[0], Mapping) and "counts" in circuits[0]
    )


def from_qiskit(data: Any, experiment: Any, component: str | None, source: str, inputs: Inputs) -> Experiment:
    """``ExperimentData.data()``, or that under ``circuits`` beside its bases. ``experiment`` made it, or is None."""
    stated = data if isinstance(data, Mapping) else {"circuits": data}
    for key in sorted(map(str, set(stated) - set(_KEYS))):
        raise InputError(f"{source}: unknown key {quoted(key)}. Use {', '.join(_KEYS)}.")
    tomography = chosen_tomography(stated["circuits"], experiment, component, source)
    if component is not None:
        inputs.note(component)
    inputs.warn(source, _ON_THE_LEFT if inputs.bit_order == "left" else CONVERTED)
    with at(source):
        bases = bases_of(tomography.experiment, with_readout=not tomography.calibrations)
        if bases is None:
            bases = _assumed_bases(tomography, stated, source, inputs)
        else:
            inputs.note(vars(bases))
    runs: list[Run] = []
    prepared: dict[str, State] = {}
    before: Space | None = None
    for circuit in tomography.circuits:
        with at(circuit.place):
            metadata = circuit.metadata
            name = "state"
            if metadata.get("p_idx"):
                sent = _one_a_qubit(metadata["p_idx"], "p_idx", min(map(len, bases.inputs), default=0))
                before = before or Space(len(sent))
                name, state = bases.preparation(sent, before)
                prepared[name] = state
            if metadata.get("cond_clbits"):
                raise InputError("it is conditional on other bits. Select the shots, and give a dictionary of counts.")
            measured = _one_a_qubit(metadata.get("m_idx"), "m_idx", len(bases.axes))
            clbits = metadata.get("clbits", list(range(len(measured))))
            shots = _shots(circuit, clbits, inputs)
            if len(set(clbits)) != len(measured) or len(clbits) != len(measured):
                raise InputError("`clbits` does not name one bit for each entry of `m_idx`. Check the metadata.")
            space = runs[0].setting.space if runs else Space(len(measured))
            runs.append(Run(name, bases.setting(measured, space), shots, shots.total, circuit.place))
    calibrations = _calibrations(tomography, space, source, inputs)
    # Qiskit calibrates with all qubits in 0 and all in 1, which fixes the errors only if they are independent.
    readout = ReadoutSpec("individual", noise="product" if calibrations else "none")
    if bases.readout is not None:
        dense_dimension(space)
        readout = replace(readout, noise="fixed", transition=kron(bases.readout).real, edges=((0.0,),) * space.sites)
    built = built_from([*calibrations, *runs], space, readout, source, inputs)
    return as_process(built, input_space=before, prepared=prepared) if prepared else built


def _assumed_bases(tomography: Tomography, stated: Mapping[str, Any], source: str, inputs: Inputs) -> Bases:
    """Those that are stated, or else Qiskit's usual ones. Only its basis of six states has an index above 3."""
    sent = [circuit.metadata["p_idx"] for circuit in tomography.circuits if circuit.metadata.get("p_idx")]
    has_six = any(isinstance(entry, list | tuple) and (4 in entry or 5 in entry) for entry in sent)
    usual = {"measurement_basis": _MEASUREMENTS, "preparation_basis": LABELS if has_six else _PREPARATIONS}
    assumed = [key for key in usual if key not in stated and (sent or key == "measurement_basis")]
    if assumed and not tomography.circuits[0].mitigated:  # A mitigated tomography has no choice of bases.
        meanings = " and ".join(f"{key[0]}_idx is taken to count through {', '.join(usual[key])}" for key in assumed)
        keys = "".join(f'"{key}": "{usual[key]}", ' for key in assumed)
        inputs.warn(
            source,
            f"the data do not name their bases, so {meanings}, as is usual in Qiskit. Give the ExperimentData that the "
            f'experiment returned, not its child_data(), or state the order: {{{keys}"circuits": […]}}.',
        )
    return named_bases(*(stated.get(key, letters) for key, letters in usual.items()))


def _one_a_qubit(value: Any, key: str, below: int) -> list[int]:
    listed = indices(value, key, below)
    if len(listed) > MAX_QUBITS:
        raise InputError(f"`{key}` in its metadata is for {len(listed):,} qubits. Use at most {MAX_QUBITS}.")
    return listed


def _shots(circuit: Circuit, clbits: Any, inputs: Inputs) -> Shots:
    """From Qiskit's keys, which have classical bit 0 on the right, to one column for each of ``clbits``."""
    bits = [circuit.clbits[bit] for bit in _one_a_qubit(clbits, "clbits", len(circuit.clbits))]
    items = counted_outcomes(circuit.counts)
    step = -1 if inputs.bit_order == "left" else 1
    rows = []
    for key, _ in items:
        if not key.startswith("0x") and len(key) <= max(bits):
            raise InputError(f"the outcome {quoted(key)} has no classical bit {max(bits)}. Check `clbits`.")
        number = int(key, 16) if key.startswith("0x") else int(key[::step], 2)
        rows.append([number >> bit & 1 for bit in bits])
    return shots_of_bits(rows, [count for _, count in items], len(bits))


def _calibrations(tomography: Tomography, space: Space, source: str, inputs: Inputs) -> list[Run]:
    """The runs of a mitigated tomography on known states. They cover all its qubits, measured or not."""
    measured: Sequence[int] | None = getattr(tomography.experiment, "_meas_indices", None)
    runs = []
    for circuit in tomography.calibrations:
        with at(circuit.place):
            label = circuit.metadata.get("state_label")
            if not isinstance(label, str) or not label or label.strip("01"):
                raise InputError("`state_label` in its metadata is missing or wrong. Give the bits that were prepared.")
            if measured is None and len(label) != space.sites:
                raise InputError(
                    f"it calibrates {len(label)} qubits, and the data do not say which {space.sites} were measured. "
                    "Give the ExperimentData itself, or remove the calibration circuits."
                )
            qubits = list(measured or range(space.sites))
            ket = "".join(label[::-1][qubit] for qubit in qubits)
            shots = _shots(circuit, qubits, inputs)
            runs.append(Run(f"|{ket}>", parse_basis("", space), shots, shots.total, circuit.place))
    if runs and measured is None and space.sites > 1:
        inputs.warn(source, "the qubits are taken to be measured in the order in which they were calibrated.")
    return runs
