"""Weak references: the fit finds the highest maximum, and an interval spans every peak."""

from pathlib import Path

import jax
import numpy as np
import pytest
from examples import BELL, paper_document, scenario
from scipy.optimize import minimize

import jaxtomo as jt
from jaxtomo.analysis.diagnostics import engine_warnings
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.readouts.rivals import relabelled, table_separation
from jaxtomo.models.simulation.scenario import prepare_scenario
from jaxtomo.uncertainty import hull
from jaxtomo.uncertainty.bootstrap import Stream, identities
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.kernels import points

CASES = Path(__file__).parent / "fixtures" / "answers"
WEAK = "The references do not separate the outcomes"


def fidelity_of(name, **options):
    document = jt.analyze(CASES / f"{name}.toml", **options).to_dict()
    assert document["converged"] and document["fit"]["searched"]
    assert any(warning.startswith(WEAK) for warning in document["warnings"])
    return document, document["observables"][0]


def weak_document(means, reference_shots):
    document = paper_document()
    document["readout"] = {"kind": "collective", "bins": 5}
    document["truth"]["readout"] = {"poisson": means}
    for run in document["run"][:4]:
        run["shots"] = reference_shots
    return document


def drawn_and_fitted(prepared, count):
    """The engine, the counts, their fits, and by how much each fit is above the truth."""
    engine, rows = Engine.of(prepared.model, prepared.counts), np.zeros(count, int)
    truth = prepared.counts / prepared.counts.sum(1, keepdims=True)
    names = identities(Stream.EXPERIMENT, np.arange(count), rows)
    counts = engine.draw(names, prepared.counts[None][rows], truth[None][rows])
    fits = engine.fit(counts, polish=True)
    return engine, counts, fits, (counts * np.log(fits["probabilities"] / truth)).sum((1, 2))


@pytest.mark.parametrize(
    ("name", "likelihood", "estimate", "truth"),
    [("lower-maximum", -30011.57, 0.797, 0.9625), ("few-references", -1983.01, 0.987, 0.925)],
)
def test_the_highest_maximum_is_reported(name, likelihood, estimate, truth):
    document, fidelity = fidelity_of(name, replicates=0)
    assert document["log_likelihood"] == pytest.approx(likelihood, abs=0.01)
    assert fidelity["estimate"] == pytest.approx(estimate, abs=1e-3)
    assert fidelity["interval"][0] < truth < fidelity["interval"][1]
    assert not any("drift" in warning for warning in document["warnings"])


def test_no_start_of_an_independent_optimiser_ends_higher():
    prepared = prepare_data(jt.load(CASES / "few-references.toml"))
    design, counts, rng = prepared.design, prepared.counts, np.random.default_rng(0)

    def loss(vector):
        factor = (vector[:16] + 1j * vector[16:32]).reshape(4, 4)
        state = factor @ factor.conj().T / (vector[:32] @ vector[:32])
        transition = vector[32:].reshape(3, 5) ** 2
        populations = np.vstack([design.known[:4], np.einsum("pkab,ba->pk", design.effects, state).real])
        return -(counts * np.log(populations @ (transition / transition.sum(1, keepdims=True)))).sum()

    heights = [-minimize(loss, rng.normal(size=47), method="L-BFGS-B").fun for _ in range(12)]
    assert np.ptp(heights) > 10
    assert max(heights) - 1e-3 < fidelity_of("few-references", replicates=0)[0]["log_likelihood"] < max(heights) + 0.05


def test_the_profile_interval_holds_a_far_peak():
    low, high = fidelity_of("far-peak", replicates=0)[1]["interval"]
    assert low == 0 and high > 0.9925


def test_the_calibrated_interval_is_the_hull_of_two_peaks():
    _, fidelity = fidelity_of("two-peaks", replicates=99, calibration_replicates=99)
    assert fidelity["method"] == "calibrated"
    assert fidelity["interval"][0] < 0.001 and fidelity["interval"][1] > 0.9925


def test_the_pure_functions_search_too():
    model, counts = jt.prepare(CASES / "lower-maximum.toml")
    assert jt.fit(model, counts).log_likelihood == pytest.approx(-30011.57, abs=0.01)
    ends = jt.profile_interval(*jt.prepare(CASES / "far-peak.toml"), BELL)
    assert ends.converged and ends.lower < 0.01 and ends.upper > 0.9925


@pytest.mark.parametrize(("means", "shots"), [([1, 3, 5], 10), ([4, 5, 6], 50)])
def test_neither_an_experiment_nor_its_replicate_stays_below_its_truth(means, shots):
    engine, counts, fits, excess = drawn_and_fitted(prepare_scenario(scenario(weak_document(means, shots))), 128)
    assert fits["converged"].all() and excess.min() > 0
    # A replicate that starts from a mirrored parent must find its way back.
    mirrored = points(fits)._replace(readout=fits["readout"][:, ::-1])
    assert (engine.fit(counts, mirrored)["statistic"] > fits["statistic"] - 1).all()
    assert (engine._fit(jt.Newton(), counts, None, False, True, local=True)["statistic"] < fits["statistic"] - 1).any()


def test_a_product_readout_is_searched_an_ion_at_a_time():
    runs = [{"state": ket, "shots": 6} for ket in ("|00>", "|11>")]
    runs += [{"state": "psi", "basis": basis, "shots": 5000} for basis in ("ZZ", "XY", "ZY")]
    truth = {"states": {"psi": {"state": "|1R>"}}, "readout": {"background": 3, "bright": 2}}
    readout = {"kind": "individual", "noise": "product", "edges": [[3], [3]]}
    prepared = prepare_scenario(jt.experiment(qubits=2, readout=readout, runs=runs, truth=truth))
    engine, _, fits, excess = drawn_and_fitted(prepared, 128)
    assert engine.searches and fits["converged"].all() and excess.min() > -0.01


def test_few_references_leave_the_poisson_model_room():
    """Three dark shots with no photon must not rule out a background of two."""
    rng = np.random.default_rng(0)
    runs = [{"state": "|0>", "data": [0, 0, 0]}, {"state": "|1>", "data": [19, 22, 20]}]
    runs.append({"state": "psi", "data": rng.poisson(rng.choice([2, 20], 5000))})
    model, counts = jt.prepare(jt.experiment(qubits=1, readout={"noise": "poisson"}, runs=runs))
    fit = jt.fit(model, counts)
    assert fit.converged and fit.readout[:2] == pytest.approx([2, 18], abs=0.3)


def test_enough_references_need_no_search_and_the_advice_gives_enough():
    def engine_of(document):
        prepared = prepare_scenario(scenario(document))
        return Engine.of(prepared.model, prepared.counts), prepared.counts

    assert not engine_of(paper_document(shots=200))[0].searches
    weak, counts = engine_of(weak_document([1, 3, 5], 200))
    (warning,) = engine_warnings(weak, counts)
    factor = int(warning.split("at least ")[1].split()[0])
    assert weak.searches and not engine_of(weak_document([1, 3, 5], 200 * factor))[0].searches


def test_the_separation_of_two_outcomes_is_pearsons_statistic():
    from scipy.stats import chi2_contingency

    table = np.array([[60.0, 30, 10], [20, 50, 130]])
    with_a_probe = np.vstack([table, [7, 7, 7]])
    found = table_separation(np.array([[1.0, 0, 0], [0, 1, 0]]), with_a_probe, 2)
    assert found**2 == pytest.approx(chi2_contingency(table).statistic - 2)


def test_many_outcomes_are_mirrored_and_their_closest_rows_swapped():
    transition = np.eye(6)
    transition[4] = 0.9 * transition[1] + 0.1 * transition[4]
    rivals = np.asarray(jax.jit(relabelled)(transition))
    np.testing.assert_array_equal(rivals[0], transition[::-1])
    np.testing.assert_array_equal(rivals[1], transition[[0, 4, 2, 3, 1, 5]])


def test_the_hull_ends_at_the_outermost_accepted_value():
    def test(rows, values):
        ratios = np.minimum((values - 0.2) ** 2, (values - 0.8) ** 2) / 0.05**2
        return 1.0 * (ratios < 4), ratios

    ends, _ = hull.outermost(test, np.array([0.2, 0.2]), np.array([0.0, 1.0]))
    assert 0.098 < ends[0] <= 0.1 and 0.9 <= ends[1] < 0.91


def test_a_study_warns_of_weak_references():
    result = jt.study({"scenario": weak_document([4, 5, 6], 50), "experiments": 8, "methods": [], "replicates": 0})
    assert any(warning.startswith(WEAK) for warning in result.warnings)
