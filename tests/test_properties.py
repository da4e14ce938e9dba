"""What must hold for any experiment, on seeded random ones. They have one shape, so JAX compiles once."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from examples import expectation, paper_scenario, random_state
from scipy.linalg import null_space

import jaxtomo as jt
from jaxtomo.models.simulation.scenario import draw_experiment

SEEDS = range(12)
KETS = ["00", "01", "10", "11"]
SWAP = np.eye(4)[[0, 2, 1, 3]]


def rotation(theta, phi):
    off = -1j * np.sin(theta / 2) * np.exp(1j * phi)
    return np.array([[np.cos(theta / 2), -off.conjugate()], [off, np.cos(theta / 2)]])


@cache
def drawn(seed):
    """Two qubits with a detector each and correlated readout errors. From a few shots to many, and pure to mixed.

    Each run is its state, the angles (qubit, θ or φ) of its pulses, and its histogram (2, 2).
    """
    rng = np.random.default_rng(seed)
    state, angles = random_state(rng, 4, 1 + seed % 4), rng.uniform(0.3, 2.8, (3, 2, 2))
    errors = rng.choice([0, 0.02, 0.2])
    transition = (1 - errors) * np.eye(4) + errors * rng.dirichlet(np.ones(4), 4)
    effects = np.array(
        [[np.outer(row.conj(), row) for row in np.kron(*(rotation(*a) for a in pair))] for pair in angles]
    )
    chances = np.vstack([np.eye(4), expectation(state, effects)]) @ transition
    counts = rng.multinomial((10 ** rng.uniform(1.3, 5, 7)).astype(int), chances / chances.sum(1, keepdims=True))
    runs = list(zip([*KETS, *["psi"] * 3], [*[None] * 4, *angles], counts.reshape(7, 2, 2), strict=True))
    observables = {"seen": np.tensordot(rng.normal(size=(3, 4)), effects, 2), "unseen": random_state(rng, 4, 1)}
    return runs, observables, effects


def analysed(runs, observables):
    def keys(state, angles, histogram):
        pulses = " ".join(f"R({theta}, {phi})@{q}" for q, (theta, phi) in enumerate([] if angles is None else angles))
        return {"state": state if state == "psi" else f"|{state}>", "pulses": pulses, "histogram": histogram}

    readout = {"kind": "individual", "edges": [[0], [0]]}
    experiment = jt.experiment(qubits=2, readout=readout, observables=observables, runs=[keys(*run) for run in runs])
    result = jt.analyze(experiment, replicates=0)
    assert result.converged
    return result


@cache
def plain(seed):
    return analysed(*drawn(seed)[:2])


def assert_same_figures(first, second):
    assert second.document["span"] == first.document["span"]
    assert second.document["log_likelihood"] == pytest.approx(first.document["log_likelihood"], abs=1e-3)
    for one, other in zip(first.document["observables"], second.document["observables"], strict=True):
        assert (other["identifiable"], other["method"]) == (one["identifiable"], one["method"])
        np.testing.assert_allclose(other["bounds"], one["bounds"], atol=1e-4)
        np.testing.assert_allclose(other["interval"], one["interval"], atol=0.01 * np.ptp(one["interval"]))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_is_physical_and_has_the_likelihood_that_it_reports(seed):
    (runs, _, effects), result = drawn(seed), plain(seed)
    state, transition = result.states["psi"], np.array(result.document["readout"]["transition"])
    np.testing.assert_allclose(state, state.conj().T, atol=1e-12)
    assert np.trace(state).real == pytest.approx(1, abs=1e-9) and np.linalg.eigvalsh(state).min() > -1e-12
    assert transition.min() >= 0 and transition.sum(1) == pytest.approx(np.ones(4), abs=1e-9)
    counts, chances = np.array([run[2].ravel() for run in runs]), np.vstack([np.eye(4), expectation(state, effects)])
    seen = counts > 0
    assert counts[seen] @ np.log((chances @ transition)[seen]) == pytest.approx(result.document["log_likelihood"])


@pytest.mark.parametrize("seed", SEEDS)
def test_reordering_the_runs_changes_nothing(seed):
    runs, observables, _ = drawn(seed)
    shuffled = analysed([runs[index] for index in np.random.default_rng(seed).permutation(len(runs))], observables)
    assert_same_figures(plain(seed), shuffled)
    np.testing.assert_allclose(
        *(analysis.document["readout"]["transition"] for analysis in (plain(seed), shuffled)), atol=1e-4
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_reordering_the_runs_leaves_learnt_bins_and_their_training_shots(seed):
    experiment = draw_experiment(paper_scenario(), seed)
    order = np.random.default_rng(seed).permutation(len(experiment.runs))
    shuffled = replace(experiment, runs=tuple(experiment.runs[index] for index in order))
    np.testing.assert_array_equal(jt.prepare(shuffled)[1], jt.prepare(experiment)[1][order])


@pytest.mark.parametrize("noise", ["free", "product"])
@pytest.mark.parametrize("seed", SEEDS)
def test_relabelling_the_qubits_leaves_learnt_bins_and_their_training_shots(seed, noise):
    rng = np.random.default_rng(seed)
    shots = {ket: rng.poisson([1 + 7 * int(ket[0]), 2 + 9 * int(ket[1])], (1000, 2)) for ket in KETS}

    def counts(order):
        runs = [{"state": f"|{ket[::order]}>", "data": photons[:, ::order]} for ket, photons in shots.items()]
        runs.append({"state": "psi", "data": shots["01"][:, ::order]})
        built = jt.experiment(qubits=2, readout={"kind": "individual", "noise": noise}, runs=runs)
        return jt.prepare(built)[1].reshape(-1, 2, 2)

    np.testing.assert_array_equal(counts(-1).swapaxes(1, 2), counts(1))


@pytest.mark.parametrize("seed", SEEDS)
def test_relabelling_the_qubits_changes_nothing(seed):
    runs, observables, _ = drawn(seed)
    runs = [
        (name, angles[::-1], histogram.T) if name == "psi" else (name[::-1], None, histogram.T)
        for name, angles, histogram in runs
    ]
    swapped = analysed(runs, {name: SWAP @ operator @ SWAP for name, operator in observables.items()})
    assert_same_figures(plain(seed), swapped)
    first, second = (np.array(analysis.document["readout"]["transition"]) for analysis in (plain(seed), swapped))
    np.testing.assert_allclose(SWAP @ second @ SWAP, first, atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_bounds_hold_the_estimate_and_every_state_that_fits_as_well(seed):
    (_, observables, effects), result = drawn(seed), plain(seed)
    state, hidden = result.states["psi"], null_space(effects.reshape(-1, 16).conj())
    steps = (np.random.default_rng(seed).normal(size=(50, hidden.shape[1], 2)) @ [1, 1j] @ hidden.T).reshape(-1, 4, 4)
    others = state + np.geomspace(1e-6, 0.3, 30)[:, None, None, None] * (steps + steps.conj().swapaxes(1, 2))
    others = others[np.linalg.eigvalsh(others)[..., 0] >= 0]
    assert [entry["identifiable"] for entry in result.document["observables"]] == [True, False]
    for entry, operator in zip(result.document["observables"], observables.values(), strict=True):
        (low, high), values = entry["bounds"], expectation(operator, np.array([state, *others]))
        assert entry["estimate"] == pytest.approx(values[0], abs=1e-9)
        assert entry["interval"][0] <= low <= entry["estimate"] <= high <= entry["interval"][1]
        assert low - 1e-6 <= values.min() and values.max() <= high + 1e-6
