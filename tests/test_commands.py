"""Every command, on an input so small that its answer is known in closed form."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo.cli import commands

QUBIT = """
qubits = 1
[readout]
noise = "none"
[observables]
z = "Z"
[truth.states.psi]
state = "2|0> + |1>"
white_noise = 0.5
""" + "".join(f'[[run]]\nstate = "psi"\nbasis = "{basis}"\nshots = 1000\n' for basis in "XYZ")
TRUE_Z = 0.3
ERROR_OF_Z = ((1 - TRUE_Z**2) / 1000) ** 0.5


@pytest.fixture
def answer(here):
    """Runs a command beside a scenario and its expected counts, and gives its JSON."""
    Path("qubit.toml").write_text(QUBIT)
    rows = ("X,0,700", "X,1,300", "Y,0,500", "Y,1,500", "Z,0,650", "Z,1,350")
    Path("counts.csv").write_text("\n".join(["basis,outcome,count", *rows]))

    def run(*arguments):
        status, out, err = here(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return run


def test_no_command_is_left_out():
    names = {path.stem for path in Path(commands.__file__).parent.glob("[!_]*.py")}
    assert {f"test_{name}" for name in names} <= set(globals())


def test_init(here):
    assert here("init", "lab")[0] == 0
    assert "[[run]]" in Path("lab/experiment.toml").read_text()


def test_check(answer):
    assert answer("check", "counts.csv")["span"]["rank"] == 4


def test_simulate(answer):
    written = answer("simulate", "qubit.toml", "--out", "data")
    assert [run.shots for run in jt.load(written["experiment"]).runs] == [1000] * 3


def test_analyze(answer):
    (z,) = answer("analyze", "counts.csv", "--observable", "z=Z", "--replicates", 0, "--out", "out")["observables"]
    assert z["estimate"] == pytest.approx(TRUE_Z, abs=1e-4)
    assert np.ptp(z["interval"]) == pytest.approx(2 * 1.96 * ERROR_OF_Z, rel=0.01)
    assert "<svg" in Path("out/report.html").read_text(encoding="utf-8")


def test_example(answer):
    fidelity = answer("example", "--out", "demo")["observables"][0]
    assert fidelity["method"] == "calibrated"
    assert fidelity["interval"][0] < 0.9925 < fidelity["interval"][1]


def test_study(answer):
    Path("study.toml").write_text('scenario = "qubit.toml"\nexperiments = 400\nreplicates = 0')
    (row,) = answer("study", "study.toml", "--out", "results", "--seed", 1)["rows"]
    assert row["sd"] == pytest.approx(ERROR_OF_Z, abs=4 * row["sd_se"])
    assert row["coverage"] == pytest.approx(0.95, abs=0.045)


def test_errorbars(answer):
    found = answer("errorbars", "counts.csv", "--observable", "z=Z", "--samples", 2000)
    assert found["mean"] == pytest.approx(TRUE_Z, abs=0.15 * ERROR_OF_Z)
    assert found["sd"] == pytest.approx(ERROR_OF_Z, rel=0.1)


def test_design(answer):
    answer("design", "qubit.toml", "--experiments", 200, "--out", "better")
    best = max(jt.load("better/scenario.toml").runs, key=lambda run: run.shots)
    along_z = np.abs(best.setting.unitary()[0]) ** 2 @ [1, -1]
    assert best.shots > 2500 and abs(along_z) == pytest.approx(1, abs=0.01)


def test_process(answer):
    """A depolarising channel that keeps 0.8 of the Bloch vector has the process fidelity 0.85."""
    zeros = {("0", "Z"): 900, ("1", "Z"): 100, ("+", "X"): 900, ("R", "Y"): 900}
    counts = {(state, basis): zeros.get((state, basis), 500) for state in "01+R" for basis in "XYZ"}
    rows = [f"{state},{basis},0,{n}\n{state},{basis},1,{1000 - n}" for (state, basis), n in counts.items()]
    Path("gate.csv").write_text("\n".join(["prepare,basis,outcome,count", *rows]))
    found = answer("process", "gate.csv", "--target", "identity", "--replicates", 0, "--interval", "linear")
    assert found["observables"][0]["estimate"] == pytest.approx(0.85, abs=1e-4)


def test_gram(answer):
    np.savetxt("table.csv", jt.simulate_gram(2, 8, 10).table[..., 0], delimiter=",")
    assert answer("gram", "table.csv", "--replicates", 0)["dimension"] == 2


def test_benchmark(answer):
    (job,) = answer("benchmark", "--job", "large-fit", "--qubits", 2)["jobs"]
    assert (job["title"], job["failed"][0], job["problems"][0]) == ("2 qubits in Pauli bases", 0, None)
