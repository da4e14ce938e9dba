"""Takes one tomography out of Qiskit's data, which may come from a batch of experiments or from parallel ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from jaxtomo.errors import InputError
from jaxtomo.io.places import at
from jaxtomo.limits import MAX_DEPTH
from jaxtomo.notation.tokens import listing, quoted

MAX_CLBITS = 10_000

Path = tuple[int, ...]  # the index of a component in its composite experiment, at each level


@dataclass(frozen=True, eq=False)
class Circuit:
    """One experiment's share of a circuit. Its classical bit k is bit ``clbits[k]`` of the ``counts``."""

    place: str
    counts: Any
    metadata: Mapping[str, Any]
    clbits: Sequence[int] = range(MAX_CLBITS)
    path: Path = ()
    mitigated: bool = False  # whether it is part of a tomography that comes with a calibration of the readout


@dataclass(frozen=True, eq=False)
class Tomography:
    """``experiment`` is Qiskit's object, if the data still have it."""

    circuits: list[Circuit]
    calibrations: list[Circuit] = field(default_factory=list)
    experiment: Any = None


def indices(value: Any, key: str, below: int) -> list[int]:
    listed = list(value) if isinstance(value, list | tuple) else []
    if not listed or not all(isinstance(index, Real) and index in range(below) for index in listed):
        raise InputError(f"`{key}` in its metadata is missing or wrong. Give a whole number below {below} a qubit.")
    return list(map(int, listed))


def as_batch(children: Sequence[Sequence[Any]]) -> list[Any]:
    """The circuits of several experiments, as one batch of them would have saved them."""
    return [
        {**circuit, "metadata": {"composite_index": [index], "composite_metadata": [circuit.get("metadata")]}}
        for index, circuits in enumerate(children)
        for circuit in circuits
    ]


def chosen_tomography(data: Sequence[Any], experiment: Any, component: str | None, source: str) -> Tomography:
    """The only one, or the one in ``component``, such as ``1``, or ``1.0`` where composite experiments nest."""
    parts: dict[Path, list[Circuit]] = {}
    for number, entry in enumerate(data, 1):
        place = f"{source}, circuit {number}"
        with at(place):
            keys = entry if isinstance(entry, Mapping) else {}
            for circuit in _leaves(Circuit(place, keys.get("counts"), {}), keys.get("metadata")):
                parts.setdefault(circuit.path, []).append(circuit)
    names = {path: ".".join(map(str, path)) for path in parts if not path or "m_idx" in parts[path][0].metadata}
    chosen = [path for path, name in names.items() if component is None or f"{name}.".startswith(f"{component}.")]
    if not names:
        raise InputError(f"{source}: none of its experiments is a tomography, with `m_idx` in its metadata. Check it.")
    if () in names and component is not None:
        raise InputError(
            f"{source} is not a composite experiment, so it has no component {quoted(component)}. Name none."
        )
    if len(chosen) != 1:
        first = next(iter(names.values()))
        problem = "holds several tomographies" if chosen else f"has no tomography {quoted(str(component))}"
        in_python = f'jaxtomo.load(data, component="{first}")'
        example = in_python if source == "data" else f"{source}:{first}"
        raise InputError(
            f"{source} {problem}. Name one of the components {listing(list(names.values()))}, as in {example}."
        )
    (path,) = chosen
    for index in path:
        experiment = experiment.component_experiment(index) if hasattr(experiment, "component_experiment") else None
    calibrations = parts.get((*path[:-1], 0), []) if parts[path][0].mitigated and path[-1] else []
    return Tomography(parts[path], calibrations, experiment)


def _leaves(circuit: Circuit, metadata: Any) -> Iterator[Circuit]:
    """The circuit as each of the experiments in it sees it."""
    if not isinstance(metadata, Mapping):
        raise InputError("it has no `metadata`. Save ExperimentData.data() of a StateTomography.")
    if "composite_metadata" not in metadata:
        yield replace(circuit, metadata=metadata)
        return
    numbers = indices(metadata.get("composite_index"), "composite_index", MAX_CLBITS)
    inner = metadata["composite_metadata"]
    shares = metadata.get("composite_clbits") or [None] * len(numbers)
    agree = all(isinstance(entries, list | tuple) and len(entries) == len(numbers) for entries in (inner, shares))
    if not agree or len(circuit.path) > MAX_DEPTH:
        raise InputError("its composite metadata do not list the same experiments. Save ExperimentData.data() again.")
    mitigated = str(metadata.get("experiment_type")).startswith("Mitigated")
    for number, part, share in zip(numbers, inner, shares, strict=True):
        clbits = circuit.clbits
        if share:
            clbits = [clbits[bit] for bit in indices(share, "composite_clbits", len(clbits))]
        yield from _leaves(replace(circuit, clbits=clbits, path=(*circuit.path, number), mitigated=mitigated), part)
