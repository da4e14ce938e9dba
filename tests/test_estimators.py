"""The estimators other than ML, against closed forms, the papers' values and cvxpy."""

import itertools
from dataclasses import replace

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxtomo as jt
from jaxtomo.algebra.operators import PAULIS
from jaxtomo.core.model import Point
from jaxtomo.estimators.entropy import mlme
from jaxtomo.estimators.estimate import estimate
from jaxtomo.models.measurements.pauli import PauliMeasurement, strings_seen
from jaxtomo.models.readouts.fixed import PerfectReadout
from jaxtomo.models.spaces.density import DensityMatrices


def measured(histogram, dimension=2, **keys):
    size = {"qubits": 1} if dimension == 2 else {"dimension": dimension}
    return jt.prepare(jt.experiment(**size, runs=[{"state": "s", "histogram": histogram} | keys]))


def solved(model, counts, name, **parameters):
    found = estimate(model, counts, name, **parameters)
    assert found.converged
    return np.asarray(found.states[0])


def bloch(state):
    return np.array([np.trace(PAULIS[name] @ state).real for name in "XYZ"])


@pytest.fixture(scope="module")
def coin():
    return measured([1, 2], measure="von-neumann")


@pytest.fixture(scope="module")
def qutrit():
    """Two of the four unbiased bases, with their effects."""
    histograms = [[61, 9, 30], [20, 55, 25]]
    runs = [
        {"state": "s", "measure": f"mub({index})", "histogram": histogram} for index, histogram in enumerate(histograms)
    ]
    model, counts = jt.prepare(jt.experiment(dimension=3, runs=runs))
    real, imaginary = np.asarray(model.measurement.effects).reshape(6, 2, 3, 3).swapaxes(0, 1)
    return model, counts, real + 1j * imaginary


def program(effects):
    state = cp.Variable(effects.shape[1:], hermitian=True)
    return (
        state,
        cp.hstack([cp.real(cp.trace(effect @ state)) for effect in effects]),
        [state >> 0, cp.real(cp.trace(state)) == 1],
    )


def test_plain_rhor_cycles_and_dilution_is_monotone_up_to_25_7(coin):
    def run(epsilon):
        return estimate(*coin, "diluted", step="fixed", epsilon=epsilon, max_steps=400, history=400, tolerance=1e-6)

    found = jax.vmap(run)(np.array([np.inf, 25.7, 25.8]))
    cycle, below, above = np.asarray(found.figures["history"])
    assert found.converged.tolist() == [False, True, True]
    assert cycle[::2] == pytest.approx(3 * np.log(0.5)) and cycle[1::2] == pytest.approx(np.log(0.2 * 0.8**2))
    assert np.nanmin(np.diff(below)) > -1e-14 and np.nanmin(np.diff(above)) < -1e-7


@pytest.mark.parametrize("step", ["adaptive", "line-search", "random"])
def test_step_rules_cure_the_cycle(coin, step):
    found = estimate(*coin, "diluted", step=step, history=60, tolerance=1e-9)
    assert found.converged and found.figures["gap"] <= 1e-9 and found.figures["steps"] < 60
    assert np.asarray(found.states[0]) == pytest.approx(np.diag([1, 2]) / 3, abs=1e-8)
    assert np.nanmin(np.diff(found.figures["history"]), initial=0) > -1e-14


def test_the_reviews_closed_forms_for_mlme(coin):
    assert solved(*coin, "mlme", tolerance=1e-6) == pytest.approx(np.diag([1, 2]) / 3, abs=1e-6)
    model, _ = measured([5, 3, 2], measure="trine")
    found = jax.vmap(lambda counts: estimate(model, counts, "mlme", tolerance=1e-6))(
        np.array([[[5.0, 3, 2]], [[6, 2, 0]]])
    )
    assert found.converged.all()
    assert bloch(found.states[0, 0]) == pytest.approx([0.1 * 3**0.5, 0, 0.5], abs=1e-5)
    assert bloch(found.states[1, 0]) == pytest.approx([0.56412, 0, 0.82569], abs=1e-5)
    assert bloch(solved(model, np.array([[6.0, 2, 0]]), "linear")) == pytest.approx([3**0.5 / 4, 0, 1.25])
    nearest = bloch(solved(model, np.array([[6.0, 2, 0]]), "projected"))
    assert nearest == pytest.approx(np.array([3**0.5, 0, 5]) / 28**0.5)


def test_mlme_on_the_edge_of_the_qutrit_states():
    povm = np.array([np.diag([3, 3, 2]), np.diag([3, 3, 4])]) / 6
    assert solved(*measured([7, 3], 3, povm=povm), "mlme") == pytest.approx(np.diag([0.5, 0.5, 0]), abs=1e-4)


def test_mlme_and_the_evidence_procedure_agree_with_a_root_finder(qutrit):
    model, counts, effects = qutrit
    free, wanted = effects[[0, 1, 3, 4]], np.ravel(counts)[[0, 1, 3, 4]] / 100

    def gibbs(exponent):
        return linalg.expm(exponent) / np.trace(linalg.expm(exponent))

    def exponent(prior):
        def mismatch(y):
            return np.einsum("kab,ba->k", free, gibbs(prior + np.tensordot(y, free, 1))).real - wanted

        return prior + np.tensordot(optimize.root(mismatch, np.zeros(4)).x, free, 1)

    assert solved(model, counts, "mlme") == pytest.approx(gibbs(exponent(np.zeros((3, 3)))), abs=1e-5)
    ket = np.array([2, 1j, 1]) / 6**0.5
    prior = linalg.logm(0.7 * np.outer(ket, ket.conj()) + 0.1 * np.eye(3))
    data = gibbs(exponent(prior))
    best = 4 / (2 * 200 * np.trace(data @ (linalg.logm(data) - prior)).real)
    for keys, weight in (({"mu": 50}, 0.2), ({}, best)):
        found = solved(model, counts, "evidence", target=ket, mixing=0.3, **keys)
        assert found == pytest.approx(gibbs(weight * prior + (1 - weight) * linalg.logm(data)), abs=1e-5)


def test_hedging_is_the_add_beta_rule_and_agrees_with_cvxpy(coin, qutrit):
    found = jax.vmap(lambda beta: estimate(coin[0], np.array([[0.0, 5]]), "hedged", beta=beta, tolerance=1e-4))(
        betas := np.array([0.01, 0.5, 3])
    )
    assert found.converged.all()
    assert np.asarray(found.states[:, 0, 0, 0]) == pytest.approx(betas / (5 + 2 * betas), abs=1e-5)
    model, counts, effects = qutrit
    state, chances, constraints = program(effects)
    cp.Problem(cp.Maximize(np.ravel(counts) @ cp.log(chances) + 2 * cp.log_det(state)), constraints).solve(cp.CLARABEL)
    assert solved(model, counts, "hedged", beta=2) == pytest.approx(state.value, abs=2e-4)
    assert not estimate(model, counts, "hedged", beta=2, tolerance=1e-10, max_steps=1).converged


def test_vqt_reaches_the_optimum_of_the_program_as_written():
    model, counts = measured([[90, 10], [88, 12], [40, 60]], measure="mub")
    real, imaginary = np.asarray(model.measurement.effects).reshape(6, 2, 2, 2).swapaxes(0, 1)
    _, chances, constraints = program(real + 1j * imaginary)
    slack, seen = cp.Variable(6, nonneg=True), np.ravel(counts) / 100
    best = cp.Problem(cp.Minimize(cp.sum(slack)), [*constraints, cp.abs(chances - seen) <= cp.multiply(slack, seen)])
    found = np.einsum("kab,ba->k", real + 1j * imaginary, solved(model, counts, "vqt")).real
    assert (np.abs(found - seen) / seen).sum() == pytest.approx(best.solve(cp.CLARABEL), abs=1e-5) and best.value > 0.1


def test_the_max_variant_spreads_what_is_not_measured_evenly():
    levels = np.array([np.diag(row) for row in np.eye(4)])
    model, counts = measured([50, 20, 30], 4, povm=np.array([*levels[:2], levels[2:].sum(0)]))
    even = np.diag([0.5, 0.2, 0.15, 0.15])
    assert solved(model, counts, "vqt-max", unmeasured=levels[2:]) == pytest.approx(even, abs=1e-5)
    assert np.diag(solved(model, counts, "vqt", unmeasured=levels[3:])) == pytest.approx([0.5, 0.2, 0.3, 0], abs=1e-5)


def test_a_matrix_free_design_recovers_a_pure_state_from_few_bases(coin):
    rng, qubits, size = np.random.default_rng(0), 4, 16
    everything = ["".join(letters) for letters in itertools.product("XYZ", repeat=qubits)]
    ket = rng.normal(size=size) + 1j * rng.normal(size=size)
    truth = np.outer(ket, ket.conj()) / np.vdot(ket, ket)

    def design(bases):
        measurement = PauliMeasurement(
            strings_seen(bases), np.ones((len(bases), 1)), np.zeros(0, int), np.zeros((0, size)), size
        )
        parts = {"space": DensityMatrices(1, size), "measurement": measurement, "readout": PerfectReadout(np.eye(size))}
        model = replace(coin[0], span=None, shape=(len(bases), size), **parts)
        return model, 1e4 * np.asarray(measurement.apply(jax.numpy.asarray(truth[None]))).clip(0)

    assert solved(*design(everything), "linear") == pytest.approx(truth, abs=1e-9)
    few = design(list(rng.choice(everything, 12, replace=False)))
    assert np.abs(solved(*few, "projected") - truth).max() > 0.01
    assert solved(*few, "low-rank") == pytest.approx(truth, abs=1e-4)
    best = Point(truth[None], np.zeros(0))
    assert np.asarray(jax.jit(mlme)(*few, best, None).states[0]) == pytest.approx(truth, abs=1e-3)


def test_the_pure_state_of_highest_likelihood():
    model, counts = measured([[70, 30], [60, 40], [45, 55]], measure="mub")

    def loss(angles):
        z, x, y = np.cos(angles[0]), *(np.sin(angles[0]) * np.array([np.cos(angles[1]), np.sin(angles[1])]))
        return -(np.asarray(counts) * np.log(1 + np.outer([z, x, y], [1, -1]))).sum()

    best = optimize.minimize(loss, [0.5, 0]).x
    found = bloch(solved(model, counts, "low-rank", loss="likelihood"))
    assert (found[2], np.arctan2(found[1], found[0])) == pytest.approx((np.cos(best[0]), best[1]), abs=1e-3)


def test_an_unknown_rate():
    def coincidences(counts):
        runs = [{"state": "s", "projector": name, "count": count, "accidentals": 50} for name, count in counts.items()]
        return jt.prepare(jt.experiment(qubits=1, runs=runs))

    complete = coincidences({"H": 850, "V": 250, "D": 650, "R": 350})
    for name in ("linear", "diluted", "vqt"):
        assert bloch(solved(*complete, name, tolerance=1e-4)) == pytest.approx([0.2, -0.4, 0.6], abs=1e-4)
    # Only (1 + z) = 2 (1 + x) is known, and the shortest such Bloch vector is (−0.4, 0, 0.2).
    assert bloch(solved(*coincidences({"H": 650, "D": 350}), "mlme")) == pytest.approx([-0.4, 0, 0.2], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("hedge", {}, "hedged"),
        ("hedged", {"bta": 1}, "beta"),
        ("hedged", {"beta": "nan"}, "above 0"),
        ("linear", {"beta": 1}, "takes none"),
        ("low-rank", {"rank": 3}, "from 1 to 2"),
        ("diluted", {"step": "line"}, "line-search"),
        ("evidence", {"target": np.ones(3)}, "amplitudes"),
        ("vqt", {"unmeasured": -np.eye(2)[None]}, "negative"),
    ],
)
def test_bad_choices_are_named(coin, name, parameters, message):
    with pytest.raises(jt.InputError, match=message):
        estimate(*coin, name, **parameters)


def test_an_sdp_says_that_it_cannot_be_traced(coin):
    with pytest.raises(jt.InputError, match="outside jit"):
        jax.jit(lambda counts: estimate(coin[0], counts, "vqt"))(coin[1])


SCENARIO = {
    "qubits": 1,
    "observables": {"zero": "|0>"},
    "run": [{"state": "s", "measure": "von-neumann", "shots": 3}],
    "truth": {"states": {"s": {"state": "|0>"}}},
}


def test_a_study_sweeps_a_parameter():
    file = {"scenario": SCENARIO, "experiments": 4, "replicates": 0, "methods": [], "estimators": ["vqt", "hedged"]}
    rows = jt.study(file | {"sweep": {"parameters.hedged.beta": [0.5, 1]}, "tolerance": 1e-4}).rows
    assert [row["bias"] for row in rows] == pytest.approx([0, -0.5 / 4, 0, -1 / 5], abs=1e-4)
    with pytest.raises(jt.InputError, match="not among"):
        jt.study(file | {"parameters": {"low-rank": {"rank": 1}}})


def test_analyze_reports_a_raw_estimate_as_it_is_with_its_own_bootstrap(tmp_path):
    experiment = jt.experiment(qubits=1, runs=[{"state": "s", "measure": "trine", "histogram": [150, 50, 0]}])
    keywords = {"observable": ["z=Z", "y=Y"], "replicates": 400, "interval": "profile"}
    result, best = (jt.analyze(experiment, estimator=name, **keywords) for name in ("linear", "ml"))
    (z, y), about = result.document["observables"], result.document["estimator"]["states"]["s"]
    assert (
        result.converged
        and z["estimate"] == pytest.approx(1.25)
        and z["ml_estimate"] == pytest.approx(0.8257, abs=1e-4)
    )
    assert not about["positive"] and about["lowest_eigenvalue"] == pytest.approx((1 - 28**0.5 / 4) / 2)
    assert any("not a density matrix" in warning for warning in result.warnings) and any(
        "outside" in warning for warning in result.warnings
    )
    # The estimate of z is 3 ν − 1, where ν is binomial about the fitted probability.
    chance = (1 + 0.8257) / 3
    assert z["sd"] == pytest.approx(3 * (chance * (1 - chance) / 200) ** 0.5, rel=0.12)
    assert y["bounds"] == pytest.approx([0, 0], abs=1e-3) and result.document["bootstrap"]["failed"] == 0
    assert z["interval"] == best.document["observables"][0]["interval"]
    assert result.document["model_check"] == best.document["model_check"]
    assert "statement about the data" in repr(result) and "linear inversion" in result.save(tmp_path).read_text()


def test_analyze_says_when_plain_rhor_cycles():
    experiment = jt.experiment(qubits=1, runs=[{"state": "s", "measure": "von-neumann", "histogram": [1, 2]}])
    result = jt.analyze(experiment, estimator="diluted", parameter=["step=fixed", "max-steps=7"], observable=["z=Z"])
    assert not result.converged and result.states["s"] == pytest.approx(np.diag([0.2, 0.8]))
    assert "diluted did not converge" in result.warnings[0] and result.document["observables"][0]["interval"] is None
