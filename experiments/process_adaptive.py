"""The adaptive choice of inputs against fixed orders, on a noisy CNOT.

    python experiments/process_adaptive.py [--experiments 4] [--inputs 12] [--shots 1000]

Each input is measured in all nine bases. The figure is the distance of the MLME estimate from the truth. One model
holds all 36 inputs, with no counts for those not yet sent, so that nothing is compiled twice.
"""

import argparse
from itertools import product

import jax
import numpy as np
from process_coverage import draws

from jaxtomo.analysis.adaptive import distance, information_gains, least_committed
from jaxtomo.io.process_document import from_process_document
from jaxtomo.models.process import prepare_process
from jaxtomo.notation.gates import LABELS
from jaxtomo.report.text import columns
from jaxtomo.uncertainty.engine import Engine

NAMES = list(map("".join, product(LABELS, repeat=2)))
USUAL = [NAMES.index("".join(letters)) for letters in product("01+R", repeat=2)]


def distances(prepared, engine, table, order, steps, rng):
    """``order`` lists the inputs, or is None for the adaptive choice. ``table`` has each input's counts."""
    design = prepared.channel
    counts = np.zeros_like(table)
    found = []
    chosen = 0
    for step in range(steps):
        rows = design.state_of == (chosen if order is None else order[step])
        counts[rows] += draws(prepared, 1, rng)[0, rows] if counts[rows].any() else table[rows]
        fit = {name: values[0] for name, values in least_committed(engine, counts[None]).items()}
        found.append(distance(fit["states"], prepared.experiment.true_state[0]) if fit["converged"] else np.nan)
        if order is None:
            chosen = information_gains(
                prepared, counts.sum(1), fit["states"], fit["transition"], design.states
            ).argmax()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--experiments", type=int, default=4)
    parser.add_argument("--inputs", type=int, default=12, choices=range(1, 17))
    parser.add_argument("--shots", type=int, default=1000)
    arguments = parser.parse_args()
    truth = {"gate": "cnot Rz(0.2)@1", "damping": 0.05, "depolarising": 0.02}
    runs = [{"prepare": "all", "basis": "all", "shots": arguments.shots}]
    prepared = prepare_process(
        from_process_document({"qubits": 2, "run": runs, "truth": {"process": truth}}, ".", "CNOT")
    )
    engine = Engine.of(prepared.model, prepared.counts)
    rng = np.random.default_rng(0)
    found = np.array(
        [
            [distances(prepared, engine, table, order, arguments.inputs, rng) for order in (None, USUAL, shuffled)]
            for table in draws(prepared, arguments.experiments, rng)
            for shuffled in [rng.permutation(USUAL)]
        ]
    )
    means = np.nanmean(found, 0).T
    errors = np.nanstd(found, 0).T / np.sqrt(max(len(found) - 1, 1))
    rows = [[str(n + 1), *map("{:.5f} ± {:.5f}".format, means[n], errors[n])] for n in range(len(means))]
    print("\n".join(columns([["inputs", "adaptive", "00, 01, 0+, 0R, 10, …", "those 16, shuffled"], *rows])))
    print(f"{np.isnan(found).sum()} of {found.size} estimates did not converge")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
