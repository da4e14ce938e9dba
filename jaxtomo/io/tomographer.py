"""Tomographer's MATLAB file: the effects ``Emn`` and how often each was seen, ``Nm``."""

from dataclasses import replace

import numpy as np

from jaxtomo.algebra.space import Space
from jaxtomo.description.detectors import Povm
from jaxtomo.description.experiment import Experiment, ReadoutSpec, Run, Shots
from jaxtomo.errors import InputError
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.places import at
from jaxtomo.io.table_runs import built_from
from jaxtomo.notation import matrices, parse_pulses
from jaxtomo.notation.matrices import TOLERANCE


def from_tomographer(name: str, inputs: Inputs) -> Experiment:
    """The likelihood is Π Tr(E ρ)^N, as in that program. The file does not say which effects form one setting."""
    arrays = [inputs.array(f"{name}:{variable}") for variable in ("Emn", "Nm")]
    with at(name):
        effects = matrices.numeric(arrays[0], "`Emn`")
        counts = matrices.numeric(arrays[1], "`Nm`", real=True).ravel()
        if effects.ndim != 3 or effects.shape != (len(effects), len(effects), len(counts)) or len(effects) < 2:
            raise InputError(
                f"`Emn` has shape {effects.shape} and `Nm` has {len(counts)} entries. Give dim × dim × n effects "
                "with n counts."
            )
        effects = matrices.hermitian(np.moveaxis(effects, -1, 0), "one of `Emn`")
        values = np.linalg.eigvalsh(effects)
        wrong = (values[:, 0] < -TOLERANCE * values[:, -1]) | (values[:, -1] <= 0)
        if wrong.any():
            raise InputError(f"effect {wrong.argmax() + 1} of `Emn` is zero or not positive. Correct or remove it.")
        Shots.from_histogram(counts)
    size = effects.shape[-1]
    space = Space(size.bit_length() - 1) if size & (size - 1) == 0 else Space(1, size, qubits=False)
    runs: list[Run] = []
    notes: list[str] = []
    for rows, povm in _settings(effects / max(values.max(), 1)):
        data = Shots.from_histogram(counts[rows])
        label = f"effects {rows.start + 1} to {rows.stop}"
        runs.append(Run("state", parse_pulses("", space), data, data.total, f"{name}, {label}", Povm(label, povm)))
        if len(povm) > rows.stop - rows.start and not notes:
            notes.append(
                f"{name}: {label} do not sum to one, so an outcome that was never seen completes them. The estimate "
                "does not depend on this, but the bootstrap and the model check do. Sort the effects by setting."
            )
    built = built_from(runs, space, ReadoutSpec(), name, inputs, notes)
    return replace(built, variables=(inputs.folder / name).absolute())


def _settings(effects: np.ndarray) -> list[tuple[slice, np.ndarray]]:
    """Consecutive effects that sum to at most one form a setting. Failing that, all may form one POVM."""
    identity = np.eye(effects.shape[-1])
    starts = [0]
    total = 0 * effects[0]
    for index, effect in enumerate(effects):
        total = total + effect
        if np.linalg.eigvalsh(total)[-1] > 1 + 10 * TOLERANCE:
            starts.append(index)
            total = effect
    groups = [slice(*ends) for ends in zip(starts, [*starts[1:], len(effects)], strict=True)]

    def completed(povm: np.ndarray) -> np.ndarray:
        povm = povm / np.linalg.eigvalsh(povm.sum(0))[-1]
        rest = identity - povm.sum(0)
        if np.abs(rest).max() > 10 * TOLERANCE:
            return np.concatenate([povm, rest[None]])
        values, vectors = np.linalg.eigh(povm.sum(0))
        root = (vectors / np.sqrt(values)) @ vectors.conj().T
        return np.asarray(root @ povm @ root)

    settings = [(rows, completed(effects[rows])) for rows in groups]
    whole = completed(effects)
    if len(whole) == len(effects) < sum(len(povm) for _, povm in settings):
        return [(slice(0, len(effects)), whole)]
    return settings
