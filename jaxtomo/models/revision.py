"""A prepared experiment with other runs or known states, and the same bins and readout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxtomo.algebra.operators import qubit_indices
from jaxtomo.description.experiment import Experiment, Run
from jaxtomo.models.designs.dense import Design
from jaxtomo.models.preparation import Prepared
from jaxtomo.notation import Setting, parse_pulses


def revised(prepared: Prepared, experiment: Experiment) -> Prepared:
    """``experiment`` has the same unknown states. The counts are left as they are."""
    design = Design.of(experiment)
    space = prepared.model.space
    if space.family == "matrix" and not space.has_every_state:
        design = design.restricted_to(space)
    model = replace(
        prepared.model,
        measurement=design.measurement(),
        span=design.span(),
        readout=prepared.model.readout.for_references(design.reference_populations),
        shape=(len(experiment.runs), prepared.model.shape[1]),
    )
    return replace(prepared, experiment=experiment, design=design, model=model, bases=design.bases())


def with_runs(experiment: Experiment, runs: Sequence[tuple[str, str]]) -> Experiment:
    """With further runs, each a state and its pulses, that have one shot and no data."""
    added = (Run(state, parse_pulses(pulses, experiment.space), None, 1, "a new run") for state, pulses in runs)
    return replace(experiment, runs=(*experiment.runs, *added))


def corrected(experiment: Experiment, errors: Mapping[str, float]) -> Experiment:
    """With the pulses and the known states that these errors make of the written ones."""
    area, phase, impurity = (errors.get(name, 0.0) for name in ("pulse_area", "pulse_phase", "impurity"))

    def turned(setting: Setting) -> Setting:
        if setting.pulses is None:
            return setting
        pulses = (pulse._replace(phi=pulse.phi + phase) if pulse.gate == "R" else pulse for pulse in setting.pulses)
        return replace(setting, pulses=tuple(pulses)).over_rotated(area)

    known = dict(experiment.known)
    if impurity:
        inside = np.isin(np.arange(experiment.space.dimension), qubit_indices(experiment.space))
        for name, state in known.items():
            density = (1 - impurity) * state.density() + impurity * np.diag(inside / inside.sum())
            known[name] = replace(state, terms=(), dicke=None, array=density)
    runs = tuple(replace(run, setting=turned(run.setting)) for run in experiment.runs)
    return replace(experiment, known=known, runs=runs)
