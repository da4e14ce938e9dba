"""A noisy GHZ state seen by a detector an ion, with a product readout fitted from two references.

    python experiments/product_readout.py pauli 8
    python experiments/product_readout.py parity 10 [--bins 3]
    python experiments/product_readout.py low-rank 10
    python experiments/product_readout.py coverage 6 [--experiments 400]

The state has white noise 0.1. A bright ion gives 12 counts over a background of 1, each run has 1,000 shots, and each
reference 10,000.

pauli     a joint fit in all Pauli bases to a gap of 1. The baseline is the same fit with the readout known.
parity    `analyze` with its defaults, on populations and a parity scan.
low-rank  `analyze` with a fit of rank 1, on 40 random Pauli bases with the Z and the X basis.
coverage  of the linear interval, for populations and a parity scan.
"""

import argparse
import resource
import time
from itertools import product

import jax
import numpy as np
from common import loaded, raw_data

import jaxtomo as jt

PARITY = [{}, {"scan": {"pulses": "R(pi/2, phi)"}}]


def document(ions, runs, bins=2):
    references = [{"state": f"|{bit * ions}>", "shots": 10_000} for bit in "01"]
    return {
        "qubits": ions,
        "readout": {"kind": "individual", "noise": "product", "bins": bins},
        "observables": {"fidelity": "ghz(phase=free)"},
        "run": references + [{"state": "cat", "shots": 1000} | run for run in runs],
        "truth": {"states": {"cat": {"state": "ghz", "white_noise": 0.1}}, "readout": {"background": 1, "bright": 12}},
    }


def timed(work):
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{seconds:.0f} s with compilation, {peak:.2f} GB", flush=True)
    return result, seconds


def pauli(ions, arguments):
    runs = [{"basis": "".join(basis)} for basis in product("XYZ", repeat=ions)]
    scenario = document(ions, runs)
    model, batch = jt.simulate(loaded(scenario), jax.random.key(0))
    fit, joint = timed(lambda: jt.fit(model, batch[0], 1.0))
    # The same runs, with the fitted readout given as a calibration.
    readout = {"kind": "individual", "transition": np.asarray(fit.transition), "edges": [[0]] * ions}
    calibrated, _ = jt.prepare(loaded(scenario | {"readout": readout}))
    held, known = timed(lambda: jt.fit(calibrated, batch[0], 1.0))
    print(f"gap {fit.gap:.2f} jointly and {held.gap:.2f} with the readout known: ratio {joint / known:.1f}")


def parity(ions, arguments):
    drawn = raw_data(document(ions, PARITY, arguments.bins))
    print(timed(lambda: jt.analyze(drawn))[0])


def low_rank(ions, arguments):
    bases = ["Z" * ions, "X" * ions, *map("".join, np.random.default_rng(0).choice(list("XYZ"), (40, ions)))]
    drawn = raw_data(document(ions, [{"basis": basis} for basis in bases]))
    result, _ = timed(lambda: jt.analyze(drawn, estimator="low-rank"))
    state = next(iter(result.states.values()))
    overlap = state[np.ix_([0, -1], [0, -1])].sum().real / 2
    print(f"{result}\nconverged {result.converged}, overlap with GHZ {overlap:.4f}")


def coverage(ions, arguments):
    file = {"scenario": document(ions, PARITY, arguments.bins), "methods": ["linear"], "replicates": 0, "tolerance": 1}
    (row,) = jt.study(file | {"experiments": arguments.experiments}).rows
    print(
        f"ML bias {row['bias']:+.4f} ± {row['bias_se']:.4f}, sd {row['sd']:.4f}; linear covers {row['coverage']:.3f} ± "
        f"{row['coverage_se']:.3f}; failed {row['failed']}"
    )


def main():
    jobs = {"pauli": pauli, "parity": parity, "low-rank": low_rank, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("ions", type=int)
    parser.add_argument("--bins", type=int, default=2, help="an ion")
    parser.add_argument("--experiments", type=int, default=400)
    arguments = parser.parse_args()
    with jax.enable_x64(True):
        jobs[arguments.job](arguments.ions, arguments)


if __name__ == "__main__":
    main()
