"""Every speed ratio, each beside its baseline in the same run, on the device that JAX finds.

    python experiments/benchmark.py [PART ...]

main      a replicate of the two-ion example by stage, beside the published loop, cvxpy and the device's peak
blocks    spin blocks beside dense matrices, at 6 ions
product   a fitted product readout beside a known one, at 6 ions
study     a cell of a study beside as many plain replicates
gradient  a derivative beside a fit
gram      the linear method beside the SDP
loading   a million shots beside numpy.loadtxt
qiskit    state and process tomography beside qiskit-experiments, where that is installed
sampler   quantum error bars beside the paper's random walk, where the paper's data are present
"""

import argparse
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).resolve().parent
SCRIPTS = {
    "main": ["main_job.py stages"],
    "blocks": ["many_ions.py beside-dense 6"],
    "product": ["product_readout.py pauli 6"],
    "study": ["study_cost.py --experiments 500"],
    "gradient": ["derivative_checks.py 3"],
    "gram": ["gram_scaling.py speed"],
    "loading": ["loading.py --shots 1000000"],
    "qiskit": ["beside_qiskit.py speed", "process_beside_qiskit.py --qubits 2"],
    "sampler": ["errorbars_speed.py"],
}


def lacking(part):
    if part == "qiskit" and find_spec("qiskit_experiments") is None:
        return "pip install qiskit-experiments"
    if part == "sampler" and not (HERE.parents[1] / "shared" / "data").is_dir():
        return "run errorbars_speed.py with --data FOLDER"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parts = parser.parse_args().parts or list(SCRIPTS)
    failed = []
    if unknown := set(parts) - set(SCRIPTS):
        parser.error(f"there is no part {', '.join(unknown)}. Choose from {', '.join(SCRIPTS)}.")
    # Each part has a process, and so the device and its memory, to itself.
    environment = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    for part in parts:
        if remedy := lacking(part):
            print(f"\n== {part}: left out. To measure it, {remedy}", flush=True)
            continue
        for script, *arguments in map(str.split, SCRIPTS[part]):
            print(f"\n== {part}: python experiments/{script}", *arguments, flush=True)
            if subprocess.run([sys.executable, HERE / script, *arguments], env=environment, check=False).returncode:
                failed.append(part)
    sys.exit(f"These parts failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
