"""The product readout, against the full transition matrix of the photon model."""

import jax
import numpy as np
import pytest
from examples import random_state

import jaxtomo as jt
from jaxtomo.io import from_document
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.readouts import sparse
from jaxtomo.models.readouts.product import ProductReadout, contexts
from jaxtomo.models.simulation.photon_shots import binned_transition
from jaxtomo.models.simulation.scenario import draw_experiment
from jaxtomo.report.rendering import page
from jaxtomo.uncertainty import linear


@pytest.mark.parametrize("crosstalk", [False, True])
@pytest.mark.parametrize("ions", [1, 2, 5])
def test_applying_factor_by_factor_is_multiplying_by_the_whole_matrix(ions, crosstalk):
    rng = np.random.default_rng(0)
    factors, populations = rng.dirichlet(np.ones(3), (ions, 8 if crosstalk else 2)), rng.random((4, 2**ions))
    whole = []
    for outcome in range(2**ions):
        bits, row = f"0{outcome:0{ions}b}0", np.ones(1)
        for ion in range(ions):
            row = np.kron(row, factors[ion, int(bits[ion : ion + 3] if crosstalk else bits[ion + 1], 2)])
        whole.append(row)
    readout = ProductReadout(None, contexts(ions, crosstalk))
    np.testing.assert_allclose(jax.jit(readout.apply)(factors, populations), populations @ whole, atol=1e-14)
    np.testing.assert_allclose(readout.transition(factors), whole, atol=1e-14)


def scenario(ions, references, spill, **readout):
    runs = [{"state": f"|{bits}>", "shots": 2000} for bits in references]
    runs += [{"state": "psi", "basis": letter * ions, "shots": 2000} for letter in "ZX"]
    light = {"background": 1, "bright": [9, 12, 10, 8][:ions], "crosstalk": spill}
    truth = {"states": {"psi": {"state": "w", "white_noise": 0.1}}, "readout": light}
    return jt.experiment(
        qubits=ions, readout={"kind": "individual", "noise": "product"} | readout, runs=runs, truth=truth
    )


def test_crosstalk_is_recovered_from_eight_references():
    references = [(f"{bits:03b}" * 2)[:4] for bits in range(8)]
    fit = jt.fit(*jt.prepare(scenario(4, references, 0.1, crosstalk=True, edges=[[4]] * 4)), 1e-4)
    assert fit.converged
    expected = binned_transition((1,) * 4, ((4,),) * 4, 1, [9, 12, 10, 8], crosstalk=0.1)
    np.testing.assert_allclose(fit.transition, expected, atol=1e-5)
    with pytest.raises(jt.InputError, match=r"ion 0.*\|0010>"):
        jt.prepare(scenario(4, ["0000", "1111"], 0.1, crosstalk=True))


@pytest.mark.parametrize("solver", ["newton", "rhor"])
def test_two_references_are_enough_without_crosstalk(solver):
    fit = jt.fit(*jt.prepare(scenario(2, ["00", "11"], 0, edges=[[4]] * 2)), 1e-4, solver=solver)
    assert fit.converged
    np.testing.assert_allclose(fit.transition, binned_transition((1, 1), ((4,),) * 2, 1, [9, 12]), atol=1e-5)


def test_each_ion_is_binned_between_its_own_peaks():
    _, counts = jt.prepare(draw_experiment(scenario(4, ["0000", "1111"], 0)))
    assert counts.shape == (4, 16)
    assert min(counts[0, 0], counts[1, -1]) > 0.8 * 1800


def cat_scenario(state, shots, reference_shots, **readout):
    runs = [{"state": f"|{bits:03b}>", "shots": reference_shots} for bits in range(0, 8, 1 if readout else 7)]
    runs += [{"state": "cat", "shots": shots}, {"state": "cat", "scan": {"pulses": "R(pi/2, phi)"}, "shots": shots}]
    light = {"background": 1, "bright": [5, 7, 6], "crosstalk": 0.1 if readout else 0}
    return {
        "qubits": 3,
        "readout": {"kind": "individual", "noise": "product", "bins": 3} | readout,
        "observables": {"f": "ghz(phase=free)"},
        "run": runs,
        "truth": {"states": {"cat": state}, "readout": light},
    }


@pytest.mark.parametrize("readout", [{}, {"crosstalk": True}])
def test_linear_weights_give_the_observable_for_any_state_and_a_nearby_readout(readout):
    built = from_document(cat_scenario({"state": "ghz"}, 100, 100, **readout), ".", "cat")
    (model, counts), rng = jt.prepare(built), np.random.default_rng(0)
    best, operator = (
        model.start(counts)._replace(states=random_state(rng, 8)[None]),
        built.truth.states["cat"].density()[None],
    )
    weights = linear.through_readout(model, best, linear.coefficients(model, np.asarray(counts.sum(1)), operator))
    other = random_state(rng, 8)[None]
    total = (weights * model.probabilities(best._replace(states=other))).sum()
    np.testing.assert_allclose(total, np.vdot(operator, other).real, atol=1e-9)
    moved = best._replace(
        readout=best.readout + 1e-4 * (rng.dirichlet(np.ones(3), best.readout.shape[:2]) - best.readout)
    )
    change = weights * (model.probabilities(moved) - model.probabilities(best))
    assert abs(change.sum()) < 1e-2 * abs(change[np.asarray(model.measurement.probes) > 0].sum())


@pytest.mark.parametrize("noise", [{"white_noise": 0.1}, {"dephasing": 0.5}])
def test_the_linear_interval_covers_with_noisy_references_and_without_coherence(noise):
    # The references have so few shots that they give most of the error bar.
    file = {"scenario": cat_scenario({"state": "ghz"} | noise, 3000, 600), "methods": ["linear"], "replicates": 0}
    (row,) = jt.study(file | {"experiments": 300}).rows
    assert row["failed"] == 0
    assert 0.91 < row["coverage"] < 0.99


@pytest.mark.parametrize(("ions", "crosstalk"), [(2, False), (4, False), (3, True)])
def test_sparse_outcomes_have_the_probabilities_and_the_counts_of_the_whole_table(monkeypatch, ions, crosstalk):
    references = sorted({(f"{bits:03b}" * 2)[:ions] for bits in range(8)})
    drawn = draw_experiment(scenario(ions, references, 0.1, crosstalk=crosstalk, edges=[[0, 3, 7, 20]] * ions))
    monkeypatch.setattr(sparse, "MAX_BINS", 1)
    held, whole, rng = prepare_data(drawn, sparse=True), prepare_data(drawn), np.random.default_rng(0)
    readout = held.model.readout
    factors = rng.dirichlet(np.ones(5), (ions, 8 if crosstalk else 2))
    populations = rng.dirichlet(np.ones(2**ions), len(whole.counts))
    listed, table = jax.jit(readout.apply)(factors, populations), populations @ whole.model.readout.transition(factors)
    assert held.counts.shape[1] <= 5**ions
    np.testing.assert_array_equal(held.counts[held.counts > 0], whole.counts[whole.counts > 0])
    np.testing.assert_allclose(listed[held.counts > 0], table[whole.counts > 0], atol=1e-14)
    np.testing.assert_allclose(listed.sum(1), 1)
    np.testing.assert_allclose(readout.start(held.counts), whole.model.readout.start(whole.counts))


def test_sparse_outcomes_give_the_analysis_of_the_whole_table(monkeypatch):
    document = cat_scenario({"state": "ghz", "white_noise": 0.1}, 1000, 3000)
    drawn = draw_experiment(from_document(document, ".", "cat"))
    whole = jt.analyze(drawn, replicates=0).to_dict()
    monkeypatch.setattr(sparse, "MAX_BINS", 1)
    result = jt.analyze(drawn)
    held = result.to_dict()
    assert result.converged and held["model_check"] is None and "Readout" in page(held, result.arrays)
    assert held["log_likelihood"] == pytest.approx(whole["log_likelihood"], abs=0.01)
    for key in ("estimate", "linear_estimate", "interval"):
        assert held["observables"][0][key] == pytest.approx(whole["observables"][0][key], abs=1e-3)
    with pytest.raises(jt.InputError, match="fewer bins"):
        jt.analyze(drawn, estimator="linear")
