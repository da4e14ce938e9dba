"""Users' own models of the state and the readout, against closed forms and a general-purpose optimiser."""

import jax.numpy as jnp
import numpy as np
import pytest
from examples import BELL, EDGES, paper_scenario
from jax.scipy.special import gammaincc
from scipy.optimize import minimize
from scipy.special import pdtr, xlogy

import jaxtomo as jt
from jaxtomo.analysis.custom import custom_fit
from jaxtomo.models.designs.dense import Design
from jaxtomo.models.simulation.scenario import draw_experiment


def werner(parameters):
    noise = jnp.sin(parameters[0]) ** 2
    return (1 - noise) * BELL + noise * jnp.eye(4) / 4


def poisson(means):
    below = gammaincc(jnp.array(EDGES) + 1.0, means[:, None])
    return jnp.diff(below, prepend=0.0, append=1.0)


def flips(odds):
    return jnp.array([[1, odds[0]], [odds[1], 1]]) / (1 + odds[:, None])


def qubit():
    runs = [("|0>", [950, 50]), ("|1>", [100, 900]), ("psi", [600, 400])]
    return jt.experiment(qubits=1, observables={"z": "Z"}, runs=[{"state": s, "histogram": h} for s, h in runs])


def test_a_state_and_a_readout_reach_the_maximum():
    experiment = draw_experiment(paper_scenario(0.05))
    found = custom_fit(experiment, state=(werner, [0.5]), readout=(poisson, [3, 18, 35]), replicates=200)
    design, counts = Design.of(experiment), np.array(jt.prepare(experiment)[1])

    def loss(x):
        populations = design.known.copy()
        populations[4:] = np.einsum("pkab,ba->pk", design.effects, (1 - x[0]) * BELL + x[0] * np.eye(4) / 4).real
        return -xlogy(counts, populations @ np.diff(pdtr(EDGES, x[1:, None]), prepend=0, append=1)).sum()

    best = minimize(loss, [0.05, 2, 20, 40], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-7})
    assert found.converged and not found.failed and found.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(found.parameters["readout"], best.x[1:], rtol=1e-3)
    fidelity = found.observables[0]
    assert fidelity["estimate"] == pytest.approx(1 - 0.75 * best.x[0], abs=1e-4)
    assert fidelity["interval"][0] < fidelity["estimate"] < fidelity["interval"][1] < fidelity["interval"][0] + 0.03


def test_a_readout_alone_has_binomial_errors():
    found = custom_fit(qubit(), readout=(flips, [0.2, 0.2]), replicates=1000)
    np.testing.assert_allclose(found.parameters["readout"], [50 / 950, 100 / 900], rtol=1e-3)
    odds = found.replicates["readout"]
    np.testing.assert_allclose((odds / (1 + odds)).std(0), np.sqrt([0.05 * 0.95e-3, 0.1 * 0.9e-3]), rtol=0.1)
    assert found.observables[0]["estimate"] == pytest.approx(2 * 0.5 / 0.85 - 1, abs=1e-4)


def test_a_parameter_that_is_not_seen_is_reported():
    def pure(angles):
        ket = jnp.array([jnp.cos(angles[0]), jnp.sin(angles[0]) * jnp.exp(1j * angles[1])])
        return jnp.outer(ket, ket.conj())

    found = custom_fit(qubit(), state=(pure, [0.3, 0.1]), replicates=100)  # with a free readout
    np.testing.assert_allclose(found.transition, [[0.95, 0.05], [0.1, 0.9]], atol=1e-4)
    assert np.cos(found.parameters["state"][0]) ** 2 == pytest.approx(0.5 / 0.85, abs=1e-4)
    assert np.isnan(found.intervals["state"]).tolist() == [[False, False], [True, True]]
    assert found.observables[0]["identifiable"] and "state parameters [1]" in found.warnings[0]


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({}, "no model"),
        ({"state": werner}, "first guess"),
        ({"state": (werner, [0.1])}, "gives shape"),
        ({"state": (lambda x: x[0] * jnp.eye(2), [1.0])}, "not a density matrix"),
        ({"state": (lambda x: np.diag(np.array(x)), [0.5, 0.5])}, "jax.numpy"),
        ({"readout": (lambda x: jnp.diag(x), [0.5, 0.5])}, "sum to one"),
    ],
)
def test_bad_models_are_refused(models, message):
    with pytest.raises(jt.InputError, match=message):
        custom_fit(qubit(), **models)


def test_a_misfit_is_told_at_the_level_of_analyze():
    # The runs differ by 2.24 standard deviations, so p is near 0.025.
    runs = [{"state": "psi", "basis": "Z", "histogram": [n, 1000 - n]} for n in (475, 525)]
    experiment = jt.experiment(qubits=1, readout={"noise": "none"}, runs=runs)
    found = custom_fit(experiment, state=(lambda x: jnp.diag(jnp.append(jnp.cos(x), jnp.sin(x)) ** 2), [0.7]))
    assert 0.01 < found.p_value < 0.05
    assert any("does not fit the data" in warning for warning in found.warnings)
