"""The public pure functions, against formulas written out in NumPy and against closed forms."""

import doctest
from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import paper_scenario
from scipy import stats
from test_lapack import batch_sizes

import jaxtomo as jt
from jaxtomo import core
from jaxtomo.models.simulation.scenario import draw_experiment

KEY = jax.random.key(7)
PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
XYZ = np.stack([np.eye(2) + PAULIS, np.eye(2) - PAULIS], 1) / 2
BLOCH = np.array([0.3, -0.5, 0.6])
RHO = (np.eye(2) + np.tensordot(BLOCH, PAULIS, 1))[None] / 2
Q = np.array([[0.8, 0.15, 0.05], [0.1, 0.3, 0.6]])
COUNTS = np.array([[650.0, 350], [250, 750], [800, 200]])  # exactly those of RHO
PERFECT = jt.model(XYZ)
JOINT = jt.model([XYZ[2], XYZ[2], *XYZ], known={0: [1, 0], 1: np.diag([0, 1])}, bins=3)
POPULATIONS = np.vstack([np.eye(2), COUNTS / 1000])
JOINT_COUNTS = np.random.default_rng(0).multinomial(1000, POPULATIONS @ Q).astype(float)
WITH_EXAMPLES = "model probabilities log_likelihood draw rhor_step readout_step fit bootstrap vmap random_states"


def z(states):
    return (states[0, 0, 0] - states[0, 1, 1]).real


@pytest.mark.parametrize(
    "documented",
    [getattr(jt, name) for name in [*WITH_EXAMPLES.split(), "RhoR", "Newton", "LBFGS"]]
    + [core.ParametricStates.of, core.ParametricReadout.of],
    ids=lambda documented: documented.__qualname__,
)
def test_the_example_in_the_docstring_runs(documented):
    names = dict(vars(import_module("jaxtomo.core")))
    example = doctest.DocTestParser().get_doctest(documented.__doc__, names, documented.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0
    assert "Args:" in documented.__doc__


def test_probabilities_and_the_likelihood_with_its_gradient():
    np.testing.assert_allclose(jt.probabilities(jt.model(XYZ, transition=Q), RHO), POPULATIONS[2:] @ Q, atol=1e-14)
    np.testing.assert_allclose(jt.probabilities(JOINT, RHO, Q), POPULATIONS @ Q, atol=1e-14)
    value, slopes = jax.value_and_grad(jt.log_likelihood, (2, 3))(JOINT, JOINT_COUNTS, RHO, Q)
    ratios = JOINT_COUNTS / (POPULATIONS @ Q)
    assert value == pytest.approx((JOINT_COUNTS * np.log(POPULATIONS @ Q)).sum())
    np.testing.assert_allclose(slopes[0][0].conj(), np.einsum("rc,kc,rkab->ab", ratios[2:], Q, XYZ))
    np.testing.assert_allclose(slopes[1], POPULATIONS.T @ ratios)


def test_runs_belong_to_the_states_that_they_name():
    model = jt.model([*XYZ, *XYZ], unknown=[1, 1, 1, 0, 0, 0])
    found = jt.probabilities(model, [np.eye(2) / 2, RHO[0]])
    np.testing.assert_allclose(found, np.vstack([COUNTS / 1000, np.full((3, 2), 0.5)]), atol=1e-14)


def test_draws_are_binomial_with_each_runs_shots():
    shots = np.array([10, 400, 0])
    drawn = jax.vmap(lambda key: jt.draw(key, PERFECT, RHO, shots))(jax.random.split(KEY, 20_000))
    assert (drawn.sum(-1) == shots).all()
    seen = np.bincount(np.asarray(drawn[:, 0, 0], int), minlength=11)
    expected = 20_000 * stats.binom.pmf(np.arange(11), 10, 0.65)
    assert stats.chi2.sf(((seen - expected)[1:] ** 2 / expected[1:]).sum(), 10) > 1e-3
    assert drawn[:, 1, 0].mean() == pytest.approx(100, abs=4 * (75 / 20_000) ** 0.5)


@pytest.mark.parametrize("dilution", [0.01, 1.0, np.inf])
def test_the_rhor_step_is_the_papers(dilution):
    start = np.array([[0.3, 0.1j], [-0.1j, 0.7]])
    effects = np.einsum("kc,rkab->rcab", Q, XYZ)
    counts = JOINT_COUNTS[2:]
    r = np.einsum("rc,rcab->ab", counts / np.einsum("rcab,ba->rc", effects, start), effects) / counts.sum()
    operator = r if dilution == np.inf else np.eye(2) + dilution * r
    expected = operator @ start @ operator
    found = jax.jit(jt.rhor_step)(JOINT, JOINT_COUNTS, start[None], Q, dilution)
    np.testing.assert_allclose(found[0], expected / np.trace(expected), atol=1e-13)


def test_a_loop_of_the_two_steps_climbs_to_the_maximum():
    def both(point, _):
        states = jt.rhor_step(JOINT, JOINT_COUNTS, *point, dilution=2.0)
        readout = jt.readout_step(JOINT, JOINT_COUNTS, states, point[1])
        return (states, readout), jt.log_likelihood(JOINT, JOINT_COUNTS, states, readout)

    (_, readout), heights = jax.lax.scan(both, (np.eye(2)[None] / 2 + 0j, np.full((2, 3), 1 / 3)), length=400)
    assert np.diff(heights).min() > -1e-9
    assert heights[-1] == pytest.approx(float(jt.fit(JOINT, JOINT_COUNTS).log_likelihood), abs=1e-4)
    np.testing.assert_allclose(readout.sum(1), 1, atol=1e-12)


def test_a_fit_has_a_history_and_goes_on_from_an_earlier_one():
    early = jt.fit(PERFECT, COUNTS, solver=jt.RhoR(max_iterations=3, momentum=False), history=5)
    assert not early.converged
    assert np.isnan(early.history).tolist() == [False] * 3 + [True] * 2
    assert early.history[0] < early.history[1] < early.history[2] == early.log_likelihood
    later = jt.fit(PERFECT, COUNTS, solver=jt.RhoR(momentum=False), start=early, history=5)
    assert later.history[0] > early.history[2]
    assert later.converged
    np.testing.assert_allclose(later.states, RHO, atol=1e-4)


def test_rhor_serves_the_constrained_fits_when_it_is_chosen(monkeypatch):
    monkeypatch.setattr(jt.Newton, "step", lambda *_: pytest.fail("Newton's method was used"))
    runs = [{"state": "psi", "histogram": [97, 3]}]
    experiment = jt.experiment(qubits=1, readout={"noise": "none"}, observables={"dark": "|0>"}, runs=runs)
    result = jt.analyze(experiment, solver=jt.RhoR(), replicates=0, interval="calibrated", calibration_replicates=39)
    intervals = result.to_dict()["observables"][0]["intervals"]
    ratios = 2 * (stats.binom.logpmf(97, 100, 0.97) - stats.binom.logpmf(97, 100, intervals["profile"]))
    np.testing.assert_allclose(ratios, stats.chi2.ppf(0.95, 1), atol=0.05)
    assert result.converged
    assert intervals["calibrated"][0] < 0.97 < intervals["calibrated"][1]


def test_the_bootstrap_has_the_replicates_of_analyze():
    experiment = draw_experiment(paper_scenario())
    result = jt.analyze(experiment, replicates=300, interval="basic", seed=5)
    bell = experiment.observables["fidelity"].matrix()
    model, counts = jt.prepare(experiment, seed=5)
    run = jax.jit(lambda *given: jt.bootstrap(*given, 300, statistic=lambda states: jnp.vdot(bell, states[0]).real))
    boot = run(jax.random.key(5), model, counts)
    assert boot.converged.all()
    np.testing.assert_allclose(boot.values, result.arrays["bounds"][:, 0, 0], atol=1e-4)
    assert boot.estimate == pytest.approx(result.to_dict()["observables"][0]["estimate"], abs=1e-6)


@pytest.mark.parametrize(("outer", "replicates"), [(jt.vmap, 40), (jax.vmap, 300)])
def test_experiments_and_replicates_nest_under_one_jit(outer, replicates):
    def experiment(key):
        counts = jt.draw(key, PERFECT, RHO, 1000)
        boot = jt.bootstrap(jax.random.fold_in(key, 1), PERFECT, counts, replicates, statistic=z)
        return counts, boot

    counts, boot = jax.jit(outer(experiment))(jax.random.split(KEY, 70))
    assert boot.values.shape == boot.converged.shape == (70, replicates)
    assert boot.converged.all()
    # Inside the Bloch ball, the estimate of Z is the frequency, so each replicate has a known law.
    chance = counts[:, 2, :1] / 1000
    np.testing.assert_allclose(boot.estimate, 2 * chance[:, 0] - 1, atol=1e-4)
    scores = ((boot.values + 1) / 2 - chance) / np.sqrt(chance * (1 - chance) / 1000)
    assert abs(scores.mean()) < 4 / scores.size**0.5
    assert scores.std() == pytest.approx(1, abs=0.05)


def test_the_bootstrap_of_another_estimator_and_of_the_frequencies():
    def shrunk(model, counts):
        return jnp.diag(0.5 * counts[2] / 1000 + 0.25)[None]

    outside = np.array([[1000.0, 0], [1000, 0], [900, 100]])  # No state has these frequencies.
    boot = jt.bootstrap(KEY, PERFECT, outside, 2000, estimator=shrunk, kind="nonparametric", statistic=z)
    assert boot.estimate == pytest.approx(0.4)
    assert boot.values.mean() == pytest.approx(0.4, abs=1e-3)
    assert boot.values.std() == pytest.approx((0.9 * 0.1 / 1000) ** 0.5, rel=0.07)


def test_vmap_has_the_derivative_of_a_fit():
    batch = COUNTS + np.arange(40)[:, None, None]
    estimates = jt.vmap(lambda model, counts: z(jt.fit(model, counts).states), (None, 0))
    slopes = jax.jit(jax.grad(lambda counts: estimates(PERFECT, counts).sum()))(batch)
    totals = batch[:, 2].sum(1, keepdims=True)
    np.testing.assert_allclose(slopes[:, 2], 2 * batch[:, 2, ::-1] * [1, -1] / totals**2, rtol=1e-4)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU has LAPACK")
@pytest.mark.parametrize(("size", "solver"), [(2, "newton"), (12, "newton"), (24, "rhor"), (24, "gradient")])
def test_plain_vmap_never_gives_lapack_a_batch(size, solver):
    model = jt.model(np.eye(size)[None, :, :, None] * np.eye(size))
    nested = jax.vmap(jax.vmap(lambda counts: jt.fit(model, counts, solver=solver, restarts=2)))
    assert batch_sizes(nested, np.ones((3, 50, 1, size))) == {1}


@pytest.mark.parametrize(
    ("ensemble", "rank", "purity"),
    [("haar", None, 1), ("hilbert-schmidt", None, 6 / 10), ("hilbert-schmidt", 2, 5 / 7), ("bures", None, 46 / 66)],
)
def test_random_states_have_their_ensembles_mean_purity(ensemble, rank, purity):
    """That is (d + r) / (d r + 1), and (5 d² + 1) / (2 d (d² + 2)) for Bures."""
    states = np.asarray(jt.random_states(KEY, 3, 8000, ensemble, rank=rank))
    purities = (np.abs(states) ** 2).sum((1, 2))
    assert purities.mean() == pytest.approx(purity, abs=4 * purities.std() / 8000**0.5 + 1e-12)
    np.testing.assert_allclose(states.mean(0), np.eye(3) / 3, atol=0.015)
    assert np.linalg.eigvalsh(states).min() > -1e-14


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.model(XYZ[0]), r"`effects` has shape \(2, 2, 2\)"),
        (lambda: jt.model(0.9 * XYZ), r"`effects\[.\]` does not sum to the identity"),
        (lambda: jt.model([[np.diag([2, 0]), np.diag([-1, 1])]]), r"`effects\[0, 1\]` has the eigenvalue -1"),
        (lambda: jt.model(XYZ, transition=Q.T), "`transition` has shape"),
        (lambda: jt.model(XYZ, transition=2 * Q), "`transition` needs rows"),
        (lambda: jt.model(XYZ, transition=Q, bins=3), "contradicts"),
        (lambda: jt.model(XYZ, known={5: RHO[0]}), "`known` must map runs from 0 to 2"),
        (lambda: jt.model(XYZ, known={0: np.eye(2)}), r"`known\[0\]` is not a state"),
        (lambda: jt.model(XYZ, unknown=[0, 2, 2]), "`unknown` must number"),
        (lambda: jax.jit(jt.model)(XYZ), "outside jit"),
        (lambda: jt.probabilities(PERFECT, RHO[0]), r"`states` has shape \(2, 2\).*\(1, 2, 2\)"),
        (lambda: jt.probabilities(JOINT, RHO), "`readout` is missing"),
        (lambda: jax.jit(jt.probabilities)(JOINT, RHO, Q.T), "`readout` has shape"),
        (lambda: jt.probabilities(XYZ, RHO), "`model` is a ndarray"),
        (lambda: jt.log_likelihood(PERFECT, COUNTS.T, RHO), "`counts` has shape"),
        (lambda: jt.draw(0, PERFECT, RHO, 10), "`key` is 0"),
        (lambda: jt.draw(KEY, PERFECT, RHO, [10, 10]), "`shots` has shape"),
        (lambda: jt.rhor_step(PERFECT, COUNTS, RHO, dilution=-1), "`dilution` is -1"),
        (lambda: jt.fit(PERFECT, COUNTS, start=RHO[0]), "`start` has shape"),
        (lambda: jt.fit(PERFECT, COUNTS, solver=jt.RhoR), r"Give an instance, as in RhoR"),
        (lambda: jt.fit(PERFECT, COUNTS, history=-1), "`history` is -1"),
        (lambda: jt.Newton(max_iterations=0), "`max_iterations` is 0"),
        (lambda: jt.bootstrap(KEY, PERFECT, COUNTS, 0), "`replicates` is 0"),
        (lambda: jt.bootstrap(KEY, PERFECT, COUNTS, 5, kind="wild"), "`kind` is 'wild'"),
        (lambda: jt.bootstrap(KEY, PERFECT, COUNTS, 5, estimator=jt.fit), "`estimator` returns a Fit"),
        (lambda: jt.vmap(jnp.add)(np.ones(3), np.ones(4)), "first axes"),
        (lambda: jt.random_states(KEY, 2, 3, "bure"), "Did you mean 'bures'"),
        (lambda: jt.random_states(KEY, 2, 3, rank=3), "`rank` is 3"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


def test_references_that_leave_the_readout_open_are_told():
    with pytest.warns(UserWarning, match="span 1 of the 2 outcomes"):
        jt.model(XYZ, known={2: [1, 0]}, bins=3)
