"""State tomography of a noisy GHZ state in all Pauli bases, beside qiskit-experiments in the same run.

    pip install qiskit-experiments
    python experiments/beside_qiskit.py speed|bias|eight [--experiments 100]

speed  one certified fit at 2 to 5 qubits, and a two-qubit replicate, against cvxpy_gaussian_lstsq
bias   the fidelity of both packages' estimators at 4 qubits, on the same draws
eight  8 qubits to a gap of 1, which needs no Qiskit
"""

import argparse
import resource
import time
from functools import partial
from itertools import product

import jax
import numpy as np
from common import loaded
from interval_coverage import pauli

import jaxtomo as jt

WHITE_NOISE = 0.1
REPLICATES = 4096


def draws(qubits, experiments, shots=1000):
    document = pauli(qubits)
    document["run"] = [run | {"shots": shots} for run in document["run"]]
    return jt.simulate(loaded(document), jax.random.key(qubits), experiments)


def fidelity(state):
    return float(np.real(state[0, 0] + state[-1, -1] + 2 * state[0, -1]) / 2)


def qiskit_fit(fitter, counts):
    """Their fitter on our counts. Their qubit 0 is the lowest bit, and their bases are Z, X, Y."""
    from qiskit_experiments.library.tomography import basis, fitters

    qubits = counts.shape[1].bit_length() - 1
    bases = np.array([["ZXY".index(letter) for letter in name[::-1]] for name in product("XYZ", repeat=qubits)])
    arguments = np.asarray(counts, int)[None], np.asarray(counts.sum(1), int), bases, np.zeros((len(bases), 0), int)
    options = {"trace": 1} if fitter != "linear_inversion" else {}
    state, metadata = getattr(fitters, fitter)(*arguments, measurement_basis=basis.PauliMeasurementBasis(), **options)
    return fitters.postprocess_fitter(state, metadata, make_positive=True, trace=1)[0][0].data


def seconds(work, inputs):
    """The median over the inputs, after one call that warms caches up."""
    times = []
    for given in [inputs[0], *inputs]:
        start = time.perf_counter()
        jax.block_until_ready(work(given))
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:])), times[0]


def speed(_):
    for qubits in (2, 3, 4, 5):
        model, batch = draws(qubits, 5)
        ours, first = seconds(lambda counts, model=model: jt.fit(model, counts), list(batch))
        theirs, _ = seconds(
            lambda counts: qiskit_fit("cvxpy_gaussian_lstsq", counts), list(batch[: 2 if qubits == 5 else 5])
        )
        certified = all(jt.fit(model, counts).converged for counts in batch)
        print(
            f"{qubits} qubits: ours {1e3 * ours:.1f} ms (compiling {first:.1f} s, all certified: {certified}), "
            f"theirs {1e3 * theirs:.0f} ms, ratio {theirs / ours:.0f}"
        )
        if qubits == 2:
            bootstrap = jax.jit(partial(jt.bootstrap, model=model, counts=batch[0], replicates=REPLICATES))
            each = seconds(bootstrap, [jax.random.key(0)] * 3)[0] / REPLICATES
            print(f"  a replicate in a batch: {1e6 * each:.0f} µs, ratio {theirs / each:.0f}")


def bias(experiments):
    model, batch = draws(4, experiments)
    truth = 1 - WHITE_NOISE * 15 / 16
    estimators = {
        "jaxtomo ml": lambda counts: jt.fit(model, counts).states[0],
        "jaxtomo linear": lambda counts: jt.estimate(model, counts, "linear").states[0],
        "qiskit linear_inversion, made positive": lambda counts: qiskit_fit("linear_inversion", counts),
        "qiskit cvxpy_gaussian_lstsq": lambda counts: qiskit_fit("cvxpy_gaussian_lstsq", counts),
    }
    for name, estimator in estimators.items():
        errors = np.array([fidelity(estimator(counts)) for counts in batch]) - truth
        mean = errors.mean()
        sd = errors.std(ddof=1)
        print(f"{name}: bias {mean:+.4f} ± {sd / np.sqrt(experiments):.4f}, sd {sd:.4f}, which is {mean / sd:+.1f} sd")


def eight(_):
    model, batch = draws(8, 1)
    start = time.perf_counter()
    compiled = jax.jit(lambda *arguments: jt.fit(*arguments, 1.0)).lower(model, batch[0]).compile()
    middle = time.perf_counter()
    fit = jax.block_until_ready(compiled(model, batch[0]))
    print(
        f"8 qubits: gap {fit.gap:.2f} in {time.perf_counter() - middle:.0f} s, after {middle - start:.0f} s compiling; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"
    )


def main():
    parts = {"speed": speed, "bias": bias, "eight": eight}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--experiments", type=int, default=100)
    arguments = parser.parse_args()
    with jax.enable_x64(True):
        parts[arguments.part](arguments.experiments)


if __name__ == "__main__":
    main()
