"""The options of detector tomography, and its fits when one of a batch fails."""

import numpy as np

import jaxtomo as jt
from jaxtomo.algebra.povms import projectors
from jaxtomo.solvers import povm

SEEN = {"|0>": 900, "|1>": 200, "|+>": 600, "|->": 520, "|R>": 540}


def analysed(**options):
    runs = [{"state": ket, "measure": "unknown", "histogram": [n, 1000 - n]} for ket, n in SEEN.items()]
    return jt.analyze(jt.experiment(qubits=1, runs=runs), replicates=30, **options)


def test_the_chunk_sets_the_batches_and_changes_no_replicate():
    done = []
    chunked = analysed(chunk=12, progress=lambda task, count, total: done.append(count))
    assert done == [12, 24, 30]
    np.testing.assert_allclose(chunked.arrays["statistic"], analysed().arrays["statistic"], atol=1e-9)


def test_options_without_a_meaning_are_named():
    assert analysed(solver="newton").warnings == []
    result = analysed(solver="rhor", restarts=3)
    assert result.converged
    assert [warning.split(":")[0] for warning in result.warnings] == [
        "The solver rhor is not used",
        "Restarts are not used",
    ]


def test_a_singular_data_set_stops_no_other(monkeypatch):
    probes = projectors(np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, 0.5**0.5 * 1j]]))
    counts = np.random.default_rng(0).multinomial(100, [0.6, 0.4], (5, 4)).astype(float)
    counts[3] *= 2
    expected = povm.fit_povm(probes, counts, 1e-4)
    step = povm._step

    def singular_for_one(states, counts, roots, barrier):
        if (counts.sum(-1) == 200).any():
            raise np.linalg.LinAlgError("Singular matrix")
        return step(states, counts, roots, barrier)

    monkeypatch.setattr(povm, "_step", singular_for_one)
    found = povm.fit_povm(probes, counts, 1e-4)
    others = np.arange(5) != 3
    np.testing.assert_array_equal(found.gap <= 1e-4, others)
    np.testing.assert_allclose(found.effects[others], expected.effects[others], atol=1e-12)
    assert found.iterations[3] == 1
