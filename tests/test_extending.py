"""Parts that are written outside the package get everything that the built-in ones do."""

import runpy
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from test_core import COUNTS, PERFECT, RHO, XYZ, z

import jaxtomo as jt
from jaxtomo import core

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
QUICK = {"replicates": 96, "calibration_replicates": 39}


@core.pytree
class Real(core.StateSpace):
    def restricted(self, matrices):
        return matrices.real.astype(matrices.dtype)


@core.pytree
class Flips(core.Readout):
    def transition(self, parameters):
        return (jnp.eye(2) + parameters[0] * (1 - jnp.eye(2))) / (1 + parameters[0])

    def start(self, counts):
        return jnp.full(1, 0.3, counts.dtype)


@dataclass(frozen=True)
class Diluted(core.Solver):
    epsilon: float = 1.0

    def init(self, problem, start, warm):
        return self._at(problem, 0.9 * start.states + 0.1 * problem.model.space.centre(problem.counts.dtype), start)

    def step(self, problem, state):
        return self._at(
            problem, jt.rhor_step(problem.model, problem.counts, *state.point[:2], self.epsilon), state.point
        )

    def _at(self, problem, states, point):
        point = point._replace(states=states)
        return core.SolverState(point, problem.model.evaluate(problem.counts, point))


def mixture(squash):
    def states(parameters):
        share = squash(parameters["bright"][0])
        return jnp.diag(jnp.stack([1 - share, share]))

    return core.ParametricStates.of(states, {"bright": (0.4,)})


SINE = mixture(lambda angle: jnp.sin(angle) ** 2)
SIGMOID = mixture(jax.nn.sigmoid)


def qubit(histograms, **keys):
    runs = [{"state": "psi", "basis": basis, "histogram": row} for basis, row in histograms.items()]
    return jt.experiment(**{"qubits": 1, "readout": {"noise": "none"}, "runs": runs} | keys)


def binomial_profile(seen, shots):
    def excess(chance):
        return 2 * (stats.binom.logpmf(seen, shots, seen / shots) - stats.binom.logpmf(seen, shots, chance)) - 3.8415

    return brentq(excess, 1e-12, seen / shots) if seen else 0, brentq(excess, seen / shots, 1 - 1e-12)


@pytest.mark.parametrize("space", [SINE, SIGMOID], ids=["sine", "sigmoid"])
def test_a_parametric_model_has_the_binomial_profile_also_at_its_edge(space):
    for seen in (30, 0):
        result = jt.analyze(qubit({"Z": [200 - seen, seen]}, observables={"p": "|1>"}), space=space, **QUICK)
        (entry,) = result.to_dict()["observables"]
        assert result.converged
        assert result.warnings == []
        assert entry["method"] == "calibrated"
        assert entry["estimate"] == pytest.approx(seen / 200, abs=1e-5)
        np.testing.assert_allclose(entry["intervals"]["profile"], binomial_profile(seen, 200), atol=3e-4)


@pytest.mark.parametrize("space", [SINE, SIGMOID], ids=["sine", "sigmoid"])
def test_a_start_at_the_edge_of_a_family_is_not_taken_for_the_maximum(space):
    model = jt.model(XYZ[2:], space=space)
    edge = jt.fit(model, [[1000, 0]], 1e-7)
    found = jt.fit(model, [[990, 10]], 1e-7, start=edge)
    assert found.converged
    assert found.states[0, 1, 1].real == pytest.approx(0.01, abs=1e-5)


def test_complex_and_redundant_parameters_give_the_fit_of_all_states_and_its_derivative():
    def factored(factor):
        return factor @ factor.conj().T / jnp.vdot(factor, factor)

    model = jt.model(XYZ, space=core.ParametricStates.of(factored, np.eye(2) + 0.1j))
    value, slope = jax.value_and_grad(lambda counts: z(jt.fit(model, counts).states))(COUNTS)
    assert value == pytest.approx(0.6, abs=1e-6)
    np.testing.assert_allclose(slope, [[0, 0], [0, 0], [4e-4, -16e-4]], atol=1e-7)


def test_the_information_is_that_of_the_parameters():
    found = jt.fisher(jt.model(XYZ[2:], space=SINE), [[800, 200]], np.diag([0, 1]))
    assert found.information[0, 0] == pytest.approx(4000)
    assert [found.cramer_rao, found.delta] == pytest.approx([(0.2 * 0.8 / 1000) ** 0.5] * 2, rel=1e-4)


def test_a_truth_outside_the_family_is_not_covered_and_a_changed_function_is_not_reused(tmp_path):
    truth = {"states": {"psi": {"state": "|1>"}}}
    scenario = qubit({}, runs=[{"state": "psi", "shots": 100}], observables={"p": "|1>"}, truth=truth)
    study = {"scenario": scenario, "experiments": 8, "replicates": 0, "interval_experiments": 0}
    study |= {"methods": ["calibrated"], "calibration_replicates": 19}
    for most in (0.5, 0.75):
        result = jt.study(study, tmp_path, space=mixture(lambda angle, most=most: most * jnp.sin(angle) ** 2))
        assert result.reused == 0
        assert [result.rows[0][key] for key in ("truth", "bias", "coverage")] == pytest.approx(
            [1, most - 1, 0], abs=1e-5
        )


def test_real_states_leave_out_the_imaginary_part():
    data = qubit({"X": COUNTS[0], "Y": COUNTS[1], "Z": COUNTS[2]}, observables={"right": "|R>", "purity": "purity"})
    result = jt.analyze(data, space=Real(1, 2), **QUICK)
    document = result.to_dict()
    np.testing.assert_allclose(result.states["psi"], RHO[0].real, atol=1e-5)
    assert document["span"]["rank"] == document["span"]["of"] == 3
    assert document["observables"][0]["interval"] == pytest.approx([0.5, 0.5])
    assert document["observables"][1]["estimate"] == pytest.approx((1 + 0.3**2 + 0.6**2) / 2, abs=1e-5)
    assert any("does not fit the data" in warning for warning in result.warnings)


def test_real_states_have_bounds_and_their_derivative():
    """With Z measured, X lies within ±√(1 − z²), and Y is zero."""
    model = jt.model(XYZ[2:], space=Real(1, 2))
    x_plus_y = np.array([[0, 1 - 1j], [1 + 1j, 0]])
    upper, slope = jax.value_and_grad(lambda counts: jt.bounds(model, counts, x_plus_y).upper)(COUNTS[2:])
    assert upper == pytest.approx(0.8, abs=1e-5)
    np.testing.assert_allclose(slope[0], -0.6 / 0.8 * np.array([4e-4, -16e-4]), rtol=1e-3)


def test_a_readout_of_ones_own_reaches_the_report_and_has_derivatives(tmp_path):
    runs = [{"state": "|0>", "histogram": [900, 100]}, {"state": "psi", "histogram": [700, 300]}]
    data = jt.experiment(qubits=1, observables={"z": "Z"}, runs=runs)
    result = jt.analyze(data, readout=Flips(), **QUICK)
    document = jt.load_result(result.save(tmp_path).parent).to_dict()
    (odds,) = document["parameters"]["readout"]
    assert document["observables"][0]["estimate"] == pytest.approx(0.5, abs=1e-4)
    assert document["observables"][0]["method"] == "calibrated"
    assert odds["interval"][0] < odds["estimate"] == pytest.approx(1 / 9, abs=1e-5)
    assert "<h2" in (page := (tmp_path / "report.html").read_text(encoding="utf-8")) and "Parameters" in page
    model, counts = jt.prepare(data, readout=Flips())
    slope = jax.grad(lambda moved: z(jt.fit(model, moved).states))(counts)
    # z is (2 f − 1) / (2 f_0 − 1).
    np.testing.assert_allclose(slope[:, 0], [-0.4 / 0.64 * 2e-4, 6e-4 / 0.8], rtol=1e-4)


def test_a_solver_and_an_estimator_of_ones_own():
    def shrunk(model, counts):
        return 0.5 * (jt.fit(model, counts).states + model.space.centre(counts.dtype))

    data = qubit({"X": COUNTS[0], "Y": COUNTS[1], "Z": COUNTS[2]}, observables={"z": "Z"})
    document = jt.analyze(data, solver=Diluted(2.0), estimator=shrunk, **QUICK).to_dict()
    (entry,) = document["observables"]
    assert document["converged"]
    assert (document["fit"]["solver"], document["estimator"]["name"]) == ("custom", "shrunk")
    assert [entry["estimate"], entry["ml_estimate"]] == pytest.approx([0.3, 0.6], abs=1e-3)
    assert entry["bias"] == pytest.approx(-0.3, abs=0.01)
    assert entry["method"] == "calibrated"


def test_a_measurement_and_a_sampling_of_ones_own():
    @core.pytree
    class Diagonal(core.Measurement):
        known: jax.Array
        probes: jax.Array

        def apply(self, states):
            return jnp.diagonal(states, 0, 1, 2).real

        def adjoint(self, weights):
            return jnp.diag(weights[0] + 0j)[None]

    @core.pytree
    class Gaussian(core.Sampling):
        def half_deviance(self, counts, probabilities):
            return (counts - self.exposure(counts) * probabilities) ** 2 / (2 * 20.0**2)

        def draw(self, key, exposure, probabilities):
            return exposure * probabilities + 20 * jax.random.normal(key, probabilities.shape)

    measurement = Diagonal(jnp.zeros((1, 2)), jnp.ones(1))
    model = core.Model(core.StateSpace(1, 2), measurement, PERFECT.readout, Gaussian(), None, (1, 2))
    boot = jt.bootstrap(jax.random.key(0), model, [[700, 300]], 1000, statistic=z)
    assert boot.converged.all()
    assert boot.estimate == pytest.approx(0.4, abs=1e-3)
    # z = (a − b) / (a + b), whose slopes are 0.6 and −1.4 over 1000.
    assert boot.values.std() == pytest.approx(0.02 * np.hypot(0.6, 1.4), rel=0.1)


class Untraceable(core.Readout):
    transition = Flips.transition
    start = Flips.start


@core.pytree
class Startless(core.Readout):
    transition = Flips.transition


@core.pytree
class Tridiagonal(core.StateSpace):
    def restricted(self, matrices):
        return jnp.triu(matrices)


@dataclass(frozen=True)
class Stepless(core.Solver):
    init = Diluted.init


class Undeclared(Diluted):
    def __init__(self):
        self.hidden = 1


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"readout": Startless()}, "`readout` is a Startless, which lacks `start`"),
        ({"readout": Untraceable()}, "@jaxtomo.core.pytree"),
        ({"readout": Flips}, "Give an instance"),
        ({"readout": np.eye(2)}, "`readout` is a ndarray, which lacks `start`, `transition`"),
        ({"readout": core.ParametricReadout.of(lambda q: jnp.ones((3, 2)) * q, 0.5)}, r"gives shape \(3, 2\)"),
        ({"sampling": core.Sampling()}, "lacks `draw`, `half_deviance`"),
        ({"space": Real(1, 4)}, r"needs \(unknown states, d, d\) = \(1, 2, 2\)"),
        ({"space": Tridiagonal(1, 2)}, "use ParametricStates"),
        ({"space": "real"}, "`space` is a str, which lacks"),
        ({"solver": Stepless()}, "`solver` is a Stepless, which lacks `step`"),
        ({"solver": Undeclared()}, "dataclasses.dataclass"),
        ({"space": SINE, "solver": "rhor"}, "rhor does not apply.*Choose auto, newton"),
        ({"space": SINE, "estimator": "linear"}, "linear does not apply"),
        ({"estimator": lambda model, counts: counts}, r"returns shape \(1, 2\)"),
    ],
)
def test_what_breaks_a_protocol_is_named(parts, message):
    with pytest.raises(jt.InputError, match=message):
        jt.analyze(qubit({"Z": [70, 30]}), **parts)


@pytest.mark.parametrize(("name", "truth"), [("afterpulsing", 0.97), ("real_states", 0.94), ("werner", 0.9752)])
def test_an_example_goes_through_to_an_interval_and_a_study(name, truth):
    path = EXPERIMENTS / f"{name}.py"
    result, study = runpy.run_path(str(path))["main"](24)
    fidelity = result.to_dict()["observables"][0]
    assert len(path.read_text(encoding="utf-8").splitlines()) <= 80
    assert result.converged and study.converged
    assert fidelity["method"] == study.rows[0]["method"] == "calibrated"
    assert abs(fidelity["estimate"] - truth) < 4 * fidelity["sd"]
    assert study.rows[0]["coverage"] >= stats.binom.ppf(1e-3, 24, 0.95) / 24
