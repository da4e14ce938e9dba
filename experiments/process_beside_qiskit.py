"""Process tomography of a CNOT and a Toffoli gate, beside qiskit-experiments' cvxpy_gaussian_lstsq in the same run.

    pip install qiskit-experiments
    OPENBLAS_NUM_THREADS=1 python experiments/process_beside_qiskit.py [--qubits 2 3] [--alone]

Their three-qubit fit needs 5 GB. It runs last, so that the peak of memory before it is ours.
"""

import argparse
import resource
import time
from functools import partial
from itertools import product

import jax
import numpy as np
from common import draws
from process_coverage import scenario

import jaxtomo as jt

REPLICATES = 200


def qiskit_fit(qubits, counts):
    """Their fitter on our counts. Their qubit 0 is the lowest bit."""
    from qiskit_experiments.library.tomography import basis, fitters

    runs = list(product(product("01+R", repeat=qubits), product("XYZ", repeat=qubits)))
    inputs = np.array([list(map("01+R".index, labels[::-1])) for labels, _ in runs])
    bases = np.array([list(map("ZXY".index, letters[::-1])) for _, letters in runs])
    choi, _ = fitters.cvxpy_gaussian_lstsq(
        counts.astype(int)[None], counts.sum(1).astype(int), bases, inputs,
        measurement_basis=basis.PauliMeasurementBasis(), preparation_basis=basis.PauliPreparationBasis(),
        trace_preserving=True,
    )  # fmt: skip
    return np.asarray(choi)


def process_fidelity(choi):
    """With the gate that exchanges the last two basis states, a CNOT or a Toffoli gate. The input comes first."""
    size = round(len(choi) ** 0.5)
    gate = np.eye(size)[[*range(size - 2), -1, -2]].ravel()
    return (gate @ choi @ gate).real / size**2


def timed(work, *arguments, **keywords):
    """The result, and the seconds of wall clock and of CPU."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = jax.block_until_ready(work(*arguments, **keywords))
    return result, np.array([time.perf_counter(), time.process_time()]) - start


def compared(name, ours, theirs):
    for clock, our_time, other in zip(("wall", "CPU"), ours, theirs, strict=True):
        print(
            f"  {name}, {clock}: ours {our_time:.3g} s, theirs {other:.3g} s, ratio {other / our_time:.1f}", flush=True
        )


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--qubits", type=int, nargs="+", choices=(2, 3), default=(2, 3))
    parser.add_argument("--alone", action="store_true", help="leave Qiskit out")
    arguments = parser.parse_args()
    for qubits in sorted(arguments.qubits):
        experiment = scenario(["cnot", "toffoli"][qubits - 2], 0.01, "minimal", False, 1000)
        model, expected = jt.prepare(experiment)
        batch = draws(expected, 8)
        _, first = timed(jt.fit, model, batch[0])
        fit, ours = timed(jt.fit, model, batch[0])
        print(f"{qubits} qubits: certified {fit.converged}, first call {first[0]:.1f} s, peak {peak():.2f} GB")
        if arguments.alone:
            continue
        if qubits == 2:
            bootstrap = jax.jit(partial(jt.bootstrap, replicates=REPLICATES))
            compiled = bootstrap.lower(jax.random.key(0), model, batch[0]).compile()
            replicates, spent = timed(compiled, jax.random.key(0), model, batch[0])
            theirs = np.median([timed(qiskit_fit, qubits, counts)[1] for counts in batch], 0)
            compared(f"a replicate (all certified: {replicates.converged.all()})", spent / REPLICATES, theirs)
        choi, once = timed(qiskit_fit, qubits, batch[0])
        compared("one fit", ours, theirs if qubits == 2 else once)
        overlap = process_fidelity(choi)
        # A fit holds the Choi matrix divided by its trace.
        fidelity = process_fidelity(2**qubits * np.asarray(fit.states[0]))
        print(f"  fidelity (true 0.99): ours {fidelity:.4f}, theirs {overlap:.4f}; peak after theirs {peak():.2f} GB")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
