"""The keys of a [[run]] that give it a measurement of its own."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtomo.algebra import povms
from jaxtomo.algebra.operators import dense_dimension, embed, embed_effects
from jaxtomo.algebra.space import Space
from jaxtomo.description.detectors import Coincidence, Counter, Detector, Povm, UnknownDetector
from jaxtomo.description.experiment import Experiment, ReadoutSpec, Shots
from jaxtomo.description.homodyne import Homodyne
from jaxtomo.description.outcomes import MAX_POVM_ENTRIES
from jaxtomo.errors import InputError
from jaxtomo.io.inputs import Inputs
from jaxtomo.io.readout import read_povm
from jaxtomo.io.schema import RunSection
from jaxtomo.limits import MAX_SHOTS
from jaxtomo.notation import matrices, parse_angle, parse_state
from jaxtomo.notation.arithmetic import parse_complex
from jaxtomo.notation.tokens import quoted, suggestion

MAX_DISPLACEMENT = 8

_COUNTER = ("efficiency", "displacement", "dark_counts")
_OPTIONS = {
    "von-neumann": (),
    "trine": (),
    "sic": (),
    "mub": (),
    "unknown": (),
    "photons": _COUNTER,
    "click": _COUNTER,
    "homodyne": ("efficiency", "displacement", "phase", "phases", "vacuum_variance", "bins", "unbinned"),
}
_OTHER_OPTIONS = {"projector": ("efficiency", "time", "accidentals", "count"), "povm": (), "": ()}
_ALL_OPTIONS = sorted({key for keys in (_OPTIONS | _OTHER_OPTIONS).values() for key in keys})
_MUB = re.compile(r"mub\s*\(\s*([0-9]{1,4})\s*\)")
_LETTERS = re.compile(r"[01+\-HVDARL]+")


def read_detectors(section: RunSection, space: Space, inputs: Inputs) -> list[Detector | None]:
    """The section's detector, or several if it stands for several runs. None where [readout] describes it."""
    given = [key for key in ("measure", "povm", "projector") if getattr(section, key) is not None]
    if len(given) > 1:
        raise InputError(f"both `{given[0]}` and `{given[1]}` are given. Keep one.")
    text = re.sub(r"von[ _]", "von-", (section.measure or "").strip().lower())
    name = ("mub" if _MUB.fullmatch(text) else text) if given == ["measure"] else "".join(given)
    if given == ["measure"] and name not in _OPTIONS:
        raise InputError(
            f"there is no measurement {quoted(text)}.{suggestion(text, _OPTIONS)} Choose from {', '.join(_OPTIONS)}."
        )
    options = {key: getattr(section, key) for key in _ALL_OPTIONS if getattr(section, key) is not None}
    for key in options:
        if key not in (_OPTIONS | _OTHER_OPTIONS)[name]:
            users = [kind for kind, keys in (_OPTIONS | _OTHER_OPTIONS).items() if key in keys]
            raise InputError(f"`{key}` goes with a measurement of the kind {' or '.join(users)}. Remove it.")
    if name in ("photons", "click", "homodyne"):
        return list(_optical(name, options, space))
    if name == "projector":
        shots = section.shots if section.count is None and section.shots is not None else 1
        weight = (section.time or 1) * (section.efficiency or 1) * shots
        return [coincidence(section.projector, space, inputs, weight, section.accidentals or 0)]
    if name == "povm":
        effects = read_povm(inputs.resolve(section.povm), space, "povm")
        return [Povm(section.povm if isinstance(section.povm, str) else "POVM", embed_effects(effects, space, 0))]
    if name in ("", "unknown"):
        return [UnknownDetector() if name else None]
    return list(_named(text, space))


def _named(text: str, space: Space) -> list[Povm]:
    size = 2**space.sites if space.qubits else space.dimension
    outcomes = {"trine": 3**space.sites, "sic": size**2}.get(text, size)
    if outcomes * dense_dimension(space) ** 2 > MAX_POVM_ENTRIES / 8:
        raise InputError(f"{quoted(text)} is too large as dense matrices in dimension {size}. Use fewer qubits.")
    if text == "von-neumann":
        found = {text: povms.von_neumann(size)}
    elif text == "sic":
        found = {text: povms.on_each(povms.sic(2 if space.qubits else size), space.sites)}
    elif text == "trine":
        if size != 2**space.sites:
            raise InputError("the trine measures qubits. Use `sic`, `mub` or `povm` for a qudit.")
        found = {text: povms.on_each(povms.trine(), space.sites)}
    else:
        found = {f"mub({index})": basis for index, basis in enumerate(povms.unbiased_bases(size))}
        if match := _MUB.fullmatch(text):
            if int(match[1]) > size:
                raise InputError(f"there is no {text}. Use mub(0) to mub({size}).")
            found = dict([list(found.items())[int(match[1])]])
    return [Povm(name, embed_effects(effects, space, 0)) for name, effects in found.items()]


def _optical(name: str, options: dict[str, Any], space: Space) -> list[Detector]:
    if not space.mode:
        raise InputError(f"`{name}` measures a mode of light. Give `cutoff`, its highest photon number, as the size.")
    if "displacement" in options:
        options["displacement"] = parse_complex(options["displacement"])
        if abs(options["displacement"]) > MAX_DISPLACEMENT:
            raise InputError(f"`displacement` is larger than {MAX_DISPLACEMENT}. Give the amplitude α, not |α|².")
    if name != "homodyne":
        return [Counter(name == "click", **options)]
    phase = options.pop("phase", None)
    count = options.pop("phases", None)
    if count is not None:
        if phase is not None:
            raise InputError("both `phase` and `phases` are given. Keep one.")
        return [Homodyne(np.pi * index / count, **options) for index in range(count)]
    if phase in (None, "recorded", "random"):
        return [Homodyne(phase or "recorded", **options)]
    return [Homodyne(parse_angle(str(phase)), **options)]


def coincidence(value: Any, space: Space, inputs: Inputs, weight: float, accidentals: float) -> Coincidence:
    """From letters such as ``HV``, a state, or a positive matrix, which is not normalised."""
    name = value.strip() if isinstance(value, str) else matrices.ARRAY_TEXT
    if not weight > 0:
        raise InputError("the time, the efficiency or the shots are zero. Remove the run.")
    array = matrices.referenced_array(name, inputs.array) if isinstance(value, str) else value
    if array is None:
        effect = parse_state(f"|{name}>" if _LETTERS.fullmatch(name) else name, space).density()
    elif (array := matrices.numeric(array, "`projector`")).ndim < 2 or 1 in array.shape:
        effect = parse_state(array, space).density()
    else:
        effect = embed(matrices.hermitian(matrices.square(array, space, "`projector`"), "`projector`"), space)
        lowest, highest = np.linalg.eigvalsh(effect)[[0, -1]]
        if highest <= 0 or lowest < -matrices.TOLERANCE * highest:
            raise InputError(f"`projector` has the eigenvalue {lowest:.3g}. Give a positive matrix.")
    return Coincidence(name, effect, weight, accidentals)


def check_values(detector: Detector, data: Shots, space: Space) -> None:
    """Whether these could be the detector's shots."""
    recorded = isinstance(detector, Homodyne) and detector.phase == "recorded"
    if data.total and data.detectors != 1 + recorded:
        wanted = "the columns phase and x, or the key `phase`" if recorded else "one column, or pick it with `columns`"
        raise InputError(f"its shots have {data.detectors} column(s). Give {wanted}.")
    if (largest := np.abs(data.values).max(initial=0)) > MAX_SHOTS:
        raise InputError(f"its shots have a value of size {largest:g}, which is too large. Correct or remove it.")
    if not detector.is_continuous:
        if not data.whole:
            raise InputError("its values are not all whole numbers from 0. Give the outcome of each shot.")
        detector.outcomes(data.values[:, 0], space.dimension)


def fit_detectors(experiment: Experiment) -> Experiment:
    """Check that the runs' own detectors go together. A run without one is read in the computational basis."""
    source = experiment.source
    runs = experiment.runs
    if vars(experiment.readout) not in (vars(ReadoutSpec()), vars(ReadoutSpec(noise="none"))):
        raise InputError(
            f"{source}: its runs have their own measurements, so a readout's kind, noise, bins and edges do not apply. "
            "Leave them out."
        )
    if experiment.space.bright == 0:
        raise InputError(f"{source}: its runs have their own measurements, so `bright` does not apply. Leave it out.")
    for kind, key in ((Coincidence, "a `projector`"), (UnknownDetector, 'measure = "unknown"')):
        others = [run for run in runs if not isinstance(run.detector, kind)]
        if 0 < len(others) < len(runs):
            raise InputError(
                f"{others[0].place}: other runs have {key}, and this one does not. Give it to all or none."
            )
    for run in runs:
        if experiment.has_unknown_rate and run.state in experiment.known:
            raise InputError(f"{run.place}: a known state says nothing when the rate is unknown. Remove the run.")
        if experiment.has_unknown_detector and run.state not in experiment.known:
            raise InputError(
                f"{run.place}: detector tomography needs known states, but {quoted(run.state)} is unknown. "
                "Write it as a ket or list it in [known]."
            )
    if any(run.detector is None for run in runs):
        (plain,) = _named("von-neumann", experiment.space)
        for run in runs:
            if run.detector is None and run.data is not None and (run.data.detectors > 1 or not run.data.whole):
                raise InputError(f"{run.place}: other runs have their own measurement. Give this one a `measure` too.")
        runs = tuple(run if run.detector else replace(run, detector=plain) for run in runs)
    return replace(experiment, readout=ReadoutSpec(noise="none"), runs=runs)
