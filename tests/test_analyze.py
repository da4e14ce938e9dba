"""The main job through the Python API."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from examples import (
    BELL,
    EDGES,
    PULSES,
    expectation,
    one_qubit,
    paper_document,
    paper_experiment,
    paper_scenario,
    scenario,
)

import jaxtomo as jt
from jaxtomo.device import current, using
from jaxtomo.models.simulation.scenario import draw_experiment, true_states
from jaxtomo.solvers import choice

QUICK = {"replicates": 200, "interval": "basic"}


def analyzed(experiment, **options):
    document = jt.analyze(experiment, **options).to_dict()
    json.dumps(document, allow_nan=False)
    return document


def test_nist_two_ions(data):
    result = analyzed(data / "nist-two-ions/experiment.toml", edges=[[6], [7]])
    fidelity = result["observables"][0]
    assert result["converged"]
    assert result["bootstrap"] == {"replicates": 2000, "failed": 0}
    assert (result["span"]["rank"], result["span"]["of"]) == (11, 16)
    assert result["log_likelihood"] == pytest.approx(-10972.30, abs=0.005)
    assert result["model_check"]["statistic"] == pytest.approx(-11.98, abs=0.005)
    assert result["model_check"]["p_value"] == pytest.approx(0.13, abs=0.03)
    assert fidelity["identifiable"]
    assert fidelity["estimate"] == pytest.approx(0.99073, abs=5e-6)
    assert fidelity["sd"] == pytest.approx(0.002, rel=0.1)
    assert fidelity["method"] == "calibrated"
    np.testing.assert_allclose(fidelity["interval"], [0.986, 0.994], atol=1e-3)


def test_delft_transmons(data):
    options = {"observable": ["f=|00>"], "replicates": 0}
    coarse = analyzed(data / "delft-transmons/shots.csv", edges=[[-0.5], [0.3]], **options)
    assert coarse["observables"][0]["estimate"] == pytest.approx(0.9955, abs=5e-5)
    fine = analyzed(data / "delft-transmons/shots.csv", bins=[4, 4], **options)
    assert 0.995 <= round(fine["observables"][0]["estimate"], 3) <= 0.998
    assert fine["readout"]["training_shots"] == 4 * 358


def test_replicates_depend_on_the_seed_and_not_on_the_chunk():
    experiment = draw_experiment(paper_scenario())
    first, other_chunk, other_seed, fewer = (
        jt.analyze(experiment, **QUICK | options).arrays
        for options in ({}, {"chunk": 3}, {"seed": 1}, {"replicates": 50})
    )
    np.testing.assert_allclose(first["statistic"], other_chunk["statistic"], atol=2e-3)
    np.testing.assert_allclose(first["bounds"][:, 0], other_chunk["bounds"][:, 0], atol=1e-4)
    np.testing.assert_array_equal(first["bounds"][:50], fewer["bounds"])
    assert np.abs(first["statistic"] - other_seed["statistic"]).mean() > 1


def test_an_observable_outside_the_span_is_bounded_and_a_nonlinear_one_is_left_open():
    result = analyzed(draw_experiment(paper_scenario(0.2)), observable=["purity=purity"], **QUICK)
    fidelity, second_bright, purity = result["observables"]
    assert fidelity["bounds"] == [fidelity["estimate"]] * 2
    assert not second_bright["identifiable"]
    np.testing.assert_allclose(second_bright["bounds"], [0, 0.1], atol=0.015)
    assert second_bright["interval"][1] > second_bright["bounds"][1]
    assert purity["estimate"] is purity["interval"] is None
    assert any("do not determine purity" in warning for warning in result["warnings"])


def test_a_wrong_run_is_named():
    experiment = draw_experiment(paper_scenario())
    histograms = [np.bincount(run.data.values[:, 0].astype(int), run.data.counts, 100) for run in experiment.runs]
    histograms[6] = np.roll(histograms[6], 3)
    result = analyzed(paper_experiment(histograms), **QUICK)
    assert result["model_check"]["p_value"] == 1 / 201
    assert "worst-fitting runs are run 7 (bell, R(pi, 0))" in result["warnings"][-1]


def test_pure_states_empty_bins_and_runs_without_shots_are_ordinary():
    document = paper_document(0)
    document["truth"]["readout"] = {"poisson": [0, 21, 200]}
    document["run"][6]["shots"] = 0
    result = analyzed(draw_experiment(scenario(document)), replicates=200, calibration_replicates=39)
    assert result["converged"]
    assert result["bootstrap"]["failed"] == 0
    for entry, truth in zip(result["observables"], (1, 0), strict=True):
        assert entry["estimate"] == pytest.approx(truth, abs=1e-3)
        assert truth in entry["interval"]


def test_failed_replicates_are_retried_and_then_counted(monkeypatch):
    experiment = draw_experiment(paper_scenario())
    from jaxtomo.uncertainty.engine import Engine

    fit = Engine._fit

    def failing(self, solver, counts, start, warm, polish, local=False):
        fits = fit(self, solver, counts, start, warm, polish, local)
        fits["converged"] &= polish | (counts[:, 4, 0] % 2 == 0) | ((start is None) & (counts[:, 4, 0] % 4 == 1))
        return fits

    monkeypatch.setattr(Engine, "_fit", failing)
    with using(replace(current(), fuses=False)):  # A GPU comes to these stages only after its one program has failed.
        result = jt.analyze(experiment, solver="newton", **QUICK)
    failed = result.document["bootstrap"]["failed"]
    assert failed == np.isnan(result.arrays["statistic"]).sum()
    assert 25 < failed < 75
    assert f"{failed} of 200 bootstrap replicates did not converge" in result.warnings[0]


def test_an_uncertified_fit_is_reported_as_such(monkeypatch):
    monkeypatch.setattr(choice, "Newton", partial(jt.Newton, max_iterations=2))
    experiment = draw_experiment(paper_scenario())
    result = analyzed(experiment, solver=jt.Newton(max_iterations=2))
    assert not result["converged"]
    assert result["observables"][0]["interval"] is None
    assert "did not converge" in result["warnings"][0]
    rescued = analyzed(experiment, replicates=0, observable={"fidelity": "purity", "second_bright": "purity"})
    assert rescued["converged"]
    assert rescued["fit"]["solver"] == "rhor"


def test_leakage_is_read_correctly_only_with_a_leaked_level():
    document = paper_document(0, 10**9)
    document["truth"]["states"]["bell"]["leakage"] = 1 - np.sqrt(0.99)
    expected = np.asarray(jt.prepare(scenario(document))[1]).round()
    np.testing.assert_allclose(jt.prepare(scenario(document | {"levels": 3}))[1], expected, atol=0.51)
    assert expectation(BELL, true_states(scenario(document))[0]) == pytest.approx(0.99)
    settings = [(state, pulses) for state in ("|11>", "bell") for pulses in PULSES]
    runs = [{"state": s, "pulses": p, "histogram": counts} for (s, p), counts in zip(settings, expected, strict=True)]
    # With a leaked level these four pulses only bound the fidelity, and the truth is the upper bound.
    for levels, fidelity in ((2, 0.9924), (3, 0.9900)):
        readout = {"edges": list(range(len(EDGES)))}
        built = jt.experiment(qubits=2, levels=levels, readout=readout, observables={"f": "ghz"}, runs=runs)
        entry = analyzed(built, replicates=0)["observables"][0]
        assert entry["bounds"][1] == pytest.approx(fidelity, abs=2e-4)
        assert entry["identifiable"] == (levels == 2)


def parity_scan(points):
    runs = [{"state": "cat", "shots": 10**7}]
    runs.append({"state": "cat", "scan": {"pulses": "R(pi/2, phi)", "points": points}, "shots": 10**7})
    truth = {"states": {"cat": {"state": "|00> + exp(0.7i)|11>", "white_noise": 0.2}}}
    readout = {"kind": "collective", "noise": "none"}
    return draw_experiment(
        jt.experiment(qubits=2, readout=readout, observables={"f": "ghz(phase=free)"}, runs=runs, truth=truth)
    )


def test_the_fidelity_at_the_best_phase():
    result = analyzed(parity_scan("auto"), replicates=0)
    entry = result["observables"][0]
    assert entry["identifiable"]
    assert not result["warnings"]
    found = [entry["estimate"], entry["phase"], entry["contrast"], *entry["populations"]]
    np.testing.assert_allclose(found, [0.85, 0.7, 0.8, 0.45, 0.45], atol=1e-3)
    assert entry["interval"][0] < entry["estimate"] < entry["interval"][1] < entry["interval"][0] + 1e-3


def test_a_scan_that_aliases_gives_bounds_and_a_warning():
    result = analyzed(parity_scan(4), replicates=0)
    entry = result["observables"][0]
    assert "aliases" in result["warnings"][0]
    assert entry["phase"] is None
    # Four phases see only the real part of the coherence, and positivity lets its size reach the populations.
    np.testing.assert_allclose(entry["bounds"], [0.45 + 0.4 * np.cos(0.7), 0.9], atol=1e-3)


def test_data_that_a_perfect_readout_rules_out_are_refused():
    runs = [{"state": "|0>", "histogram": [99, 1]}, {"state": "psi", "histogram": [5, 5]}]
    with pytest.raises(jt.InputError, match=r"run 1: 1 shots fell in bin 1.*impossible"):
        jt.analyze(jt.experiment(qubits=1, readout={"noise": "none"}, runs=runs))


def test_a_fixed_readout_is_inverted():
    runs = [{"state": "psi", "histogram": [550, 450]}]
    built = jt.experiment(
        qubits=1, readout={"transition": [[0.9, 0.1], [0.2, 0.8]]}, observables={"p": "|1>"}, runs=runs
    )
    assert analyzed(built, replicates=0)["observables"][0]["estimate"] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": -1}, "replicates"),
        ({"confidence": 95}, "confidence"),
        ({"side": "left"}, "side"),
        ({"interval": "calibrate"}, "calibrated"),
        ({"interval": "basic", "replicates": 0}, "needs a bootstrap"),
        ({"calibration_replicates": 5}, "from 19"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.analyze(one_qubit({"Z": [3, 4]}), **options)
