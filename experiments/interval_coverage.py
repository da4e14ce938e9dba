"""How often the 95 % intervals hold the truth, and how often the 5 % model check rejects a true model.

    python experiments/interval_coverage.py paper|ghz|three-ions|pauli [--experiments 2000] [--out DIR]

The calibrated interval is counted by its test at the true value. Both of its ends are found on the
first experiments of each cell, to check that test and interval agree and that no end leaves the range.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from common import table, two_ions

import jaxtomo as jt

PAPER = two_ions()
NOISE = "truth.states.{}.white_noise"

GHZ = PAPER | {
    "observables": {"fidelity": "ghz(phase=free)"},
    "run": [
        *({"state": "pumped", "pulses": pulses, "shots": 1} for pulses in ("", "R(pi/2, 0)", "R(pi, 0)")),
        {"state": "cat", "shots": 1},
        {"state": "cat", "scan": {"pulses": "R(pi/2, phi)", "points": 5}, "shots": 1},
    ],
    "truth": {"states": {"cat": {"state": "|00> + exp(0.7i)|11>"}}, "readout": {"poisson": [2, 20, 40]}},
}

# Ions 0 and 1 share a detector, and ion 2 has another. No exchange of ion 2 with another keeps the state.
THREE_IONS = {
    "qubits": 3,
    "readout": {"groups": [[0, 1], [2]], "bins": [3, 2]},
    "observables": {"fidelity": "0.8|001> + 0.6i|110>"},
    "run": [
        *({"state": f"|{bits}>", "shots": 1} for bits in ("000", "001", "100", "101", "110", "111")),
        *({"state": "psi", "basis": basis, "shots": 1} for basis in ("ZZZ", "XXY", "YYY")),
        {"state": "psi", "pulses": "Rz(pi/4)@0 Rz(pi/4)@1 R(pi/2, 0)@0 R(pi/2, 0)@1 R(pi/2, -pi/2)@2", "shots": 1},
        {"state": "psi", "pulses": "Rz(-pi/4)@0 Rz(-pi/4)@1 R(pi/2, 0)@0 R(pi/2, 0)@1 R(pi/2, -pi/2)@2", "shots": 1},
    ],
    "truth": {"states": {"psi": {"state": "0.8|001> + 0.6i|110>"}}, "readout": {"background": 2, "bright": 14}},
}


def pauli(qubits):
    return {
        "qubits": qubits,
        "readout": {"kind": "individual", "noise": "none"},
        "observables": {"fidelity": "ghz"},
        "run": [{"state": "ghz", "basis": "".join(basis), "shots": 1} for basis in product("XYZ", repeat=qubits)],
        "truth": {"states": {"ghz": {"state": "ghz", "white_noise": 0.1}}},
    }


def sweep(state, noises):
    return {"shots": [200, 5000], NOISE.format(state): noises}


CALIBRATED = {"methods": ["calibrated"], "replicates": 0}
STUDIES = {
    "paper": [
        {"scenario": PAPER, "methods": ["calibrated", "profile", "basic", "bias_corrected"], "replicates": 199}
        | {"interval_experiments": 32, "sweep": sweep("bell", [0.1, 0.01, 0.001, 0])}
    ],
    "ghz": [CALIBRATED | {"scenario": GHZ, "interval_experiments": 8, "sweep": sweep("cat", [0.1, 0.01, 0.001, 0])}],
    "three-ions": [
        CALIBRATED
        | {"scenario": THREE_IONS, "calibration_replicates": 39, "interval_experiments": 4}
        | {"sweep": sweep("psi", [0.1, 0.01, 0])}
    ],
    # The default here is the linear profile, which needs neither a bootstrap nor a tight fit.
    "pauli": [
        {"scenario": pauli(n), "replicates": 0, "tolerance": 1, "sweep": {"qubits": [n], "shots": [100, 1000]}}
        for n in (4, 5)
    ],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("design", choices=STUDIES)
    parser.add_argument("--experiments", type=int, default=2000)
    parser.add_argument("--out", type=Path, help="keep the studies in this folder, and resume from it")
    arguments = parser.parse_args()
    figures = ["coverage", "width", "agreement", "bias", "sd", "rejection"]
    for number, file in enumerate(STUDIES[arguments.design]):
        out = arguments.out and arguments.out / f"{arguments.design}-{number}"
        result = jt.study(file | {"experiments": arguments.experiments}, out)
        keys = result.to_dict()["sweep"]
        lines = [[*(key.split(".")[-1] for key in keys), "observable", "method", *figures, "failed", "in range"]]
        for row, arrays in zip(result.rows, result.estimates, strict=True):
            inside = not (np.any(arrays["lower"] < 0) or np.any(arrays["upper"] > 1))
            values = ["" if row[name] is None else f"{row[name]:.4f}" for name in figures]
            name = row["observable"] + ("" if row["identifiable"] else " (bounded)")
            lines.append(
                [*(str(row[key]) for key in keys), name, row["method"], *values, str(row["failed"]), str(inside)]
            )
        print(table(lines), *result.warnings, sep="\n", flush=True)


if __name__ == "__main__":
    main()
