"""What a wrong model does to the Bell fidelity of the paper's two-ion example, and whether the model check notices.

    python experiments/systematic_errors.py [--experiments 400] [--replicates 99] [--out DIR]

The data come from a truth with one fault, and are fitted with the model that has none: jointly, and by
calibrating the readout on the references first. Both see the same draws.
"""

import argparse
from pathlib import Path

from common import table, two_ions

import jaxtomo as jt

FAULTS = {
    "over-rotation": {"truth.over_rotation": [0, 0.02, 0.05]},
    "impure known state": {"truth.states.pumped.depolarising": [0.002, 0.01]},
    "leakage": {"truth.states.bell.leakage": [0.005, 0.02]},
    "drift": {"truth.readout.drift": [0.02, 0.1]},
}


def figure(row, name, places):
    return f"{row[name]:z.{places}f} ± {row[f'{name}_se']:.{places}f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--experiments", type=int, default=400)
    parser.add_argument("--replicates", type=int, default=99)
    parser.add_argument("--out", type=Path, help="keep each study in a folder under this one")
    arguments = parser.parse_args()
    scenario = two_ions() | {"observables": {"fidelity": "|00> + |11>"}}
    file = {"scenario": scenario, "estimators": ["ml", "calibrate-then-fit"], "methods": []}
    file |= {"experiments": arguments.experiments, "replicates": arguments.replicates}

    lines = [["fault", "size", "joint bias", "joint sd", "sequential bias", "sequential sd", "check rejects", "failed"]]
    for fault, sweep in FAULTS.items():
        result = jt.study(file | {"sweep": sweep}, arguments.out and arguments.out / fault.replace(" ", "-"))
        (swept,) = sweep
        for joint, sequential in zip(result.rows[::2], result.rows[1::2], strict=True):
            errors = [figure(row, name, 5) for row in (joint, sequential) for name in ("bias", "sd")]
            failed = f"{joint['failed']}, {sequential['failed']}"
            lines.append([fault, str(joint[swept]), *errors, figure(joint, "rejection", 3), failed])
    print(table(lines))


if __name__ == "__main__":
    main()
