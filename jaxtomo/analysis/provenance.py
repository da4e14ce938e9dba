"""The options of an analysis, as its provenance records them."""

from typing import Any

from jaxtomo.description.experiment import Experiment
from jaxtomo.results.provenance import provenance


def _optics(experiment: Experiment) -> dict[str, Any]:
    """The cutoff, and the distinct values that the runs' detectors have of each calibration."""
    if not experiment.space.mode:
        return {}
    calibrations = [run.detector.keys() for run in experiment.runs if run.detector]
    found = {
        name: sorted({keys[name] for keys in calibrations if name in keys})
        for name in ("efficiency", "vacuum_variance")
    }
    return {"cutoff": experiment.space.levels - 1, "unbinned": experiment.is_unbinned} | found


def provenance_of(experiment: Experiment, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    """``options`` are the job's. Those of the readout and the optics are added."""
    readout = {name: getattr(experiment.readout, name) for name in ("kind", "noise", "bins", "edges", "binning")}
    return provenance(
        experiment.source, input_hash=experiment.input_hash, seed=seed, options=options | readout | _optics(experiment)
    )
