"""Single precision never shortens an interval or fails a model check."""

from pathlib import Path

import jax
import numpy as np
import pytest
from examples import BELL, paper_scenario

import jaxtomo as jt
from jaxtomo.models.simulation.scenario import draw_experiment
from jaxtomo.uncertainty.engine import Engine

MILLION = Path(__file__).parent / "fixtures" / "answers" / "million-shots.toml"
OPTIONS = {"replicates": 200, "calibration_replicates": 39}


def test_a_million_shots_are_analysed_in_double_precision():
    single, double = (jt.analyze(MILLION, float32=flag, **OPTIONS).to_dict() for flag in (True, False))
    assert single["observables"] == double["observables"] and single["model_check"] == double["model_check"]
    assert single["observables"][0]["interval"][1] == pytest.approx(0.99327, abs=2e-4)
    assert any("computed in double precision" in warning for warning in single["warnings"])


def test_replicates_in_single_precision_have_the_same_certificate(monkeypatch):
    fitted, fit = [], Engine._fit_in_single_precision
    monkeypatch.setattr(Engine, "_fit_in_single_precision", lambda *given: fitted.append(1) or fit(*given))
    experiment = draw_experiment(paper_scenario(shots=1000))
    double = jt.analyze(experiment, **OPTIONS).to_dict()
    assert not fitted
    single = jt.analyze(experiment, float32=True, **OPTIONS).to_dict()
    assert fitted and jax.config.read("jax_enable_x64")
    assert single["converged"] and single["bootstrap"]["failed"] == 0 and single["warnings"] == double["warnings"]
    assert single["fit"] == double["fit"]
    assert single["model_check"]["p_value"] == pytest.approx(double["model_check"]["p_value"], abs=0.01)
    for ours, theirs in zip(single["observables"], double["observables"], strict=True):
        assert ours["bounds"] == theirs["bounds"] and ours["intervals"]["profile"] == theirs["intervals"]["profile"]
        for method in ("calibrated", "basic"):
            np.testing.assert_allclose(ours["intervals"][method], theirs["intervals"][method], atol=2e-4)


def test_the_pure_interval_is_no_shorter_in_single_precision():
    low, high = jt.analyze(MILLION, replicates=0).to_dict()["observables"][0]["interval"]
    with jax.enable_x64(False):
        single = jt.profile_interval(*jt.prepare(MILLION), BELL)
    assert single.lower.dtype == np.float32 and single.converged
    assert low - 0.01 < single.lower < low and high < single.upper < high + 0.01
