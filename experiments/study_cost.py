"""What a cell of a study costs, as a multiple of as many plain bootstrap replicates, and whether its memory is flat.

    python experiments/study_cost.py [--experiments 2000] [--replicates 200]

Both sides fit the paper's two-ion example and bound both of its observables. Compilation is left out of both.
The plain replicates are timed as the difference of two analyses of one experiment, with many and with few.
"""

import argparse
import resource
import sys
import tempfile
import time

import numpy as np
from common import raw_data, two_ions

import jaxtomo as jt

SCENARIO = two_ions()
FEW_REPLICATES = 2000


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
            jt.study(file | {"experiments": experiments}, out)

    run(few)
    before = peak_megabytes()
    whole = timed(lambda: run(arguments.experiments))
    after = peak_megabytes()

    experiment = raw_data(SCENARIO)

    def analysis(replicates):
        return timed(lambda: jt.analyze(experiment, replicates=replicates, interval="basic"))

    analysis(FEW_REPLICATES)
    plain = analysis(FEW_REPLICATES + total) - analysis(FEW_REPLICATES)

    print(f"{arguments.experiments:,} x {arguments.replicates} in a study: {whole[0]:.1f} s, {whole[1]:.1f} s of CPU")
    print(f"{total:,} plain replicates: {plain[0]:.1f} s, {plain[1]:.1f} s of CPU")
    print(f"ratio: {whole[0] / plain[0]:.2f}, and {whole[1] / plain[1]:.2f} in CPU (goal: at most 1.5)")
    print(f"peak memory: {before:.0f} MB after {few:,} experiments, {after:.0f} MB after {arguments.experiments:,}")


if __name__ == "__main__":
    main()
