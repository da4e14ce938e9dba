"""Named POVMs, unknown rates, modes of light and detector tomography, against closed forms and other routes."""

import math

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxtomo as jt
from jaxtomo import io
from jaxtomo.algebra import fock, povms
from jaxtomo.description.detectors import Counter
from jaxtomo.description.homodyne import Homodyne
from jaxtomo.models.simulation.scenario import draw_experiment

KETS = {"H": [1, 0], "V": [0, 1], "D": [0.5**0.5] * 2, "R": [0.5**0.5, 0.5**0.5 * 1j]}
PROBES = povms.projectors(np.array(list(KETS.values())))


def chances(effects, density):
    return np.einsum("kab,ba->k", effects, density).real


def test_the_reviews_trine():
    runs = [{"state": "s", "measure": "trine", "histogram": [6, 2, 0]}]
    result = jt.analyze(jt.experiment(qubits=1, runs=runs), replicates=0, tolerance=1e-7).to_dict()
    real = np.array(result["states"]["s"]["real"])
    assert (2 * real[0, 1], 2 * real[0, 0] - 1) == pytest.approx((0.56412, 0.82569), abs=1e-5)
    assert math.exp(result["log_likelihood"]) == pytest.approx(0.006531, abs=1e-6)
    design = result["design"]["s"]
    assert design["gram_rank"] == 3 and "incomplete" in design["note"]
    assert np.array(design["measured"]["real"]) == pytest.approx(real)


def test_the_reviews_gram_eigenvalues():
    runs = [{"state": "s", "measure": "mub", "histogram": [[6, 4]] * 3}]
    design = jt.analyze(jt.experiment(qubits=1, runs=runs), replicates=0).document["design"]["s"]
    assert design["gram_eigenvalues"] == pytest.approx([1 / 3, 1 / 9, 1 / 9, 1 / 9])


@pytest.mark.parametrize("size", [2, 3, 4, 5, 8, 9])
def test_sic_and_unbiased_overlaps(size):
    sic, bases = povms.sic(size), povms.unbiased_bases(size)
    assert size**2 * np.einsum("jab,kba->jk", sic, sic) == pytest.approx((size * np.eye(size**2) + 1) / (size + 1))
    same = np.eye(size + 1)[:, None, :, None]
    assert np.einsum("ijab,klba->ijkl", bases, bases) == pytest.approx(same * np.eye(size)[:, None] + (1 - same) / size)


def coincidences(counts, **keys):
    runs = [
        {"state": "s", "projector": name, "count": count} | {key: values[index] for key, values in keys.items()}
        for index, (name, count) in enumerate(zip(KETS, counts, strict=False))
    ]
    return jt.experiment(qubits=1, runs=runs, observables={"z": "Z", "x": "X"})


def test_unknown_rate_equals_the_g_correction_and_its_gaps_bound_the_loss():
    counts, times = [900, 2, 1800, 90], np.array([1, 0.1, 3, 0.2])
    model, seen = jt.prepare(coincidences(counts, time=times.tolist()))
    best = jt.fit(model, seen)
    effects = PROBES * times[:, None, None]
    root = linalg.inv(linalg.sqrtm(effects.sum(0)))
    corrected = jt.experiment(qubits=1, runs=[{"state": "s", "povm": root @ effects @ root, "histogram": counts}])
    other = jt.fit(*jt.prepare(corrected))
    state = root @ np.asarray(other.states[0]) @ root
    assert best.converged and np.asarray(best.states[0]) == pytest.approx(state / np.trace(state), abs=1e-5)
    assert best.log_likelihood == pytest.approx(float(other.log_likelihood), abs=1e-4)
    for steps in range(1, 8):
        early = jt.fit(model, seen, max_iterations=steps)
        assert best.log_likelihood - early.log_likelihood <= early.state_gap + early.readout_gap


def test_accidentals_and_efficiencies_are_taken_out():
    # 1000 pairs of a state with the Bloch vector (0.2, -0.4, 0.6).
    fit = jt.fit(
        *jt.prepare(coincidences([850, 130, 610, 300], efficiency=[1, 0.5, 1, 1], accidentals=[50, 30, 10, 0]))
    )
    assert chances(PROBES, fit.states[0]) == pytest.approx([0.8, 0.2, 0.6, 0.3], abs=1e-5)


def test_effects_that_miss_the_identity_fix_only_ratios():
    runs = [{"state": "s", "projector": name, "count": 500} for name in "HD"]
    result = jt.analyze(jt.experiment(qubits=1, runs=runs), observable=["z=Z"], replicates=0).document
    # Equal counts mean z = x and nothing more.
    assert result["converged"] and not result["observables"][0]["identifiable"]
    assert result["observables"][0]["bounds"] == pytest.approx([-(0.5**0.5), 0.5**0.5], abs=1e-4)


def test_simulated_coincidences_are_poissonian(tmp_path):
    runs = [{"state": "s", "projector": name, "shots": 40_000, "accidentals": 7} for name in KETS]
    scenario = jt.experiment(qubits=1, runs=runs, truth={"states": {"s": {"state": "0.99|0> + 0.1|1>"}}})
    means = 40_000 * chances(PROBES, scenario.truth.states["s"].density()) + 7
    scores = (np.asarray(jt.simulate(scenario, jax.random.key(0), 4000)[1])[..., 0] - means) / np.sqrt(means)
    assert np.abs(scores.mean(0)).max() < 0.07 and np.abs(scores.std(0) - 1).max() < 0.05
    drawn = draw_experiment(scenario)
    again = jt.load(io.write_experiment(drawn, tmp_path))
    assert np.asarray(jt.fit(*jt.prepare(again)).states) == pytest.approx(np.asarray(jt.fit(*jt.prepare(drawn)).states))


ALPHA, SIZE = 0.9 + 0.6j, 18
LASER = povms.projectors(fock.coherent(ALPHA, SIZE))


def test_a_coherent_state_gives_poisson_counts():
    counter = Counter(efficiency=0.7, displacement=0.2 - 0.5j, dark_counts=0.1)
    mean = 0.7 * abs(ALPHA - counter.displacement) ** 2 + 0.1
    assert chances(counter.effects(SIZE), LASER)[:9] == pytest.approx(stats.poisson(mean).pmf(range(9)), abs=1e-6)
    assert counter.effects(SIZE).sum(0) == pytest.approx(np.eye(SIZE), abs=1e-10)
    assert chances(Counter(True, 0.5).effects(SIZE), LASER)[0] == pytest.approx(math.exp(-0.5 * abs(ALPHA) ** 2))


@pytest.mark.parametrize("shift", [0, 0.3 + 0.4j])
def test_a_coherent_state_gives_normal_quadratures(shift):
    detector = Homodyne(1.1, efficiency=0.6, displacement=shift, vacuum_variance=2)
    law = stats.norm(math.sqrt(2 * 0.6) * ((ALPHA - shift) * np.exp(-1.1j)).real, 0.5**0.5)
    effects = detector.effects(SIZE)
    assert np.cumsum(chances(effects, LASER))[:-1] == pytest.approx(law.cdf(detector.edges(SIZE)), abs=1e-6)
    assert effects.sum(0) == pytest.approx(np.eye(SIZE), abs=1e-10)
    assert stats.kstest(detector.draw(np.random.default_rng(0), LASER, 5000)[0] / 2, law.cdf).pvalue > 1e-3


def test_wigner_function_of_a_coherent_state():
    grid = np.linspace(-3, 3, 7)
    exact = np.exp(-((grid - 2**0.5 * ALPHA.real) ** 2) - (grid[:, None] - 2**0.5 * ALPHA.imag) ** 2) / np.pi
    assert fock.wigner(LASER, grid, grid) == pytest.approx(exact, abs=1e-6)


def test_homodyne_table_binned_unbinned_and_cut_too_low(tmp_path):
    rng = np.random.default_rng(1)
    phases = rng.uniform(-7, 7, 4000)
    x = rng.normal(2 * math.sqrt(0.8) * (0.7j * np.exp(-1j * phases)).real, 1)  # α = 0.7i, in shot-noise units
    np.savetxt(tmp_path / "x.csv", np.column_stack([phases, x]), delimiter=",", header="phase,x", comments="")
    keys = {"efficiency": 0.8, "vacuum_variance": 1}
    ket = fock.coherent(0.7j, 5)
    binned, unbinned = (
        np.asarray(jt.fit(*jt.prepare(tmp_path / "x.csv", cutoff=4, unbinned=unbinned, **keys)).states[0])
        for unbinned in (False, True)
    )
    assert (ket.conj() @ binned @ ket).real > 0.96 and np.abs(binned - unbinned).max() < 0.01
    assert jt.load(tmp_path / "x.csv", **keys).space.levels - 1 in range(5, 8)  # 0.49 + 4 · 0.7 + 2
    assert "too low" in " ".join(jt.analyze(tmp_path / "x.csv", cutoff=1, replicates=0, **keys).warnings)


def test_the_complete_subspace_has_as_many_levels_as_there_are_phases(tmp_path):
    rows = [f"{phase * np.pi / 3},{x}" for phase in range(3) for x in (-2, 0.1, 2)]
    (tmp_path / "x.csv").write_text("\n".join(["phase,x", *rows]))
    assert jt.load(tmp_path / "x.csv", cutoff="complete").space.levels == 3


def test_homodyne_and_counting_share_a_fit_and_survive_writing(tmp_path):
    runs = [
        {"state": "s", "measure": "homodyne", "efficiency": 0.7, "shots": 3000},
        {"state": "s", "measure": "homodyne", "phase": "random", "displacement": "0.3i", "shots": 500},
        {"state": "s", "measure": "photons", "efficiency": 0.5, "shots": 3000},
        {"state": "s", "measure": "click", "displacement": "-0.5", "shots": 500},
    ]
    scenario = jt.experiment(cutoff=2, runs=runs, truth={"states": {"s": {"state": "|0> + i|2>"}}})
    truth = scenario.truth.states["s"].density()
    assert np.asarray(jt.fit(*jt.prepare(scenario)).states[0]) == pytest.approx(truth, abs=1e-3)
    fit = jt.fit(*jt.prepare(io.write_experiment(draw_experiment(scenario), tmp_path)))
    assert fit.converged and np.vdot(truth, fit.states[0]).real > 0.95


def test_detector_fit_against_cvxpy():
    cp = pytest.importorskip("cvxpy")
    counts = np.array([[60, 20, 20], [0, 52, 48], [30, 66, 4], [35, 30, 35]], float)
    runs = [
        {"state": f"|{name}>", "measure": "unknown", "histogram": row} for name, row in zip(KETS, counts, strict=True)
    ]
    fit = jt.fit(*jt.prepare(jt.experiment(qubits=1, runs=runs)), 1e-6)
    effects = [cp.Variable((2, 2), hermitian=True) for _ in range(3)]
    terms = [n * cp.log(cp.real(cp.trace(PROBES[j] @ effects[k]))) for (j, k), n in np.ndenumerate(counts) if n]
    best = cp.Problem(cp.Maximize(sum(terms)), [sum(effects) == np.eye(2), *(effect >> 0 for effect in effects)]).solve(
        "CLARABEL"
    )
    assert fit.gap <= 1e-6 and float(fit.log_likelihood) == pytest.approx(best, abs=1e-4)
    assert 2 * np.asarray(fit.states).sum(0) == pytest.approx(np.eye(2))


def test_detector_tomography_from_a_table(tmp_path):
    seen = {"0": 900, "1": 200, "+": 600}
    rows = [f"|{ket}>,{outcome},{1000 - n if outcome else n}" for ket, n in seen.items() for outcome in (0, 1)]
    (tmp_path / "d.csv").write_text("\n".join(["state,outcome,count", *rows]))
    result = jt.analyze(tmp_path / "d.csv", observable=["y=Y"], replicates=30)
    document = result.document
    assert result.converged and document["span"]["rank"] == 3 and document["bootstrap"]["failed"] == 0
    assert np.array(document["detector"]["effects"][0]["real"]).ravel() == pytest.approx(
        [0.9, 0.05, 0.05, 0.2], abs=1e-5
    )
    fidelity, unseen = document["observables"][:2]
    assert fidelity["interval"] == pytest.approx(0.85 + 1.96 * 0.5 * math.sqrt(0.25e-3) * np.array([-1, 1]), abs=1e-3)
    assert unseen["bounds"][1] == pytest.approx(2 * math.sqrt(0.1 * 0.8 - 0.05**2), abs=1e-4)
    assert "The detector" in result.save(tmp_path / "out").read_text()
