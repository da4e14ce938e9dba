"""Detector tomography as a model like the others: its options, intervals, scenarios and studies."""

import numpy as np
import pytest
from scipy import stats

import jaxtomo as jt
from jaxtomo.algebra.povms import trine
from jaxtomo.analysis.subjects.subject import drawn_from
from jaxtomo.io import write_experiment

SEEN = {"|0>": 900, "|1>": 200, "|+>": 600, "|->": 520, "|R>": 540}


def analysed(kets=SEEN, **options):
    runs = [{"state": ket, "measure": "unknown", "histogram": [SEEN[ket], 1000 - SEEN[ket]]} for ket in kets]
    return jt.analyze(jt.experiment(qubits=1, runs=runs), **{"replicates": 30} | options)


def scenario(**truth):
    runs = [{"state": ket, "measure": "unknown", "shots": 400} for ket in SEEN]
    return jt.experiment(qubits=1, runs=runs, observables={"zero": "|0>"}, truth=truth)


def test_options_without_a_meaning_are_named():
    assert analysed(solver="newton").warnings == []
    result = analysed(solver="rhor", restarts=3)
    assert result.converged
    assert [warning.split(":")[0] for warning in result.warnings] == [
        "The solver rhor is not used",
        "Restarts are not used",
    ]


def test_a_figure_that_is_only_bounded_gets_an_interval():
    """From |0> and |1> alone, Tr(X Π) lies within ±2 √min(ab, (1 − a)(1 − b)), for the two frequencies a and b."""
    result = analysed(["|0>", "|1>"], observable=["x=X", "zero=|0>"], calibration_replicates=99)
    _, x, zero, *_ = result.to_dict()["observables"]
    assert result.converged
    assert x["method"] == "calibrated"
    assert x["bounds"] == pytest.approx(2 * 0.08**0.5 * np.array([-1, 1]), abs=1e-4)
    # The bound's standard deviation follows from those of 1 − a = 0.1 and 1 − b = 0.8.
    sd = 0.08**0.5 * np.hypot(0.3 / 0.1, 0.4 / 0.8) / 1000**0.5
    assert x["intervals"]["profile"][1] == pytest.approx(x["bounds"][1] + 1.96 * sd, abs=0.1 * sd)
    assert x["bounds"][1] + sd < x["interval"][1] < x["bounds"][1] + 3 * sd
    assert zero["method"] == "linear"
    ratios = 2 * (stats.binom.logpmf(900, 1000, 0.9) - stats.binom.logpmf(900, 1000, zero["interval"]))
    np.testing.assert_allclose(ratios, stats.chi2.ppf(0.95, 1), atol=1e-3)


def test_a_scenario_is_drawn_written_and_studied(tmp_path):
    true = scenario(detector=trine())
    document = jt.analyze(write_experiment(drawn_from(true), tmp_path), replicates=0).to_dict()
    effects = [np.array(effect["real"]) + 1j * np.array(effect["imag"]) for effect in document["detector"]["effects"]]
    np.testing.assert_allclose(effects, trine(), atol=0.08)
    study = jt.study({"scenario": true, "experiments": 200, "replicates": 0, "methods": ["default"]})
    assert [row["state"] for row in study.rows] == ["outcome 0", "outcome 1", "outcome 2"]
    assert [row["truth"] for row in study.rows] == pytest.approx(trine()[:, 0, 0].real)
    assert all(row["failed"] == 0 and row["coverage"] > 0.9 for row in study.rows)


@pytest.mark.parametrize(
    ("truth", "message"), [({}, "`detector` under .truth"), ({"detector": 0.9 * trine()}, "does not sum to one")]
)
def test_a_true_detector_that_is_missing_or_wrong_is_refused(truth, message):
    with pytest.raises(jt.InputError, match=message):
        jt.prepare(scenario(**truth))
