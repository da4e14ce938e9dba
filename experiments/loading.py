"""Time and memory of loading single shots, beside numpy.loadtxt on the same file.

    python experiments/loading.py [--shots 100000 1000000 10000000]

The baseline only parses the numbers. Loading also checks them, hashes the file, and counts the shots of each run.
Each measurement has a fresh process, and its memory is the rise of that process's peak.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxtomo as jt

RUNS = np.array(["|00>,", "|11>,", '|11>,"R(pi/2, 0)"', "bell,", 'bell,"R(pi/2, pi/4)"'])
BLOCK = 100_000
# A name loads its code on first use, which is not to be timed.
FROM_FILE = jt.load
FROM_KEYS = jt.experiment

# For each form: its header, what draws a block of rows, and its columns of numbers.
FORMS = {
    "counts, 2 detectors": ("", lambda rng, n: rng.poisson(12, (n, 2)).astype(str), None),
    "counts, 10 detectors": ("", lambda rng, n: rng.poisson(12, (n, 10)).astype(str), None),
    "voltages, 1 detector": ("", lambda rng, n: rng.normal(size=(n, 1)).round(7).astype(str), None),
    "one table": (
        "state,pulses,photons\n",
        lambda rng, n: np.column_stack([rng.choice(RUNS, n), rng.poisson(12, n).astype(str)]),
        [2],
    ),
}


def write(path, form, shots):
    header, draw, _ = FORMS[form]
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(header)
        for start in range(0, shots, BLOCK):
            file.write("\n".join(map(",".join, draw(rng, min(BLOCK, shots - start)).tolist())) + "\n")


def load(path, form):
    if FORMS[form][0]:
        experiment = FROM_FILE(path)
    else:
        experiment = FROM_KEYS(qubits=10 if "10" in form else 2, runs=[{"state": "psi", "file": str(path)}])
    return sum(run.shots for run in experiment.runs)


def loadtxt(path, form):
    header, _, columns = FORMS[form]
    return len(np.loadtxt(path, delimiter=",", quotechar='"', skiprows=header.count("\n"), usecols=columns))


def measured(reader, path, form):
    """Shots, seconds of processor time, and megabytes."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    shots = reader(path, form)
    return shots, time.process_time() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shots", type=int, nargs="+", default=[10**5, 10**6, 10**7])
    sizes = parser.parse_args().shots
    print(f"{'form':22}{'shots':>11}{'file MB':>9}{'load s':>8}{'MB':>7}{'loadtxt s':>11}{'MB':>7}{'ratio':>7}")
    processes = multiprocessing.get_context("forkserver")
    with tempfile.TemporaryDirectory() as folder, processes.Pool(1, maxtasksperchild=1) as pool:
        path = Path(folder) / "shots.csv"
        for form in FORMS:
            for shots in sizes:
                pool.apply(write, (path, form, shots))
                ours, theirs = (pool.apply(measured, (reader, path, form)) for reader in (load, loadtxt))
                assert ours[0] == theirs[0] == shots
                print(
                    f"{form:22}{shots:11,}{path.stat().st_size / 1e6:9.1f}{ours[1]:8.2f}{ours[2]:7.0f}"
                    f"{theirs[1]:11.2f}{theirs[2]:7.0f}{ours[1] / theirs[1]:7.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
