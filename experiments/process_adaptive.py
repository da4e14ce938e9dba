"""The adaptive choice of inputs against fixed orders, on a noisy CNOT.

    python experiments/process_adaptive.py [--experiments 4] [--inputs 12] [--shots 1000]

Each input is measured in all nine bases. The figure is the distance of the MLME estimate from the truth. One model
holds all 36 inputs, with no counts for those not yet sent, so that nothing is compiled twice.
"""

import argparse
from itertools import product

import jax
import numpy as np
from common import draws, loaded, table

import jaxtomo as jt

NAMES = list(map("".join, product("01+-RL", repeat=2)))
BASES = list(map("".join, product("XYZ", repeat=2)))
USUAL = [NAMES.index("".join(letters)) for letters in product("01+R", repeat=2)]
INPUT_OF_RUN = np.repeat(np.arange(len(NAMES)), len(BASES))


def advised(counts):
    """The number of the input that should be sent next."""
    runs = [
        {"prepare": name, "basis": basis, "histogram": row.reshape(2, 2)}
        for (name, basis), row in zip(product(NAMES, BASES), counts, strict=True)
    ]
    experiment = {"qubits": 2, "readout": {"kind": "individual"}, "run": runs}
    return NAMES.index(jt.next_input(experiment, candidates=NAMES).prepare)


def distances(model, expected, first_counts, order, steps, rng):
    """``order`` lists the inputs, or is None for the adaptive choice. An input that is sent again gets fresh counts."""
    # Linear inversion of the expected counts gives the true channel.
    truth = jt.estimate(model, expected, "linear").states
    counts = np.zeros_like(first_counts)
    found = []
    chosen = 0
    for step in range(steps):
        if order is not None:
            chosen = order[step]
        elif step > 0:
            chosen = advised(counts)
        rows = chosen == INPUT_OF_RUN
        counts[rows] += draws(expected, 1, rng)[0, rows] if counts[rows].any() else first_counts[rows]
        estimate = jt.estimate(model, counts, "mlme")
        found.append(np.linalg.norm(estimate.states - truth) ** 2 / 2 if estimate.converged else np.nan)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--experiments", type=int, default=4)
    parser.add_argument("--inputs", type=int, default=12, choices=range(1, 17))
    parser.add_argument("--shots", type=int, default=1000)
    arguments = parser.parse_args()
    truth = {"gate": "cnot Rz(0.2)@1", "damping": 0.05, "depolarising": 0.02}
    runs = [{"prepare": "all", "basis": "all", "shots": arguments.shots}]
    model, expected = jt.prepare(loaded({"qubits": 2, "run": runs, "truth": {"process": truth}}))
    rng = np.random.default_rng(0)
    found = []
    for counts in draws(expected, arguments.experiments, rng):
        orders = (None, USUAL, rng.permutation(USUAL))
        found.append([distances(model, expected, counts, order, arguments.inputs, rng) for order in orders])
    found = np.array(found)
    means = np.nanmean(found, 0).T
    errors = np.nanstd(found, 0).T / np.sqrt(max(len(found) - 1, 1))
    rows = [[str(n + 1), *map("{:.5f} ± {:.5f}".format, means[n], errors[n])] for n in range(len(means))]
    print(table([["inputs", "adaptive", "00, 01, 0+, 0R, 10, …", "those 16, shuffled"], *rows]))
    print(f"{np.isnan(found).sum()} of {found.size} estimates did not converge")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
