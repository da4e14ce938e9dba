"""The pure functions beside `analyze`.

    python experiments/pure_core.py [bootstrap] [pauli] [states] [--baseline PYTHON]

bootstrap  a replicate of the two-ion example in `analyze` and in `jt.bootstrap`, and a fit under `jt.vmap`
pauli      the same for two qubits in Pauli bases
states     `analyze` for ten unknown states, beside one of them

With --baseline, another Python that has another version of jaxtomo times its `analyze` in turn with this one.
Each time is the least of a few, after a first call that compiles.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from common import loaded, two_ions, write_raw_data
from interval_coverage import pauli

import jaxtomo as jt

REPLICATES = 16_384
FEW = 256
TURNS = 3


def seconds(work, repeats=TURNS):
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def in_analyze(path):
    """The time that more replicates add. Each is a draw, a fit and the bounds."""
    few, many = (seconds(lambda n=n: jt.analyze(path, replicates=n, interval="basic")) for n in (FEW, FEW + REPLICATES))
    return (many - few) / REPLICATES


def in_another_python(python, path):
    command = [python, Path(__file__).resolve(), "--analyze", path]
    return float(subprocess.run(command, capture_output=True, text=True, check=True, cwd=path.parent).stdout)


def bootstrap(scenario, folder, baseline):
    path = write_raw_data(scenario, folder)
    ours = in_analyze(path)
    print(f"a replicate in analyze: {1e6 * ours:.0f} µs")
    model, counts = jt.prepare(path)
    replicated = jax.jit(lambda *given: jt.bootstrap(*given, REPLICATES, statistic=lambda states: states[0, 0, 3]))
    each = seconds(lambda: replicated(jax.random.key(0), model, counts)) / REPLICATES
    print(f"in jt.bootstrap under jit: {1e6 * each:.0f} µs, {each / ours:.2f} times that")
    model, batch = jt.simulate(loaded(scenario), jax.random.key(0), REPLICATES // 4)
    fitted = jax.jit(jt.vmap(lambda counts: jt.fit(model, counts).states))
    print(f"a whole fit under jt.vmap: {1e6 * seconds(lambda: fitted(batch)) / len(batch):.0f} µs")
    if baseline:
        turns = [[in_another_python(python, path) for python in (sys.executable, baseline)] for _ in range(2)]
        ours, theirs = np.min(turns, 0)
        print(f"analyze: {1e6 * ours:.0f} µs beside the baseline's {1e6 * theirs:.0f} µs, ratio {ours / theirs:.2f}")


def with_states(count):
    """The example's references, and its runs on so many Bell states."""
    counts = np.asarray(jt.simulate(loaded(two_ions()), jax.random.key(0), count)[1])
    pulses = [None, "R(pi/2, 0)", "R(pi, 0)", "R(pi/2, pi/2)"]
    histograms = {"|11>": counts[0, :4]} | {f"bell{index}": counts[index, 4:] for index in range(count)}
    runs = [
        {"state": state, "pulses": pulse, "histogram": row}
        for state, rows in histograms.items()
        for pulse, row in zip(pulses, rows, strict=True)
    ]
    return jt.experiment(qubits=2, readout={"edges": [0, 1, 2, 3]}, observables={"f": "|00> + |11>"}, runs=runs)


def states():
    one, ten = (seconds(lambda data=data: jt.analyze(data), 2) for data in map(with_states, (1, 10)))
    print(f"one state {one:.2f} s, ten states {ten:.2f} s: ratio {ten / one:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["bootstrap", "pauli", "states"])
    parser.add_argument("--baseline", metavar="PYTHON")
    parser.add_argument("--analyze", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.analyze:
        print(in_analyze(arguments.analyze))
        sys.exit()
    jax.config.update("jax_enable_x64", True)
    in_bases = pauli(2) | {"run": [run | {"shots": 1000} for run in pauli(2)["run"]]}
    for part, scenario in {"bootstrap": two_ions(), "pauli": in_bases}.items():
        if part in arguments.parts:
            with tempfile.TemporaryDirectory() as folder:
                bootstrap(scenario, folder, arguments.baseline)
    if "states" in arguments.parts:
        states()
