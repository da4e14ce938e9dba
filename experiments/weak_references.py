"""Fits and intervals of the two-ion example where the references barely separate the outcomes.

`cost` profiles internals: it switches the search off by an internal name (NO_SEARCH). The rest is public.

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
from itertools import product
from pathlib import Path

import jax
import numpy as np
from common import loaded, table, two_ions

import jaxtomo as jt

MEANS = ([1, 3, 5], [4, 5, 6])
REFERENCE_SHOTS = (10, 50, 500)
NO_SEARCH = "from jaxtomo.models.readouts.free import FreeReadout; FreeReadout.has_rivals = False; "


def scenario(means, shots):
    document = two_ions()
    return document | {
        "observables": {"fidelity": document["observables"]["fidelity"]},
        "run": [run | {"shots": shots} if run["state"] == "pumped" else run for run in document["run"]],
        "truth": document["truth"] | {"readout": {"poisson": means}},
    }


def fits_below_the_truth(scenario, experiments):
    """On the study's draws: the references' separation, the fits that failed, and the wrong ones."""
    with jax.enable_x64(True):
        model, expected = jt.prepare(loaded(scenario))
        shots = expected.sum(1, keepdims=True)
        truth = expected / shots

        def fitted(number):
            # A study with the seed 0 draws its experiment of this number with this key.
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), number), 0)
            counts = model.sampling.draw(key, shots, truth)
            fit = jt.fit(model, counts)
            return fit.converged, fit.log_likelihood < model.sampling.log_likelihood(counts, truth)

        converged, below = jax.jit(jt.vmap(fitted))(np.arange(experiments))
        return float(model.readout.separation(expected)), int((~converged).sum()), int((converged & below).sum())


def coverage(experiments, out):
    lines = [["means", "shots", "separation", "unconverged", "below truth", "calibrated", "profile", "warns"]]
    for number, (means, shots) in enumerate(product(MEANS, REFERENCE_SHOTS)):
        study = {"scenario": scenario(means, shots), "experiments": experiments, "interval_experiments": 0}
        study |= {"methods": ["calibrated", "profile"], "replicates": 0}
        result = jt.study(study, out and out / f"weak-{number}")
        calibrated, profile = result.rows
        separation, failed, below = fits_below_the_truth(study["scenario"], experiments)
        shares = [f"{row['coverage']:.3f}" for row in (calibrated, profile)]
        warns = any("do not separate" in warning for warning in result.warnings)
        figures = (means, shots, f"{separation:.1f}", failed, below, *shares, warns)
        lines.append([str(figure) for figure in figures])
        print(*lines[-1], file=sys.stderr)
    print(table(lines))


def cost():
    def seconds(prelude, folder, cache):
        code = prelude + "import runpy; runpy.run_module('jaxtomo', run_name='__main__')"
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
