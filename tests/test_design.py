"""``jaxtomo design``, against a closed form and the optimum that cvxpy finds on a grid."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from examples import paper_document, paper_scenario, scenario

import jaxtomo as jt
from jaxtomo.analysis.planning.pipeline import design
from jaxtomo.io.writing import write_scenario
from jaxtomo.models.simulation.scenario import prepare_scenario


def qubit(observable, bases="XYZ", white_noise=0.5):
    return jt.experiment(
        qubits=1,
        readout={"noise": "none"},
        observables={"o": observable},
        runs=[{"state": "psi", "basis": basis, "shots": 3000 // len(bases)} for basis in bases],
        truth={"states": {"psi": {"state": "|0>", "white_noise": white_noise}}},
    )


def test_a_qubit_is_measured_along_its_observable(tmp_path):
    result = design(qubit("X + Z"), error=0.01, experiments=500)
    document, variance = result.to_dict(), 2 - 0.5**2
    assert len(document["designed"]["runs"]) == 1 and document["criterion"] == "cramer_rao"
    assert document["designed"]["cramer_rao"] == pytest.approx(np.sqrt(variance / 3000), rel=1e-6)
    assert document["designed"]["rmse"] == pytest.approx(np.sqrt(variance / 3000), rel=0.06)
    assert document["input"]["cramer_rao"] == pytest.approx(np.sqrt((1 + 0.75) / 1000), rel=1e-6)
    assert document["wanted"]["shots"] == pytest.approx(variance / 0.01**2, abs=1)
    result.save(tmp_path)
    (run,) = jt.load(tmp_path / "scenario.toml").runs
    turned = run.setting.unitary().conj().T @ np.diag([1, -1]) @ run.setting.unitary()
    assert run.shots == 3000 and abs(np.trace(turned @ [[1, 1], [1, -1]])) == pytest.approx(2 * np.sqrt(2))
    assert json.loads((tmp_path / "result.json").read_text())["improved"]
    with pytest.raises(jt.InputError, match="would be overwritten"):
        write_scenario(jt.load(tmp_path / "scenario.toml"), tmp_path)


def test_near_the_boundary_simulation_decides():
    document = design(qubit("|0>", white_noise=0.002), experiments=500).to_dict()
    assert document["criterion"] == "rmse" and document["improved"]
    # The best that can be done is to spend every shot on Z.
    assert document["designed"]["rmse"] == pytest.approx(np.sqrt(0.001 * 0.999 / 3000), rel=0.1)


def test_two_ions_reach_the_optimum_of_a_grid(monkeypatch):
    monkeypatch.syspath_prepend(scripts := Path(__file__).parents[1] / "experiments")
    given = paper_scenario(0.4)
    result = design(given, experiments=100)
    grid_optimum = runpy.run_path(str(scripts / "design_gain.py"))["grid_optimum"]
    assert result.document["designed"]["cramer_rao"] ** 2 * 40_000 == pytest.approx(
        grid_optimum(paper_document(0.4), 12), rel=0.05
    )
    assert sum(run.shots for run in result.scenario.runs) == 40_000 and not prepare_scenario(result.scenario).warnings


@pytest.mark.parametrize(
    "readout", [{"background": 2, "bright": 18, "depump": 0.01, "drift": 0.1}, {"transition": np.eye(3, 5)}]
)
def test_a_written_scenario_has_the_same_truth(tmp_path, readout):
    document = paper_document()
    document["truth"] = {
        "over_rotation": 0.01,
        "states": {"bell": {"state": np.diag([0.5, 0, 0.2, 0.3]), "damping": 0.1}},
    }
    document["truth"]["readout"] = readout
    given = scenario(document)
    again = jt.load(write_scenario(given, tmp_path))
    np.testing.assert_allclose(prepare_scenario(again).counts, prepare_scenario(given).counts, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observable": "fidelty"}, "Did you mean"),
        ({"observable": "second_bright"}, "make 'second_bright' identifiable"),
        ({"shots": 5}, "shots is 5"),
        ({"error": -1}, "error is -1"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(jt.InputError, match=message):
        design(paper_scenario(), **options)
