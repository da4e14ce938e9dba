"""How often the default 95 % interval holds the true process fidelity.

    python experiments/process_coverage.py [--experiments 2000] [--shots 1000] [--calibration-replicates 39]

The calibrated interval is counted by its test at the true value. With 39 replicates that test has the level of 5 %.
"""

import argparse

from common import loaded

import jaxtomo as jt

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
    return loaded(document)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--experiments", type=int, default=2000)
    parser.add_argument("--shots", type=int, default=1000)
    parser.add_argument("--calibration-replicates", type=int, default=39)
    arguments = parser.parse_args()
    for number, (gate, error, inputs, joint) in enumerate(CELLS):
        study = {
            "scenario": scenario(gate, error, inputs, joint, arguments.shots),
            "experiments": arguments.experiments,
            "methods": ["calibrated" if gate == "h" else "linear"],  # the defaults of `jaxtomo process`
            "replicates": 0,
            "calibration_replicates": arguments.calibration_replicates,
            "interval_experiments": 0,
            "seed": number,
        }
        row = jt.study(study).rows[0]  # the process fidelity
        width = "" if row["width"] is None else f", mean width {row['width']:.4f}"
        print(
            f"{gate}, error {error}, {inputs} inputs, {'fitted' if joint else 'perfect'} readout: {row['method']} "
            f"covers {row['coverage']:.3f} ± {row['coverage_se']:.3f}, {row['failed']} failed{width}",
            flush=True,
        )


if __name__ == "__main__":
    main()
