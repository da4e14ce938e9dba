"""Simulation batched over scenario parameters, in each representation, against closed forms."""

import jax
import numpy as np
import pytest
from scipy.stats import poisson

import jaxtomo as jt


def scenario(ions, kind, truth=None, **readout):
    return jt.experiment(
        qubits=ions,
        readout={"kind": kind, "noise": "none"} | readout,
        runs=[{"state": "cat", "shots": 10_000}],
        truth={"states": {"cat": {"state": "ghz"}}} | (truth or {}),
    )


@pytest.mark.parametrize(("ions", "kind"), [(2, "collective"), (12, "collective"), (6, "individual")])
def test_each_axis_of_a_sweep_is_one_parameter(ions, kind):
    damping, shots = np.array([0, 0.02, 0.1]), np.array([1000, 40_000])
    sweep = {"truth.states.cat.damping": damping, "shots": shots}
    model, counts = jt.simulate(scenario(ions, kind), jax.random.key(0), 50, sweep=sweep)
    assert counts.shape == (3, 2, 50, *model.shape)
    assert (counts.sum(-1) == shots[:, None, None]).all()
    errors = counts[..., 0, -1].mean(-1) / shots - 0.5 * (1 - damping[:, None]) ** ions
    assert (np.abs(errors) < 4 * 0.5 / np.sqrt(50 * shots)).all()


def test_a_swept_readout_keeps_the_bins_and_the_draws_of_the_plain_scenario():
    runs = [{"state": state, "shots": 10**6} for state in ("|0>", "|1>", "psi")]
    truth = {"states": {"psi": {"state": "|+>"}}, "readout": {"background": 1, "bright": 9}}
    built = jt.experiment(qubits=1, readout={"bins": 2}, runs=runs, truth=truth)
    _, plain = jt.simulate(built, jax.random.key(1), 2)
    _, counts = jt.simulate(built, jax.random.key(1), 2, sweep={"truth.readout.bright": [9, 3]})
    np.testing.assert_array_equal(counts[0], plain)
    edge = poisson.ppf(plain[0, 1, 0] / 1e6 - 2e-3, 10)
    np.testing.assert_allclose(counts[1, :, 1, 0] / 1e6, poisson.cdf(edge, 4), atol=2e-3)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"qubits": [2, 3]}, "changes the model"),
        ({"truth.states.cat.damping": [0, 2]}, "at truth.states.cat.damping = 2"),
        ({"shots": []}, "at least one value"),
        ([1, 2], "name what to vary"),
    ],
)
def test_a_sweep_that_one_model_cannot_serve_is_refused(sweep, message):
    with pytest.raises(jt.InputError, match=message):
        jt.simulate(scenario(2, "collective"), jax.random.key(0), sweep=sweep)
