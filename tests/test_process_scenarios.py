"""A channel as the truth of ``simulate`` and ``study``, through the public names."""

import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo.io import write_experiment
from jaxtomo.models.process import draw_process

RUNS = [{"prepare": "minimal", "basis": "all", "shots": 1000}]


def test_a_simulated_lossy_process_is_written_and_read_back(tmp_path):
    runs = [*RUNS, {"prepare": "0.6|0> + 0.8|1>", "shots": 1000}, {"prepare": np.eye(2) / 2, "shots": 1000}]
    drawn = draw_process(jt.experiment(qubits=1, runs=runs, truth={"process": {"gate": "s", "loss": 0.3}}))
    loaded = jt.load(write_experiment(drawn, tmp_path))
    (model, counts), (first, original) = jt.prepare(loaded), jt.prepare(drawn)
    np.testing.assert_array_equal(counts, original)
    np.testing.assert_allclose(model.measurement.effects, first.measurement.effects, atol=1e-14)
    assert counts[:, -1].mean() == pytest.approx(300, abs=20)
    with pytest.raises(jt.InputError, match="Use `jaxtomo process`"):
        jt.analyze(loaded)


def test_a_study_sweeps_the_noise_of_a_gate():
    scenario = {"qubits": 1, "process": {"target": "h"}, "run": RUNS, "truth": {"process": {}}}
    sweep = {"truth.process.depolarising": [0.2, 0.4]}
    study = {"scenario": scenario, "experiments": 64, "replicates": 0, "methods": ["linear"], "sweep": sweep}
    rows = jt.study(study | {"estimators": ["ml", "linear"]}).rows
    assert sorted({row["truth"] for row in rows}) == pytest.approx([0.7, 0.85])
    assert all(abs(row["bias"]) < 4 * row["bias_se"] for row in rows)
