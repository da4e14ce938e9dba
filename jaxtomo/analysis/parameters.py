"""The parameters of a user's states or readout, as a result reports them."""

import numpy as np

from jaxtomo.analysis.subjects.subject import Subject
from jaxtomo.batching.chunks import Arrays, take
from jaxtomo.core.parametric import entry_names
from jaxtomo.models.designs.family import are_determined
from jaxtomo.results.records import ParameterRecord
from jaxtomo.uncertainty.bootstrap import parameter_vectors
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.percentiles import quantiles


def _determined(subject: Subject) -> dict[str, np.ndarray]:
    """For each part that has parameters of the user's, which of them the data determine."""
    found = {}
    if subject.prepared.model.space.family == "parametric":
        found["state"] = are_determined(subject.flat.parameters)
    if subject.prepared.experiment.readout.custom is not None:
        found["readout"] = are_determined(subject.flat.readout)
    return found


def undetermined_warnings(subject: Subject) -> list[str]:
    return [
        f"The data do not determine the {part} parameters {np.flatnonzero(~known).tolist()}. Fix some of them."
        for part, known in _determined(subject).items()
        if not known.all()
    ]


def parameter_records(
    subject: Subject, inference: Inference, has_bootstrap: bool, arrays: Arrays
) -> dict[str, list[ParameterRecord]] | None:
    """With the percentiles of their replicates, which go into ``arrays``."""
    if not subject.has_parameters:
        return None
    model = subject.prepared.model
    fit = take(inference.data.fits, 0)
    estimates = parameter_vectors(inference.data.fits)[0]
    drawn = inference.parametric.parameters if has_bootstrap else None
    replicates = np.zeros((0, len(estimates))) if drawn is None else drawn[0]
    levels = np.array([1 - inference.confidence, 1 + inference.confidence]) / 2
    intervals = quantiles(replicates.T[..., None].repeat(2, 2), levels) if len(replicates) else None
    of_states = entry_names(fit["parameters"])
    of_readout = list(model.readout.describe(fit["readout"]) or ())
    if len(of_readout) != fit["readout"].size:
        of_readout = entry_names(fit["readout"])
    names = [*of_states, *of_readout]
    places = {"state": range(len(of_states)), "readout": range(len(of_states), len(names))}
    records = {}
    for part, known in _determined(subject).items():
        arrays[f"{part}_parameters"] = replicates[:, places[part]]
        records[part] = [
            ParameterRecord(names[place], estimates[place], bool(is_known), None)
            for place, is_known in zip(places[part], known, strict=True)
        ]
        for place, record in zip(places[part], records[part], strict=True):
            record.interval = intervals[place] if intervals is not None and record.determined else None
    return records
