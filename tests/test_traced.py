"""A scenario's truth as traced values, against the same truth written in its file."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtomo as jt

KEY = jax.random.key(0)
PHOTONS = {"background": 1.0, "bright": 9.0, "depump": 0.05, "repump": 0.02}
NOISE = {"depolarising": 0.03, "dephasing": 0.02, "damping": 0.05, "collective_dephasing": 0.2, "white_noise": 0.01}


def scenario(noise=None, light=None, readout=None, **truth):
    runs = [{"state": "|11>", "pulses": f"R({angle}, 0)", "shots": 1000} for angle in ("0", "pi/2", "pi")]
    runs += [
        {"state": "psi", "pulses": pulses, "shots": 500} for pulses in ("R(pi/2, 1)", "R(pi/3, 0)@1 Rz(1) R(1, 2)")
    ]
    truth |= {"states": {"psi": {"state": "|1R>"} | (noise or {})}, "readout": light or {"poisson": [2, 12, 22]}}
    return jt.experiment(qubits=2, readout=readout or {"edges": [5, 10, 17]}, runs=runs, truth=truth)


def traced_counts(base, values):
    return jax.jit(lambda moved: jt.prepare(base, truth=moved)[1])(values)


@pytest.mark.parametrize("noise", [NOISE, NOISE | {"leakage": 0.04}])
def test_noise_and_angles_give_what_the_file_would(noise):
    values = {f"states.psi.{name}": value for name, value in noise.items()} | {"truth.over_rotation": 0.03}
    expected = jt.prepare(scenario(noise, over_rotation=0.03))[1]
    np.testing.assert_allclose(traced_counts(scenario(), values), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("written", "changes"),
    [
        ({"poisson": [2, 12, 22]}, {"poisson": np.array([0.0, 15, 25]), "drift": 0.1}),
        (PHOTONS, {"background": 0.5, "bright": 20.0, "depump": 0.1, "repump": 0.0}),
        ({"transition": np.eye(3, 4)}, {"transition": np.array([[9, 1, 0, 0], [1, 7, 1, 1], [0, 1, 4, 5]]) / 10}),
    ],
)
def test_the_light_gives_what_the_file_would(written, changes):
    found = traced_counts(scenario(light=written), {f"readout.{name}": value for name, value in changes.items()})
    np.testing.assert_allclose(found, jt.prepare(scenario(light=written | changes))[1], atol=1e-5)


def test_a_brightness_beyond_the_photon_models_reach_is_nan():
    assert np.isnan(traced_counts(scenario(light=PHOTONS), {"readout.bright": 100.0})).all()


def test_the_bias_of_a_fit_has_a_derivative_by_the_truth():
    """An over-rotated pulse of π/2 measures Z at the angle π/2 (1 + r). Each flip of the phase shrinks X."""
    runs = [{"state": "psi", "pulses": "R(pi/2, pi/2)", "shots": 1000}]
    base = jt.experiment(qubits=1, readout={"noise": "none"}, runs=runs)

    def x(values):
        truth = values | {"states.psi.state": jnp.array([jnp.cos(0.3), jnp.sin(0.3)])}
        return 2 * jt.fit(*jt.prepare(base, truth=truth)).states[0, 0, 1].real

    slopes = jax.grad(x)({"over_rotation": 0.0, "states.psi.dephasing": 0.0})
    assert slopes["over_rotation"] == pytest.approx(np.pi / 2 * np.cos(0.6), rel=1e-4)
    assert slopes["states.psi.dephasing"] == pytest.approx(-2 * np.sin(0.6), rel=1e-4)


def test_a_simulation_is_vmapped_and_draws_what_a_sweep_does():
    levels = np.array([0.01, 0.3])
    _, swept = jt.simulate(scenario(), KEY, 5, sweep={"truth.states.psi.damping": levels})
    mapped = jax.vmap(lambda level: jt.simulate(scenario(), KEY, 5, truth={"states.psi.damping": level})[1])(levels)
    traced = jax.jit(lambda both: jt.simulate(scenario(), KEY, 5, sweep={"truth.states.psi.damping": both})[1])(levels)
    np.testing.assert_array_equal(mapped, swept)
    np.testing.assert_array_equal(traced, swept)


@pytest.mark.parametrize(("noise", "problem"), [("free", "merge outcomes"), ("poisson", "will not converge")])
def test_a_brightness_that_outgrows_the_model_is_told(noise, problem):
    base = scenario(light=PHOTONS, readout={"noise": noise})
    with pytest.warns(UserWarning, match=f"bright = 36.*{problem}.*Run a study") as told:
        jt.simulate(base, KEY, sweep={"truth.readout.bright": [9, 10, 36]})
    assert len(told) == 1
    with pytest.warns(UserWarning, match=problem):
        jt.prepare(base, truth={"readout.bright": 36})
    with warnings.catch_warnings(action="error"):
        jt.prepare(base, truth={"readout.bright": 10})


def test_a_model_needs_no_truth_but_a_simulation_does():
    base = jt.experiment(qubits=1, readout={"noise": "none"}, runs=[{"state": "psi", "basis": "X", "shots": 100}])
    model, counts = jt.prepare(base)
    np.testing.assert_allclose(counts, [[50, 50]])
    np.testing.assert_allclose(jt.probabilities(model, np.full((1, 2, 2), 0.5)), [[1, 0]], atol=1e-14)
    with pytest.raises(jt.InputError, match="'psi' has no truth"):
        jt.simulate(base, KEY)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"states.psi.dephase": 0.1}, "Did you mean 'states.psi.dephasing'"),
        ({"states.psi.damping": 1.5}, "from 0 to 1"),
        ({"states.psi.damping": [0.1, 0.2]}, "use vmap"),
        ({"states.psi.state": "ghz"}, "Give a number or an array"),
        ({"readout.bright": 10}, "can change only its poisson, drift"),
        ({"angles": np.zeros(3)}, r"\(runs, pulses, 2\) = \(5, 3, 2\)"),
    ],
)
def test_a_wrong_value_is_named(values, message):
    with pytest.raises(jt.InputError, match=message):
        jt.prepare(scenario(), truth=values)
