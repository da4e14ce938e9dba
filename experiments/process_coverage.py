"""How often the default 95 % interval holds the true process fidelity.

    python experiments/process_coverage.py [--experiments 2000] [--shots 1000] [--calibration-replicates 39]

The calibrated interval is counted by its test at the true value. With 39 replicates that test has the level of 5 %.
"""

import argparse

import jax
import numpy as np

from jaxtomo.io.process_document import from_process_document
from jaxtomo.models.process import prepare_process
from jaxtomo.uncertainty.bootstrap import Fitted
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.quantities.channels import channel_quantities

# The gate, its process infidelity, the inputs, and whether the readout is fitted from photon counts.
CELLS = [
    ("h", 0.1, "minimal", False),
    ("h", 0.001, "minimal", False),
    ("h", 0.001, "minimal", True),
    ("cnot", 0.01, "minimal", False),
    ("cnot", 0.01, "all", False),
]


def scenario(gate, error, inputs, joint, shots):
    qubits = {"h": 1, "cnot": 2, "toffoli": 3}[gate]
    document = {
        "qubits": qubits,
        "process": {"target": gate},
        "run": [{"prepare": inputs, "basis": "all", "shots": shots}],
        "truth": {"process": {"white_noise": error / (1 - 4.0**-qubits)}},
    }
    if joint:
        document["run"] += [{"state": state, "shots": 10 * shots} for state in ("|0>", "|1>")]
        document["truth"]["readout"] = {"poisson": [2, 12]}
    return from_process_document(document, ".", gate)


def draws(prepared, experiments, seed=0):
    shots = prepared.counts.sum(1)
    chances = prepared.counts / shots[:, None]
    return np.random.default_rng(seed).multinomial(np.rint(shots).astype(int), chances, (experiments, len(shots))) * 1.0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--experiments", type=int, default=2000)
    parser.add_argument("--shots", type=int, default=1000)
    parser.add_argument("--calibration-replicates", type=int, default=39)
    arguments = parser.parse_args()
    for number, (gate, error, inputs, joint) in enumerate(CELLS):
        prepared = prepare_process(scenario(gate, error, inputs, joint, arguments.shots))
        engine = Engine.of(prepared.model, prepared.counts)
        counts = draws(prepared, arguments.experiments, number)
        fidelity = channel_quantities(prepared, prepared.bases[0])[0]
        numbers = np.arange(len(counts))
        # The linear interval reads only the shape of a fit.
        unfitted = Fitted(counts, {"states": prepared.experiment.true_state[None]}, numbers)
        inference = Inference(engine, [fidelity], unfitted, 2000)
        width = ""
        if (method := inference.default_method(fidelity)) == "linear":
            low, high = inference.interval(method, fidelity).T
            held = (low <= 1 - error) & (1 - error <= high)
            width = f", mean width {np.mean(high - low):.4f}"
        else:
            data = Fitted(counts, engine.fit(counts), numbers)
            held = Inference(engine, [fidelity], data, 0, arguments.calibration_replicates).accepts(fidelity, 1 - error)
        share = np.mean(held == 1)
        print(
            f"{gate}, error {error}, {inputs} inputs, {'fitted' if joint else 'perfect'} readout: {method} covers "
            f"{share:.3f} ± {np.sqrt(share * (1 - share) / len(held)):.3f}, {np.isnan(held).sum()} failed{width}",
            flush=True,
        )


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
