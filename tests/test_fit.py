"""The joint fit: its certificate, checked by the referee, and its answers, checked by closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import (
    BELL,
    EDGES,
    expectation,
    one_qubit,
    paper_document,
    paper_experiment,
    paper_scenario,
    random_state,
    scenario,
)

import jaxtomo as jt
from jaxtomo.core.problem import Constraint, Problem
from jaxtomo.models.simulation.scenario import true_states
from jaxtomo.solvers.constraint import towards_constraint

SOLVERS = ["newton", "rhor", "gradient"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_ridge_is_climbed_to_its_top(reference, solver):
    fit = jt.fit(*jt.prepare(paper_experiment(reference.paper_histograms(np.random.default_rng(0)))), solver=solver)
    assert fit.converged
    assert expectation(BELL, fit.states[0]) == pytest.approx(0.98940, abs=2e-5)
    assert fit.log_likelihood == pytest.approx(-35141.0250, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("tolerance", [0.01, "paper", 1e-5])
@pytest.mark.parametrize(("visibility", "shots"), [(0.9, 5000), (1, 5000), (0.99, 15), (0.999, 10**6)])
def test_the_referee_confirms_the_gaps(reference, solver, tolerance, visibility, shots):
    histograms = reference.paper_histograms(np.random.default_rng(1), visibility, shots)
    fit = jax.tree.map(np.asarray, jt.fit(*jt.prepare(paper_experiment(histograms)), tolerance, solver=solver))
    design, counts = reference.paper_design(), reference.coarse(histograms, EDGES)
    gaps = design.gaps(counts, fit.states[0], fit.transition)
    assert fit.converged
    assert (np.array(gaps) <= np.array((0.3, 0.25) if tolerance == "paper" else tolerance)).all()
    np.testing.assert_allclose(gaps, [fit.state_gap, fit.readout_gap], atol=1e-7)
    assert design.log_likelihood(counts, fit.states[0], fit.transition) == pytest.approx(fit.log_likelihood, rel=1e-12)
    assert np.linalg.eigvalsh(fit.states[0])[0] > -1e-14
    assert fit.transition.min() >= 0
    np.testing.assert_allclose([np.trace(fit.states[0]), *fit.transition.sum(1)], 1, atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_fit_that_is_cut_short_says_so(solver):
    fit = jt.fit(*jt.prepare(paper_scenario()), solver=solver, max_iterations=2)
    assert not fit.converged
    assert fit.gap > 0.01


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_qubit_has_its_closed_form(solver):
    model, _ = jt.prepare(one_qubit({"X": [1, 1], "Y": [1, 1], "Z": [1, 1]}))
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    cases = [
        ([[70, 30], [40, 60], [55, 45]], [0.4, -0.2, 0.1]),  # Inside the ball, the frequencies are met.
        ([[9, 0], [0, 9], [9, 0]], np.array([1, -1, 1]) / np.sqrt(3)),  # Outside, symmetry decides.
        ([[0, 0], [0, 0], [1, 2]], [0, 0, -1 / 3]),  # Plain RρR cycles here, and two runs have no shots.
    ]
    for counts, bloch in cases:
        fit = jt.fit(model, np.array(counts), 1e-6, solver=solver)
        assert fit.converged
        np.testing.assert_allclose([expectation(pauli, fit.states[0]) for pauli in paulis], bloch, atol=1e-5)


def test_fits_are_vmappable_and_batches_depend_on_the_key_alone():
    model, batch = jt.simulate(paper_scenario(0.1), jax.random.key(3), 200)
    np.testing.assert_array_equal(batch.sum(-1), 5000)
    np.testing.assert_array_equal(jt.simulate(paper_scenario(0.1), jax.random.key(3), 7)[1], batch[:7])
    fits = jax.jit(jax.vmap(jt.fit, in_axes=(None, 0)))(model, batch)
    assert fits.converged.all()
    np.testing.assert_allclose(fits.states[5], jt.fit(model, batch[5]).states, atol=1e-8)
    fidelities = expectation(BELL, fits.states[:, 0])
    assert fidelities.mean() == pytest.approx(0.925 + 0.0012, abs=4 * 0.0051 / np.sqrt(200))
    assert fidelities.std() == pytest.approx(0.0051, rel=0.2)


def test_restarts_reach_the_same_maximum():
    model, batch = jt.simulate(paper_scenario(), jax.random.key(0))
    once, best = jt.fit(model, batch[0]), jt.fit(model, batch[0], restarts=5)
    assert best.converged
    assert best.log_likelihood == pytest.approx(float(once.log_likelihood), abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_float32_certifies_its_own_resolution(reference, solver):
    histograms = reference.paper_histograms(np.random.default_rng(0))
    with jax.enable_x64(False):
        fit = jt.fit(*jt.prepare(paper_experiment(histograms)), solver=solver)
    assert fit.converged
    assert fit.states.dtype == np.complex64
    state, transition = np.asarray(fit.states[0], complex), np.asarray(fit.transition, float)
    state, transition = state / np.trace(state).real, transition / transition.sum(1, keepdims=True)
    resolution = 8 * np.finfo(np.float32).eps * 40_000
    assert max(reference.paper_design().gaps(reference.coarse(histograms, EDGES), state, transition)) < 1.5 * resolution
    assert expectation(BELL, state) == pytest.approx(0.98940, abs=5e-4)


def test_rhor_in_float32_does_not_stall_on_small_entries_of_the_readout(reference):
    with jax.enable_x64(False):
        for seed in range(12):
            experiment = paper_experiment(reference.paper_histograms(np.random.default_rng(seed)))
            assert jt.fit(*jt.prepare(experiment), solver="rhor").converged


def _random_unitary(rng, size):
    return np.linalg.qr(rng.normal(size=(size, size, 2)) @ [1, 1j])[0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_qutrit_states_and_the_readout_are_recovered_from_expected_counts(solver):
    rng = np.random.default_rng(0)
    states, transition = (
        [random_state(rng, 3), random_state(rng, 3)],
        rng.dirichlet(np.ones(4), 3) / 2 + np.eye(3, 4) / 2,
    )
    runs = [{"state": f"|{level}>", "shots": 1000 * (level + 1)} for level in range(3)]
    runs += [
        {"state": name, "unitary": _random_unitary(rng, 3), "shots": 700 + 100 * i}
        for i, name in enumerate("aaaaabbbb")
    ]
    truth = {"states": {"a": {"state": states[0]}, "b": {"state": states[1]}}, "readout": {"transition": transition}}
    built = jt.experiment(dimension=3, readout={"edges": [0, 1, 2]}, runs=runs, truth=truth)
    fit = jt.fit(*jt.prepare(built), 1e-5, solver=solver)
    assert fit.converged
    np.testing.assert_allclose(fit.states, states, atol=1e-5)
    np.testing.assert_allclose(fit.transition, transition, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_bright_and_dark_references_determine_the_poisson_model_but_not_a_free_one(solver):
    document = paper_document()
    document["run"] = [run for run in document["run"] if run["state"] == "bell" or "pi/2" not in run.get("pulses", "")]
    document["truth"]["readout"] = {"background": 1.5, "bright": 14, "depump": 0.04, "repump": 0.01}
    document["readout"] = {"kind": "collective"}
    with pytest.raises(jt.InputError, match=r'span 2 of the 3.*pulses = "R\(pi/2, 0\)".*noise = "poisson"'):
        jt.prepare(scenario(document))
    fit = jt.fit(*jt.prepare(scenario(document), noise="poisson"), 1e-5, solver=solver)
    assert fit.converged
    np.testing.assert_allclose(fit.readout, [1.5, 14, 0.04, 0.01], rtol=2e-3)
    assert expectation(BELL, fit.states[0]) == pytest.approx(0.9925, abs=2e-5)


def test_grouped_detectors_keep_the_order_of_qubits():
    runs = [{"state": f"|{bits}>", "shots": 1000} for bits in ("000", "001", "100", "101", "110", "111")]
    runs += [{"state": "psi", "basis": basis, "shots": 1000} for basis in ("ZZZ", "ZXY")]
    truth = {"states": {"psi": {"state": "|1+R>"}}, "readout": {"background": 1, "bright": 15}}
    built = jt.experiment(qubits=3, readout={"groups": [[0, 1], [2]]}, runs=runs, truth=truth)
    fit = jt.fit(*jt.prepare(built), 1e-5)
    assert fit.converged
    assert expectation(np.kron(np.eye(4), [[0, -1j], [1j, 0]]), fit.states[0]) == pytest.approx(1, abs=1e-3)
    weights = expectation(np.kron(np.diag([0, 1, 1, 0]), np.eye(2)), [fit.states[0], true_states(built)[0]])
    np.testing.assert_allclose(weights, 0.5, atol=1e-4)


def test_wrong_arguments_are_named():
    model, counts = jt.prepare(paper_scenario())
    for call, message in [
        (lambda: jt.fit(model, counts[:3]), r"shape \(3, 5\)"),
        (lambda: jt.fit(model, -counts), "negative"),
        (lambda: jt.fit(model, counts, -1), "tolerance"),
        (lambda: jt.fit(model, counts, solver="simplex"), "no solver"),
        (lambda: jt.simulate(paper_scenario(), 0), "jax.random.key"),
        (lambda: jt.analyze(paper_scenario()), "is a scenario"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            call()


@pytest.mark.parametrize("value", [0.9, 0.999, 1 - 1e-7])
def test_a_constrained_start_meets_its_constraint(value):
    model, counts = jt.prepare(paper_scenario())
    state = 0.99 * BELL + 0.01 * random_state(np.random.default_rng(0), 4)
    problem = Problem(model, counts, np.full(2, 0.01), Constraint(jnp.asarray(BELL[None], complex), value))
    (moved,) = towards_constraint(problem, jnp.asarray(state[None]))
    assert 1 - np.trace(BELL @ moved).real == pytest.approx(1 - value, rel=1e-5)
    assert np.linalg.eigvalsh(moved)[0] > 0
