"""Process tomography of a CNOT and a Toffoli gate, beside qiskit-experiments' cvxpy_gaussian_lstsq in the same run.

    pip install qiskit-experiments
    OPENBLAS_NUM_THREADS=1 python experiments/process_beside_qiskit.py [--qubits 2 3] [--alone]

Their three-qubit fit needs 5 GB. It runs last, so that the peak of memory before it is ours.
"""

import argparse
import resource
import time

import jax
import numpy as np
from process_coverage import draws, scenario

from jaxtomo.batching.chunks import take
from jaxtomo.models.process import prepare_process
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.kernels import points


def qiskit_fit(experiment, counts):
    """Their fitter on our counts. Their qubit 0 is the lowest bit."""
    from qiskit_experiments.library.tomography import basis, fitters

    qubits = experiment.space.sites
    bases = np.array([list(map("ZXY".index, run.setting.text[::-1])) for run in experiment.runs])
    inputs = np.array([list(map("01+R".index, run.state[-qubits:][::-1])) for run in experiment.runs])
    choi, _ = fitters.cvxpy_gaussian_lstsq(
        counts.astype(int)[None], counts.sum(1).astype(int), bases, inputs,
        measurement_basis=basis.PauliMeasurementBasis(), preparation_basis=basis.PauliPreparationBasis(),
        trace_preserving=True,
    )  # fmt: skip
    return np.asarray(choi)


def timed(work, *arguments, **keywords):
    """The result, and the seconds of wall clock and of CPU."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = work(*arguments, **keywords)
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
        prepared = prepare_process(experiment)
        engine = Engine.of(prepared.model, prepared.counts)
        batch = draws(prepared, 8)
        _, first = timed(engine.fit, batch[:1], polish=True)
        fit, ours = timed(engine.fit, batch[:1], polish=True)
        print(f"{qubits} qubits: certified {fit['converged'][0]}, first call {first[0]:.1f} s, peak {peak():.2f} GB")
        if arguments.alone:
            continue
        if qubits == 2:
            parent = np.zeros(200, int)
            counts = engine.draw(np.arange(200)[:, None], batch[parent], fit["probabilities"][parent])
            fits, each = timed(engine.fit, counts, take(points(fit), parent))
            theirs = np.median([timed(qiskit_fit, experiment, counts)[1] for counts in batch], 0)
            compared(f"a replicate (all certified: {fits['converged'].all()})", each / len(counts), theirs)
        choi, once = timed(qiskit_fit, experiment, batch[0])
        compared("one fit", ours, theirs if qubits == 2 else once)
        overlap = np.vdot(experiment.target.choi, choi).real / 4**qubits
        fidelity = np.vdot(experiment.target.choi, fit["states"][0, 0]).real / 2**qubits
        print(f"  fidelity (true 0.99): ours {fidelity:.4f}, theirs {overlap:.4f}; peak after theirs {peak():.2f} GB")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
