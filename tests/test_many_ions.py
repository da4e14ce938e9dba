"""Fits and analyses of spin blocks, and the readouts that go with them."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import nbinom, poisson

import jaxtomo as jt
from jaxtomo import io
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.readouts.photons import bin_weights
from jaxtomo.models.readouts.poisson import PoissonReadout
from jaxtomo.models.simulation.photon_shots import binned_transition
from jaxtomo.models.simulation.scenario import draw_experiment
from jaxtomo.report.rendering import page
from jaxtomo.uncertainty.free_readout import free_gain


def drawn(ions, noise, readout, observables, state="ghz(phase=0.7)"):
    references = [{"state": name, "shots": 20_000} for name in ("lit", "unlit")]
    probes = [{"state": "cat", "shots": 2000} | probe for probe in ({}, {"scan": {"pulses": "R(pi/2, phi)"}})]
    document = {
        "qubits": ions,
        "readout": {"kind": "collective", "noise": noise},
        "known": {"lit": "bright", "unlit": "dark"},
        "observables": {text: text for text in observables},
        "run": references + probes,
        "truth": {"states": {"cat": {"state": state, "depolarising": 0.02}}, "readout": readout},
    }
    return draw_experiment(io.from_document(document, Path(), "scenario"))


def test_blocks_and_dense_matrices_give_one_analysis():
    experiment = drawn(3, "none", {}, ["ghz(phase=free)", "purity"])
    blocks, dense = (
        jt.analyze(experiment, representation=representation, replicates=0).to_dict()
        for representation in ("blocks", "dense")
    )
    assert (blocks["representation"], dense["representation"]) == ("blocks", "dense")
    assert blocks["log_likelihood"] == pytest.approx(dense["log_likelihood"], abs=0.01)
    assert (blocks["span"]["rank"], blocks["span"]["of"]) == (dense["span"]["rank"], 64)
    for key in ("estimate", "interval", "phase"):
        assert blocks["observables"][0][key] == pytest.approx(dense["observables"][0][key], abs=1e-4)
    assert blocks["observables"][1]["estimate"] is None


def test_seven_ions_with_a_convolution_readout_from_bright_and_dark():
    experiment = drawn(7, "convolution", {"background": 1, "bright": 15}, ["ghz(phase=free)"])
    result = jt.analyze(experiment, replicates=19, calibration_replicates=19)
    document = result.to_dict()
    (entry,), blocks = document["observables"], document["blocks"]["cat"]
    truth = 0.5 * (0.99**7 + 0.01**7 + 0.98**7)
    assert result.converged and document["states"] == {} and document["fit"]["solver"] == "gradient"
    assert entry["method"] == "calibrated" and entry["phase"] == pytest.approx(0.7, abs=0.05)
    (low, high), width = entry["interval"], np.ptp(entry["interval"])
    assert width < 0.06 and low - width / 2 < truth < high + width / 2
    assert [block["j"] for block in blocks] == [3.5, 2.5, 1.5, 0.5]
    assert sum(block["multiplicity"] * len(block["real"]) for block in blocks) == 2**7
    assert sum(block["weight"] for block in blocks) == pytest.approx(1)
    assert document["readout"]["parameters"]["bright"] == pytest.approx([15], abs=0.1)
    assert document["model_check"]["free"]["replicates"] == 19
    assert "Spin blocks" in page(document, result.arrays)


def test_the_convolution_readout_is_a_convolution_of_any_shape():
    prepared = prepare_data(drawn(7, "convolution", {"background": 1, "bright": 15}, []))
    readout, (edges,) = prepared.model.readout, prepared.edges
    dark, light = poisson.pmf(readout.knots[0], 1.5), nbinom.pmf(readout.knots[1], 40, 0.75)
    dark, light = dark / dark.sum(), light / light.sum()
    found, histogram = jax.jit(readout.transition)(np.concatenate([dark, light])), dark
    for row in found:
        below = [histogram[: int(edge) + 1].sum() for edge in edges]
        assert row == pytest.approx(np.diff([0, *below, 1]), abs=1e-10)
        histogram = np.convolve(histogram, light)


@pytest.mark.parametrize("rates", [(2, 20, 0, 0), (0.5, 90, 0.3, 0.05)])
def test_the_poisson_readout_of_many_ions(rates):
    edges = tuple(np.linspace(0, 3000, 60).round())
    readout = PoissonReadout((bin_weights(edges, 3000),), np.zeros(4), (30,))
    found = jax.jit(type(readout).transition)(readout, np.array(rates, float))
    assert np.abs(found - binned_transition((30,), (edges,), *rates)).max() < 1e-9


def test_a_free_matrix_gains_what_the_frequencies_do():
    counts, fitted = np.array([[[30.0, 70], [55, 45]]]), np.full((1, 2, 2), 0.5)
    assert free_gain(counts, np.eye(2)[None], fitted) == pytest.approx((counts * np.log(counts / 50)).sum())


def test_a_study_over_sizes_changes_to_blocks_and_says_so():
    scenario = {
        "qubits": 2,
        "readout": {"kind": "collective", "noise": "none"},
        "observables": {"fidelity": "ghz"},
        "run": [{"state": "cat", "shots": 5000} | probe for probe in ({}, {"scan": {"pulses": "R(pi/2, phi)"}})],
        "truth": {"states": {"cat": {"state": "ghz", "white_noise": 0.2}}},
    }
    file = {"scenario": scenario, "experiments": 8, "replicates": 0, "methods": [], "sweep": {"qubits": [2, 6]}}
    result = jt.study(file)
    assert [row["representation"] for row in result.rows] == ["dense", "blocks"]
    assert "held as dense matrices or spin blocks" in repr(result)
    for row in result.rows:
        assert row["truth"] == pytest.approx(0.8 + 0.2 / 2 ** row["qubits"])
        assert row["failed"] == 0 and abs(row["bias"]) < 0.01  # the mean of 8 estimates scatters by about 0.002


def test_a_scan_that_aliases_says_that_its_bounds_are_no_interval():
    dark, bright = np.eye(8, dtype=int)[[0, -1]]
    runs = [
        {"histogram": 500 * (dark + bright)},
        {"pulses": "R(pi/2, 0)", "histogram": [16, 0, 328, 0, 547, 0, 109, 0]},
    ]
    experiment = jt.experiment(
        qubits=7,
        readout={"noise": "none"},
        observables={"fidelity": "ghz(phase=free)"},
        runs=[{"state": "cat"} | run for run in runs],
    )
    result = jt.analyze(experiment, replicates=0)
    assert result.to_dict()["observables"][0]["interval"] is None
    assert "hold no statistical error" in result.warnings[-1]
