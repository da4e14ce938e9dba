"""The samplers against closed forms, and the diagnostics against processes whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from examples import one_qubit
from scipy import signal, stats

import jaxtomo as jt
from jaxtomo.core.model import Point
from jaxtomo.estimators.estimate import estimate
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.readouts.free import FreeReadout
from jaxtomo.solvers.samplers.posterior import Posterior
from jaxtomo.uncertainty.posterior import diagnostics
from jaxtomo.uncertainty.posterior.chains import sample

QUBIT = prepare_data(one_qubit({"Z": [30, 10]})).model
TILTED = Point(np.array([[[0.7, 0.2 - 0.1j], [0.2 + 0.1j, 0.3]]]), np.zeros(0))
ODD_KET = np.array([1, 2j, -1, 0.5]) / 2.5


def two_qubits():
    runs = [{"state": "psi", "basis": "ZZ", "histogram": [[1, 1], [1, 1]]}]
    return prepare_data(jt.experiment(qubits=2, readout={"noise": "none", "kind": "individual"}, runs=runs)).model


def assert_follows(draws, law):
    """Kolmogorov's test at the 0.1 % level, on draws far enough apart to be independent."""
    assert draws.converged
    apart = int(np.ceil(3 * draws.values.size / draws.effective))
    assert stats.kstest(draws.values[:, ::apart].ravel(), law.cdf).pvalue > 1e-3
    assert abs(draws.values.mean() - law.mean()) < 4 * law.std() / np.sqrt(draws.effective)


def first_population(states):
    return states[:, 0, 0, 0].real


@pytest.mark.parametrize("sampler", ["gradient", "walk"])
@pytest.mark.parametrize("counts", [(0, 0), (30, 10), (500, 0), (7e8, 3e8)])
def test_one_basis_of_a_qubit_gives_a_beta_law(sampler, counts):
    posterior = Posterior.around(QUBIT, np.array([counts], float), TILTED)
    if counts[0] > 1e8:  # Here the frame matters: it must be the fit's.
        posterior = Posterior.around(QUBIT, posterior.counts, TILTED._replace(states=np.diag([0.7, 0.3 + 0j])[None]))
    draws = sample(posterior, first_population, sampler=sampler, samples=10_000)
    assert_follows(draws, stats.beta(counts[0] + 2, counts[1] + 2))


def test_no_data_give_the_hilbert_schmidt_law():
    posterior = Posterior.around(two_qubits(), np.zeros((1, 4)), Point(np.eye(4, dtype=complex)[None] / 4, np.zeros(0)))
    assert_follows(
        sample(posterior, lambda rho: (rho[:, 0] @ ODD_KET @ ODD_KET.conj()).real, samples=20_000), stats.beta(4, 12)
    )
    purity = sample(posterior, lambda rho: (np.abs(rho[:, 0]) ** 2).sum((1, 2)), samples=20_000)
    assert purity.values.mean() == pytest.approx(8 / 17, abs=4 * purity.values.std() / np.sqrt(purity.effective))


def test_no_data_give_the_bures_law():
    # The Bures measure of a qubit is uniform on half a 3-sphere, so z follows the semicircle law.
    draws = sample(Posterior.around(QUBIT, np.zeros((1, 2)), TILTED, "bures"), first_population, samples=20_000)
    assert_follows(draws, stats.beta(1.5, 1.5))


@pytest.mark.parametrize("sampler", ["gradient", "walk"])
def test_a_sampled_readout_matches_importance_sampling(sampler):
    runs = [("|0>", [17, 3]), ("|1>", [5, 15]), ("psi", [22, 8])]
    experiment = jt.experiment(qubits=1, readout={"edges": [0]}, runs=[{"state": s, "histogram": h} for s, h in runs])
    prepared = prepare_data(experiment)
    rng = np.random.default_rng(0)
    assert isinstance(prepared.model.readout, FreeReadout)
    posterior = Posterior.around(prepared.model, prepared.counts, TILTED._replace(readout=np.eye(2) * 0.6 + 0.2))
    draws = sample(posterior, first_population, sampler=sampler, samples=20_000)
    population, dark, bright = (rng.beta(a, b, 1_000_000) for a, b in ((2, 2), (18, 4), (6, 16)))
    weights = stats.binom.pmf(22, 30, population * dark + (1 - population) * bright)
    mean = np.average(population, weights=weights)
    sd = np.sqrt(np.average((population - mean) ** 2, weights=weights))
    assert draws.converged and draws.values.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(draws.effective))
    assert draws.values.std() == pytest.approx(sd, rel=0.025)


@pytest.mark.parametrize("sampler", ["gradient", "walk"])
def test_channels_preserve_the_trace_and_follow_the_flat_law(sampler):
    # A random channel with four Kraus operators takes |0> to a random purification in 2 × 4 dimensions.
    posterior = Posterior.around(two_qubits(), np.zeros((1, 4)), Point(np.eye(4, dtype=complex)[None] / 2, np.zeros(0)))
    draws = sample(replace(posterior, inputs=2), lambda rho: 2 * first_population(rho), sampler=sampler, samples=8000)
    assert_follows(draws, stats.beta(4, 4))
    assert np.einsum("iaja->ij", draws.mean_states.reshape(2, 2, 2, 2)) == pytest.approx(np.eye(2) / 2, abs=1e-10)


def test_a_small_budget_is_reported():
    draws = sample(Posterior.around(QUBIT, np.array([[30.0, 10]]), TILTED), first_population, chains=4, max_steps=1)
    assert draws.values.shape == (4, 32) and not draws.converged


def test_diagnostics_of_an_autoregressive_process():
    # With correlation 0.8 between neighbours, nine draws are worth one.
    noise = np.random.default_rng(1).normal(size=(32, 8292))
    values = signal.lfilter([0.6], [1, -0.8], noise)[:, 100:]
    assert diagnostics.effective_samples(values) == pytest.approx(values.size / 9, rel=0.1)
    assert diagnostics.r_hat(values) < 1.005
    errors = diagnostics.binning_analysis(values)["errors"]
    assert errors[8] == pytest.approx(3 * errors[0], rel=0.1)
    found = diagnostics.histogram(values, 40, (-3, 3))
    exact = np.diff(stats.norm.cdf(found["edges"])) / np.diff(found["edges"])
    assert 0.5 < np.mean(((found["density"] - exact) / found["error"]) ** 2) < 1.7
    assert found["outside"] == pytest.approx(0.0027, rel=0.25)
    first = np.arange(32)[:, None] < 8
    for spoilt in (values + first, values * (1 + 2 * first), values + np.linspace(0, 2, 8192)):
        assert diagnostics.r_hat(spoilt) > 1.02


@pytest.mark.parametrize(("prior", "weight"), [("hilbert-schmidt", 2), ("bures", 1.5)])
def test_the_bayesian_mean_of_one_basis(prior, weight):
    found = estimate(QUBIT, np.array([[6.0, 0]]), "bayes", prior=prior, samples=50_000)
    law = stats.beta(6 + weight, weight)
    assert found.converged and found.states[0, 0, 0].real == pytest.approx(law.mean(), abs=4 * law.std() / 100)
    assert abs(found.states[0, 0, 1]) < 0.01
