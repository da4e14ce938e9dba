"""What a cell of a study costs, as a multiple of as many plain bootstrap replicates, and whether its memory is flat.

    python experiments/study_cost.py [--experiments 2000] [--replicates 200]

Both sides fit the paper's two-ion example and bound both of its observables. Compilation is left out of both.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxtomo as jt
from jaxtomo.studies.pieces import drawn
from jaxtomo.studies.plan import read_plan
from jaxtomo.studies.runner import study
from jaxtomo.uncertainty.bootstrap import Fitted, replicate

SCENARIO = Path(jt.__file__).parent / "examples" / "two-ions.toml"


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def timed(work):
    """Seconds on the clock, and seconds of CPU."""
    start = np.array([time.perf_counter(), time.process_time()])
    work()
    return np.array([time.perf_counter(), time.process_time()]) - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--experiments", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    file = {"scenario": SCENARIO, "replicates": arguments.replicates, "methods": ["basic", "bias_corrected"]}
    total = arguments.experiments * arguments.replicates
    few = max(arguments.experiments // 8, 1)

    def run(experiments):
        with tempfile.TemporaryDirectory() as out:
            study(file | {"experiments": experiments}, out)

    run(few)
    before = peak_megabytes()
    whole = timed(lambda: run(arguments.experiments))
    after = peak_megabytes()

    (cell,) = read_plan(file).cells
    with jax.enable_x64(True):
        engine = cell.engine()
        numbers = np.zeros(1, int)
        counts = drawn(cell, engine, numbers)
        parent = Fitted(counts, engine.fit(counts, polish=True), numbers)
        plain = timed(lambda: replicate(engine, cell.quantities, parent, total))

    print(f"{arguments.experiments:,} x {arguments.replicates} in a study: {whole[0]:.1f} s, {whole[1]:.1f} s of CPU")
    print(f"{total:,} plain replicates: {plain[0]:.1f} s, {plain[1]:.1f} s of CPU")
    print(f"ratio: {whole[0] / plain[0]:.2f}, and {whole[1] / plain[1]:.2f} in CPU (goal: at most 1.5)")
    print(f"peak memory: {before:.0f} MB after {few:,} experiments, {after:.0f} MB after {arguments.experiments:,}")


if __name__ == "__main__":
    main()
