"""The test for drift: its false alarms, what it finds, and what it says."""

import itertools

import numpy as np
import pytest
from conftest import SHARED
from formats import saved
from scipy.fft import dct
from scipy.stats import chi2

import jaxtomo as jt
from jaxtomo.analysis.drift import spectra
from jaxtomo.analysis.drift.record import drift_record

TIME = np.linspace(0, 1, 3000)


def two_ions(rng, brightness=1.0, odd=0.3):
    both = 2 * rng.integers(2, size=len(TIME))
    ions = {"|00>": 0 * both, "|11>": 2 + 0 * both, "s": np.where(rng.random(len(TIME)) < odd, 1, both)}
    runs = [{"state": name, "data": rng.poisson(1 + 20 * bright * brightness)} for name, bright in ions.items()]
    return jt.experiment(qubits=2, readout={"noise": "poisson"}, observables={"zz": "ZZ"}, runs=runs)


def bits(rng):
    chances = {"|0000>": 0.01, "|1111>": 0.99, "s": 0.5, "t": 0.2}
    runs = [{"state": name, "data": 1 * (rng.random((500, 4)) < chance)} for name, chance in chances.items()]
    return jt.experiment(qubits=4, runs=runs)


@pytest.mark.parametrize("steady", [two_ions, bits])
def test_steady_experiments_raise_alarms_at_the_stated_rate(steady):
    rng = np.random.default_rng(0)
    records = [drift_record(steady(rng)) for _ in range(600)]
    assert 0.02 < np.mean([record.p_value < 0.05 for record in records]) < 0.075
    assert sum(bool(record.bursts) for record in records) <= 3


def test_the_spectrum_and_its_tests_are_scipys():
    rng = np.random.default_rng(0)
    series = [rng.poisson(5, count).astype(float) for count in (101, 64, 64, 30)]
    found = [spectra.spectrum_of(run, "parity", each) for run, each in enumerate(series)]
    for spectrum, each in zip(found, series, strict=True):
        np.testing.assert_allclose(spectrum.modes * spectrum.sd, dct(each, norm="ortho")[1:], atol=1e-12)
    for degrees, value in itertools.product((1, 2, 7, 500), (0, 0.3, 9, 700)):
        assert spectra.chi_squared_tail(value, degrees) == pytest.approx(chi2.sf(value, degrees), rel=1e-10, abs=0)
    degrees = np.repeat([4, 3, 1], [29, 34, 37])
    for powers in rng.chisquare(degrees, (50, 100)):
        rates = -chi2.logcdf(powers, degrees) / spectra._shares(100)
        assert spectra._strongest(powers, 1, degrees) == (pytest.approx(-np.expm1(-rates.min())), rates.argmin())


def size_in(finding):
    return float(finding.split(" by ")[1].removeprefix("up to ").split()[0])


def test_a_fall_of_brightness_is_found_with_its_size():
    record = drift_record(two_ions(np.random.default_rng(0), 1 - 0.1 * TIME))
    assert record.p_value < 1e-10 and "brightness falls" in record.finding
    assert size_in(record.finding) == pytest.approx(10.5, abs=2.5)


def test_mains_hum_is_found_with_its_period():
    record = drift_record(two_ions(np.random.default_rng(0), 1 + 0.03 * np.cos(2 * np.pi * 60 * TIME)))
    assert "60 times a run" in record.finding or "period of 100 shots" in record.finding
    assert size_in(record.finding) == pytest.approx(3, abs=1)


def test_a_drift_that_keeps_the_mean_count_is_found_with_its_effect():
    result = jt.analyze(two_ions(np.random.default_rng(0), odd=0.2 + 0.2 * TIME), replicates=0)
    (warning,) = (warning for warning in result.warnings if "drifts" in warning)
    assert "parity falls" in warning and "more than shot noise explains" in warning
    assert result.to_dict()["drift"]["halves"][0]["estimates"] == pytest.approx([0.5, 0.3], abs=0.07)
    assert "drift" in result.figures


@pytest.mark.parametrize("lost", [1, 2])
def test_a_burst_is_named_with_its_rows(tmp_path, lost):
    rng = np.random.default_rng(0)
    ions = np.full(1000, 2)
    ions[300:312] -= lost
    rows = "".join(
        f"|00>,{dark}\n|11>,{bright}\n"
        for dark, bright in zip(rng.poisson(1, 1000), rng.poisson(1 + 60 * ions), strict=True)
    )
    (burst,) = drift_record(jt.load(saved(tmp_path, "state,photons\n" + rows))).bursts
    assert (burst.kind, burst.run, burst.shots) == ("dark", 1, 12)
    assert burst.place.endswith("shots 301 to 312, which are rows 603 to 625 of its table")


def test_shots_with_no_order_have_no_test():
    counts = np.random.default_rng(0).poisson(5, 500)
    grouped = np.repeat([3, 0, 7], 50)
    for keys in ({"data": np.sort(counts)}, {"histogram": np.bincount(counts)}, {"data": grouped}):
        assert drift_record(jt.experiment(qubits=1, runs=[{"state": "s", **keys}])) is None


def test_the_order_outlives_a_choice_of_ions_and_their_sum():
    shots = np.random.default_rng(0).integers(2, size=(200, 12))
    experiment = jt.experiment(qubits=12, readout={"noise": "none"}, runs=[{"state": "s", "data": shots}])
    for changes, wanted in (
        ({"ions": [5, 2]}, shots[:, [5, 2]]),
        ({"kind": "collective"}, shots.sum(1, keepdims=True)),
    ):
        data = jt.io.override(experiment, **changes).runs[0].data
        np.testing.assert_array_equal(data.values[data.order], wanted)


@pytest.mark.skipif(not (SHARED / "cases/lab").is_dir(), reason="the cases are not beside the project")
def test_the_shared_drift():
    result = jt.analyze(SHARED / "cases/lab/drift/experiment.toml", replicates=0)
    drift = result.to_dict()["drift"]
    assert drift["p_value"] < 1e-6 and any("brightness falls" in warning for warning in result.warnings)
    assert size_in(drift["finding"]) == pytest.approx(5, abs=0.8)
