"""A missing solver costs only what needs it. Each case runs in a process that cannot import the package."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = """
import json, sys
sys.modules[sys.argv[1]] = None
import numpy as np
import jaxtomo as jt
from types import SimpleNamespace
from jaxtomo.analysis.subjects import process
from jaxtomo.results.plain import jsonable
from jaxtomo.results.records import Analysed
from jaxtomo.io.process_document import from_process_document
from jaxtomo.solvers.bounds import convex

def unknown_detector():
    seen = {"|0>": 900, "|1>": 200, "|+>": 600}
    runs = [{"state": ket, "measure": "unknown", "histogram": [n, 1000 - n]} for ket, n in seen.items()]
    return jt.analyze(jt.experiment(qubits=1, runs=runs), observable=["y=Y"], replicates=0, interval="linear").to_dict()

def depolarised(qubits):
    runs = [{"prepare": "0" * qubits, "basis": "Z" * qubits, "histogram": [9, 1]}]
    document = {"qubits": qubits, "readout": {"noise": "none"}, "process": {"target": "identity"}, "run": runs}
    experiment = from_process_document(document, ".", "gate")
    record = SimpleNamespace(warnings=[], observables=[])
    choi = 0.9 * experiment.target.choi + 0.1 * np.eye(4**qubits) / 2**qubits
    process._add_diamond_distance(Analysed(record, {}), choi, experiment.target, 2**qubits)
    return jsonable(record.observables[0]) | {"warnings": record.warnings}

def gram(size):
    table = jt.simulate_gram(2, size, size).table
    return jt.gram(table, method="sdp", replicates=0, explicit=False, bounds=0).to_dict()

found = {"detector": unknown_detector(), "one qubit": depolarised(1), "three qubits": depolarised(3)}
found |= {"small table": gram(10), "large table": gram(20)}
found["bounds"] = convex.bounds(np.eye(2)[None] / 2**0.5, np.eye(2) / 2, np.diag([1.0, -1])[None])[0].tolist()
print(json.dumps(found))
"""


def without(package):
    done = subprocess.run([sys.executable, "-c", SCRIPT, package], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def names(package, result):
    return any(f"pip install {package}" in warning for warning in result["warnings"])


@pytest.fixture(scope="module")
def without_scs():
    return without("scs")


def test_clarabel_stands_in_for_scs(without_scs):
    detector = without_scs["detector"]
    assert detector["converged"]
    assert detector["observables"][1]["bounds"][1] == pytest.approx(2 * (0.1 * 0.8 - 0.05**2) ** 0.5, abs=1e-4)
    assert without_scs["one qubit"]["estimate"] == pytest.approx(0.075, abs=1e-6)
    assert without_scs["small table"]["converged"]
    assert without_scs["bounds"] == pytest.approx([-1, 1], abs=1e-6)


def test_what_is_too_large_for_clarabel_is_left_out_and_names_scs(without_scs):
    assert without_scs["three qubits"]["estimate"] is None
    assert without_scs["three qubits"]["bounds"] is None
    assert not without_scs["large table"]["converged"]
    assert all(names("scs", without_scs[case]) for case in ("three qubits", "large table"))


def test_without_cvxpy_only_its_figures_are_lost():
    found = without("cvxpy")
    assert found["detector"]["converged"]
    assert found["detector"]["observables"][1]["bounds"] is not None
    assert np.isnan(found["bounds"]).all()
    assert all(names("cvxpy", found[case]) for case in ("one qubit", "small table"))


@pytest.mark.parametrize(("package", "name"), [("h5py", "shots.h5"), ("openpyxl", "shots.xlsx")])
def test_a_file_whose_reader_is_missing_names_the_package(package, name, here, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    Path(name).write_bytes(b"PK\x03\x04")
    Path("e.toml").write_text(f'qubits = 1\n[[run]]\nstate = "psi"\ndata = "{name}"')
    status, _, err = here("check", "e.toml")
    assert status == 2 and f"pip install {package}" in err
