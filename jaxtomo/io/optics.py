"""The cutoff and the calibration of optical detectors, given as flags or keywords."""

import math
from dataclasses import replace
from typing import Any

from jaxtomo.description.detectors import Counter
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.homodyne import Homodyne
from jaxtomo.errors import InputError
from jaxtomo.io.homodyne_samples import with_checked_units
from jaxtomo.io.places import at
from jaxtomo.io.schema import OpticsSection, validate
from jaxtomo.limits import MAX_CUTOFF
from jaxtomo.models.designs.cutoff import complete_cutoff, suggested_cutoff
from jaxtomo.notation import State, parse_observable, parse_state

_LARGEST_AUTOMATIC = 30


def with_optics(experiment: Experiment, options: dict[str, Any]) -> Experiment:
    """With ``cutoff``, ``efficiency``, ``vacuum_variance``, ``bins`` and ``unbinned``, where they are given."""
    if not experiment.space.mode:
        raise InputError(
            f"{experiment.source} does not describe a mode of light, so `{next(iter(options))}` does not apply. "
            "Leave it out."
        )
    for key in ("cutoff", "bins"):
        if isinstance(options.get(key), str) and options[key].strip().isdecimal():
            options = options | {key: int(options[key])}
    section = validate(OpticsSection, options, "options")
    changes = {key: getattr(section, key) for key in options if key != "cutoff"}
    for key in changes:
        kinds = (Homodyne, Counter) if key == "efficiency" else (Homodyne,)
        if not any(isinstance(run.detector, kinds) for run in experiment.runs):
            raise InputError(f"{experiment.source} has no run that `{key}` applies to. Leave it out.")
        runs = (
            replace(run, detector=replace(run.detector, **{key: changes[key]}))
            if isinstance(run.detector, kinds)
            else run
            for run in experiment.runs
        )
        experiment = replace(experiment, runs=tuple(runs))
    if "vacuum_variance" in changes:
        experiment = replace(experiment, runs=with_checked_units(experiment.runs))
    cutoff = section.cutoff if section.cutoff is not None else experiment.cutoff_rule
    if cutoff is None:
        return experiment
    if cutoff not in ("auto", "complete") and (type(cutoff) is not int or not 1 <= cutoff <= MAX_CUTOFF):
        raise InputError(f"the cutoff is {cutoff!r}. Give a whole number from 1 to {MAX_CUTOFF}, auto or complete.")
    if isinstance(cutoff, int):
        return _resized(replace(experiment, cutoff_rule=None), cutoff)
    return _resized(replace(experiment, cutoff_rule=cutoff), _chosen(experiment, cutoff))


def _chosen(experiment: Experiment, rule: str) -> int:
    suggested = suggested_cutoff(experiment)
    if rule == "auto":
        if suggested is None:
            raise InputError(f"{experiment.source}: these runs do not show the photon number. Give the cutoff.")
        return min(suggested, _LARGEST_AUTOMATIC)
    highest = min(math.ceil(1.5 * (suggested or experiment.space.levels)), _LARGEST_AUTOMATIC)
    if not (cutoff := complete_cutoff(experiment, highest)):
        raise InputError(f"{experiment.source}: the measurements are complete at no cutoff. Give one, or use auto.")
    return cutoff


def _resized(experiment: Experiment, cutoff: int) -> Experiment:
    """States and observables are read again from their text. An array cannot change its size."""
    space = replace(experiment.space, levels=cutoff + 1)
    if space == experiment.space:
        return experiment

    def state(original: State) -> State:
        return parse_state(original.text if original.array is None else original.array, space)

    with at(f"{experiment.source}, with the cutoff {cutoff}"):
        observables = {}
        for name, observable in experiment.observables.items():
            if observable.target is not None:
                observables[name] = replace(observable, space=space, target=state(observable.target))
            else:
                observables[name] = parse_observable(
                    observable.text if observable.array is None else observable.array, space
                )
        truth = experiment.truth
        if truth is not None:
            truth = replace(
                truth, states={key: replace(true, state=state(true.state)) for key, true in truth.states.items()}
            )
        if any(run.setting.array is not None for run in experiment.runs):
            raise InputError("a run's `unitary` has the size of the file's cutoff. Keep that cutoff.")
        runs = tuple(replace(run, setting=replace(run.setting, space=space)) for run in experiment.runs)
        known = {name: state(known) for name, known in experiment.known.items()}
    return replace(experiment, space=space, known=known, observables=observables, truth=truth, runs=runs)
