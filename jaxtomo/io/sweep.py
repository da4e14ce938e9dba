"""Puts one combination of a sweep's values into a scenario."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.io.document import from_document
from jaxtomo.io.overrides import override
from jaxtomo.io.schema import Document, plain
from jaxtomo.limits import MAX_SWEEP_CELLS
from jaxtomo.notation.tokens import quoted, suggestion

_READOUT_KEYS = ("kind", "noise", "bins", "edges", "binning")
_SHORTHANDS = ("scenario", "shots", "pulses", *_READOUT_KEYS)


def check_cells(axes: Mapping[str, list]) -> None:
    if (count := math.prod(map(len, axes.values()))) > MAX_SWEEP_CELLS:
        raise InputError(f"it has {count:,} cells, and the most is {MAX_SWEEP_CELLS:,}. Sweep fewer values.")


def axes_of(sweep: Mapping[str, Any], options: tuple[str, ...], prefix: str = "") -> dict[str, list]:
    """The values of each key. TOML nests a dotted key that has no quotes, and this joins it again."""
    axes: dict[str, list] = {}
    for name, values in sweep.items():
        key = prefix + str(name)
        if isinstance(values, Mapping):
            axes |= axes_of(values, options, key + ".")
            continue
        first = _path(key)[0]
        choices = (*_SHORTHANDS, *Document.model_fields, *options)
        if first in ("estimator", "estimators", "method", "methods"):
            raise InputError(f"{quoted(key)} is not swept. List `{first.rstrip('s')}s` above [sweep]: each gets rows.")
        if first == "parameters" and key not in choices:
            listed = ", ".join(option for option in options if option.startswith("parameters.")) or "none"
            raise InputError(f"{quoted(key)} is no parameter of the study's estimators. They have: {listed}.")
        if first not in Document.model_fields and key not in choices:
            raise InputError(
                f"unknown key {quoted(key)}.{suggestion(first, choices, cutoff=0)} "
                'A value inside the scenario takes its whole path, such as "truth.states.bell.white_noise".'
            )
        axes[key] = plain(np.asarray(values).tolist()) if hasattr(values, "dtype") else values
        if not isinstance(axes[key], list) or not axes[key]:
            raise InputError(f"{quoted(key)} needs a list with at least one value. Write it like [500, 5000].")
        labels = [label(value) for value in axes[key]]
        if len(set(labels)) < len(labels):
            raise InputError(f"{quoted(key)} lists a value twice. Remove one: it would give the same numbers.")
    return axes


def label(value: Any) -> str | int | float:
    """A swept value as it stands in a table."""
    if isinstance(value, Experiment):
        return f"{value.source} {value.input_hash[:8]}"
    if isinstance(value, str | int | float):
        return value
    return json.dumps(
        value, ensure_ascii=False, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item)
    )


def edited(scenario: Experiment, values: Mapping[str, Any]) -> Experiment:
    """``scenario`` with these values, validated as its file is. Keys that reach deeper are applied later."""
    values = dict(values)
    readout = {name: values.pop(key) for name in _READOUT_KEYS for key in (name, f"readout.{name}") if key in values}
    if values:
        document = plain(scenario.document)
        for key in sorted(values, key=lambda key: (len(_path(key)), key == "shots", key == "pulses")):
            if key == "shots":
                for run in _runs(document):
                    run["shots"] = values[key]
            elif key == "pulses":
                document["run"] = _with_pulses(_runs(document), scenario.unknown, values[key])
            else:
                _assign(document, key, plain(values[key]))
        built = from_document(document, scenario.folder, scenario.source)
        scenario = replace(built, inputs=(*scenario.inputs, *built.inputs))  # Its own file is still an input.
    return override(scenario, **readout) if readout else scenario


def _path(key: str) -> list[str]:
    return re.sub(r"\[(-?\d+)\]", r".\1", key).split(".")


def _runs(document: dict[str, Any]) -> list[dict[str, Any]]:
    runs = document.get("run")
    if not isinstance(runs, list) or not all(isinstance(run, dict) for run in runs):
        raise InputError("each value of `run` is a whole list of runs. Write [[{state = ...}, ...], [...]].")
    return runs


def _with_pulses(runs: list[dict[str, Any]], unknown: tuple[str, ...], pulses: Any) -> list[dict[str, Any]]:
    """The references, and for each unknown state a run for each of ``pulses``, with the shots of its first run."""
    if not isinstance(pulses, list) or not pulses:
        raise InputError('each value of `pulses` is a list, one entry a run. Write [["", "R(pi/2, 0)"], [...]].')
    shots = {run["state"]: run.get("shots") for run in reversed(runs) if run.get("state") in unknown}
    probes = [
        {"state": state, "shots": shots[state], "pulses": None if pulse == "" else pulse}
        for state in unknown
        if state in shots
        for pulse in pulses
    ]
    return [run for run in runs if run.get("state") not in unknown] + probes


def _assign(document: dict[str, Any], key: str, value: Any) -> None:
    node: Any = document
    *parents, last = _path(key)
    for part in parents:
        place = _place(node, part, key)
        child = node.get(place, {}) if isinstance(node, dict) else node[place]
        node[place] = child.tolist() if isinstance(child, np.ndarray) else child
        node = node[place]
    node[_place(node, last, key)] = value


def _place(node: Any, part: str, key: str) -> str | int:
    if isinstance(node, dict):
        return part
    if not isinstance(node, list):
        raise InputError(f"in {quoted(key)}, what comes before {quoted(part)} is a single value. Sweep that instead.")
    if not re.fullmatch(r"-?\d{1,9}", part) or not -len(node) <= int(part) < len(node):
        raise InputError(f"in {quoted(key)}, {quoted(part)} must be a place in a list. Give 0 to {len(node) - 1}.")
    return int(part)
