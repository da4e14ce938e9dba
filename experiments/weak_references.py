"""Fits and intervals of the two-ion example where the references barely separate the outcomes.

    python experiments/weak_references.py [coverage] [cost] [--experiments 300] [--out DIR]

coverage  overlapping histograms and few reference shots: how many converged fits lie below the likelihood of the
          truth, and how often the calibrated and the χ² interval hold the true fidelity. The first is counted by its
          test at that value, and a failure as a miss
cost      the whole analysis of the example as it is, beside the same with the search for other maxima taken out
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.resources import files
from itertools import product
from pathlib import Path

import jax
import numpy as np

import jaxtomo as jt
from jaxtomo.report.text import columns
from jaxtomo.studies.pieces import drawn
from jaxtomo.studies.plan import read_plan

EXAMPLE = files("jaxtomo") / "examples/two-ions.toml"
MEANS = ([1, 3, 5], [4, 5, 6])
REFERENCE_SHOTS = (10, 50, 500)
NO_SEARCH = "from jaxtomo.models.readouts.free import FreeReadout; FreeReadout.has_rivals = False; "


def scenario(means, shots):
    document = dict(jt.load(EXAMPLE).document)
    return document | {
        "observables": {"fidelity": document["observables"]["fidelity"]},
        "run": [run | {"shots": shots} if run["state"] == "pumped" else run for run in document["run"]],
        "truth": document["truth"] | {"readout": {"poisson": means}},
    }


def fits_below_the_truth(study):
    """Of the study's own experiments: the references' separation, the fits that failed, and the wrong ones."""
    (cell,) = read_plan(study).cells
    with jax.enable_x64(True):
        engine = cell.engine()
        counts = drawn(cell, engine, np.arange(cell.experiments))
        fits = engine.fit(counts, polish=True)
    truth = cell.expected / cell.expected.sum(1, keepdims=True)
    excess = (counts * np.log(fits["probabilities"] / truth)).sum((1, 2))
    return engine.separation, (~fits["converged"]).sum(), (fits["converged"] & (excess < 0)).sum()


def coverage(experiments, out):
    lines = [["means", "shots", "separation", "unconverged", "below truth", "calibrated", "profile", "warns"]]
    for number, (means, shots) in enumerate(product(MEANS, REFERENCE_SHOTS)):
        study = {"scenario": scenario(means, shots), "experiments": experiments, "interval_experiments": 0}
        study |= {"methods": ["calibrated", "profile"], "replicates": 0}
        result = jt.study(study, out and out / f"weak-{number}")
        calibrated, profile = result.rows
        separation, failed, below = fits_below_the_truth(study)
        shares = [f"{row['coverage']:.3f}" for row in (calibrated, profile)]
        warns = any("do not separate" in warning for warning in result.warnings)
        figures = (means, shots, f"{separation:.1f}", failed, below, *shares, warns)
        lines.append([str(figure) for figure in figures])
        print(*lines[-1], file=sys.stderr)
    print("\n".join(columns(lines)))


def cost():
    def seconds(prelude, folder, cache):
        code = prelude + "from jaxtomo.cli import main; main()"
        command = [sys.executable, "-c", code, "example", "--out", folder / "out"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / cache), "OPENBLAS_NUM_THREADS": "1"}
        start = time.perf_counter()
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as name:
        for label, caches in (("first run", "a"), ("again", "aaa")):
            pairs = [
                [seconds(prelude, Path(name), f"{cache}{len(prelude)}") for prelude in ("", NO_SEARCH)]
                for cache in caches
            ]
            with_search, without = np.median(pairs, 0)
            print(
                f"{label}: {with_search:.2f} s, and {without:.2f} s with no search: ratio {with_search / without:.2f}",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["coverage", "cost"])
    parser.add_argument("--experiments", type=int, default=300)
    parser.add_argument("--out", type=Path, help="keep the studies in this folder, and resume from it")
    arguments = parser.parse_args()
    if "coverage" in arguments.parts:
        coverage(arguments.experiments, arguments.out)
    if "cost" in arguments.parts:
        cost()


if __name__ == "__main__":
    main()
