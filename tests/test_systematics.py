"""The systematic-error budget and self-calibration, against scenarios whose truth has the error."""

from dataclasses import replace

import numpy as np
import pytest
from examples import EDGES, paper_document, scenario

import jaxtomo as jt
from jaxtomo import io
from jaxtomo.description.experiment import Shots
from jaxtomo.models.simulation.scenario import draw_experiment, prepare_scenario
from jaxtomo.report.rendering import page

SCALE = 100  # of the shots, so that rounding expected counts to whole ones changes nothing


def noiseless(systematics, over_rotation=0.0, extra=(), scale=1, **flaws):
    document = paper_document(shots=5000 * scale) | {"systematics": systematics}
    document["observables"] = {"fidelity": "|00> + |11>"}
    document["run"] += [{"state": "pumped", "pulses": pulses, "shots": 5000 * scale} for pulses in extra]
    document["truth"]["over_rotation"] = over_rotation
    for state, noise in flaws.items():
        document["truth"]["states"].setdefault(state, {}).update(noise)
    built = scenario(document)
    data = [Shots.of([*EDGES, 40], np.round(row)) for row in prepare_scenario(built).counts]
    runs = tuple(replace(run, data=shots, shots=shots.total) for run, shots in zip(built.runs, data, strict=True))
    return replace(built, runs=runs, truth=None)


def analysed(experiment):
    return jt.analyze(experiment, replicates=0).to_dict()


def test_the_budget_gives_the_errors_of_flawed_experiments():
    sizes = {"pulse_area": 0.02, "pulse_phase": "1deg", "impurity": 0.002, "leakage": 0.001}
    result = jt.analyze(noiseless(sizes, scale=SCALE), replicates=0)
    (budget,) = result.document["systematics"]["budget"]
    area, phase, impurity, leakage = budget["lines"]
    assert (area["plus"], area["minus"]) == pytest.approx((-0.00056, -0.00025), rel=0.1)
    assert abs(area["derivative"]) < 2e-3  # far below either shift over 0.02

    def error(true=0.9925, **flaws):
        return analysed(noiseless({}, scale=SCALE, **flaws))["observables"][0]["estimate"] - true

    # A common phase turns the state about z, by twice that for two ions.
    assert phase["plus"] == pytest.approx(-0.99 * np.sin(np.pi / 180) ** 2, rel=0.02)
    assert impurity["plus"] == pytest.approx(error(pumped={"white_noise": 0.002}), rel=0.02)
    assert impurity["derivative"] == pytest.approx(impurity["plus"] / 0.002, rel=0.02)
    assert leakage["plus"] == pytest.approx(error(0.9925 * 0.999**2, bell={"leakage": 0.001}), rel=0.02)
    assert budget["total"] == pytest.approx(np.linalg.norm([line["plus"] for line in budget["lines"]]), rel=1e-3)
    assert "systematic total" in repr(result) and "Systematic errors" in page(result.document, {})


def test_self_calibration_names_the_run_that_it_needs():
    result = analysed(noiseless({"pulse_area": "free", "impurity": "free"}, 0.02))
    area, impurity = result["systematics"]["calibration"].values()
    assert not area["fitted"] and area["suggestion"]["pulses"] == "R(3pi/2, 0)"
    assert not impurity["fitted"] and impurity["suggestion"] is None
    assert any("pulse_area" in warning and "R(3pi/2, 0)" in warning for warning in result["warnings"])
    assert any("do not determine impurity" in warning for warning in result["warnings"])


def test_self_calibration_removes_the_bias():
    result = analysed(noiseless({"pulse_area": "free"}, 0.02, ["R(3pi/2, 0)"], SCALE))
    area, fidelity = result["systematics"]["calibration"]["pulse_area"], result["observables"][0]
    assert result["converged"] and area["value"] == pytest.approx(0.02, abs=2e-5)
    assert area["sd"] * SCALE**0.5 == pytest.approx(0.002, rel=0.25)
    assert fidelity["estimate"] == pytest.approx(0.9925, abs=5e-5)
    assert fidelity["interval"][0] < fidelity["bounds"][0] < 0.9925 < fidelity["bounds"][1] < fidelity["interval"][1]


def test_the_section_survives_a_simulation(tmp_path):
    built = scenario(paper_document() | {"systematics": {"pulse_area": "free", "pulse_phase": "90deg"}})
    again = jt.load(io.write_experiment(draw_experiment(built), tmp_path))
    assert again.systematics == {"pulse_area": None, "pulse_phase": np.pi / 2}


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"pulse_area": 2}, "systematics.pulse_area: found 2"),
        ({"impurity": "fre"}, 'or "free"'),
        ({"impurity": True}, "found True"),
        ({"leakage": "free"}, "levels = 3"),
        ({"pulse_aera": 0.1}, "pulse_area"),
    ],
)
def test_bad_sections_are_refused(section, message):
    with pytest.raises(jt.InputError, match=message):
        scenario(paper_document() | {"systematics": section})
