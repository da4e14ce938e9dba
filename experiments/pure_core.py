"""The pure functions beside `analyze`.

    python experiments/pure_core.py [bootstrap] [pauli] [states] [--baseline PYTHON]

bootstrap  a replicate of the two-ion example in `analyze` and in `jt.bootstrap`
pauli      the same for two qubits in Pauli bases
states     `analyze` for ten and twenty unknown states, beside one of them. With --states FILE, for that file

With --baseline, another Python that has another version of jaxtomo times its `analyze` in turn with this one.
Each time is the least of a few, after a first call that compiles.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tomllib
from functools import partial
from pathlib import Path

import jax
import numpy as np
import tomli_w
from common import loaded, two_ions, write_raw_data
from interval_coverage import pauli

import jaxtomo as jt

REPLICATES = 8192
FEW = 256
TURNS = 8


def seconds(*works, turns=TURNS):
    """The least time of each. They take turns, so that a machine whose speed drifts treats them alike."""
    times = np.empty((1 + turns, len(works)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(works[index]())
        times[turn, index] = time.perf_counter() - start
    return times[1:].min(0)


def analyses(path):
    """With few replicates and with more. Each that is added is a draw, a fit and the bounds."""
    return [partial(jt.analyze, path, replicates=count, interval="basic") for count in (FEW, FEW + REPLICATES)]


def in_another_python(python, path):
    command = [python, Path(__file__).resolve(), "--analyze", path]
    return float(subprocess.run(command, capture_output=True, text=True, check=True, cwd=path.parent).stdout)


def bootstrap(scenario, folder, baseline):
    path = write_raw_data(scenario, folder)
    model, counts = jt.prepare(path)
    replicated = jax.jit(lambda *given: jt.bootstrap(*given, REPLICATES, statistic=lambda states: states[0, 0, 3]))
    few, many, pure = seconds(*analyses(path), partial(replicated, jax.random.key(0), model, counts)) / REPLICATES
    print(f"a replicate in analyze: {1e6 * (many - few):.0f} µs")
    print(f"in jt.bootstrap under jit: {1e6 * pure:.0f} µs, {pure / (many - few):.2f} times that")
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


def states_of(path, folder):
    """The file must hold its data itself."""
    document = tomllib.loads(path.read_text())
    first, *others = jt.load(path).unknown
    alone = Path(folder, "alone.toml")
    alone.write_text(tomli_w.dumps(document | {"run": [run for run in document["run"] if run["state"] not in others]}))
    one, every = seconds(partial(jt.analyze, alone), partial(jt.analyze, path), turns=3)
    print(f"{first} takes {one:.2f} s, and all {1 + len(others)} states {every / one:.1f} times that")


def states():
    one, ten, twenty = seconds(*(partial(jt.analyze, with_states(count)) for count in (1, 10, 20)), turns=1)
    print(f"one state {one:.2f} s; ten take {ten / one:.1f} times that, and twenty {twenty / ten:.2f} times ten")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["bootstrap", "pauli", "states"])
    parser.add_argument("--baseline", metavar="PYTHON")
    parser.add_argument("--states", type=Path, metavar="FILE")
    parser.add_argument("--analyze", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.analyze:
        few, many = seconds(*analyses(arguments.analyze))
        print((many - few) / REPLICATES)
        sys.exit()
    jax.config.update("jax_enable_x64", True)
    in_bases = pauli(2) | {"run": [run | {"shots": 1000} for run in pauli(2)["run"]]}
    for part, scenario in {"bootstrap": two_ions(), "pauli": in_bases}.items():
        if part in arguments.parts:
            with tempfile.TemporaryDirectory() as folder:
                bootstrap(scenario, folder, arguments.baseline)
    if "states" in arguments.parts and arguments.states:
        with tempfile.TemporaryDirectory() as folder:
            states_of(arguments.states, folder)
    elif "states" in arguments.parts:
        states()
