"""What a result records of its input, its options and the software that made it."""

import platform
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import jax

from jaxtomo import __version__
from jaxtomo.analysis.options import Options
from jaxtomo.models.experiment import Experiment
from jaxtomo.models.homodyne import Homodyne


def versions_of(*packages: str) -> dict[str, str]:
    """Those that are installed."""
    versions = {}
    for name in packages:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions


def is_unbinned(experiment: Experiment) -> bool:
    return any(isinstance(run.detector, Homodyne) and run.detector.unbinned for run in experiment.runs)


def _optics(experiment: Experiment) -> dict[str, Any]:
    """The cutoff, and the distinct values that the runs' detectors have of each calibration."""
    if not experiment.space.mode:
        return {}
    keys = [run.detector.keys() for run in experiment.runs if run.detector]
    found = {
        name: sorted({calibration[name] for calibration in keys if name in calibration})
        for name in ("efficiency", "vacuum_variance")
    }
    return {"cutoff": experiment.space.levels - 1, "unbinned": is_unbinned(experiment)} | found


def provenance_entry(experiment: Experiment, options: Options) -> dict[str, Any]:
    spec = experiment.readout
    return {
        "source": experiment.source,
        "input_hash": experiment.input_hash,
        "seed": options.seed,
        "options": asdict(options)
        | {name: getattr(spec, name) for name in ("kind", "noise", "bins", "edges", "binning")}
        | _optics(experiment),
        "versions": {"jaxtomo": __version__, "python": platform.python_version()}
        | versions_of("jax", "jaxlib", "numpy", "cvxpy"),
        "device": jax.default_backend(),
    }
