"""Matrix-product fits, as users run them."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
import tomli_w
from examples import pick, scenario

import jaxtomo as jt
from jaxtomo.analysis.chain.intervals import Sampled, Scale, quoted
from jaxtomo.analysis.subjects.subject import drawn_from
from jaxtomo.description.truth import TrueState
from jaxtomo.mps import selection
from jaxtomo.mps.fitting import MOST_ROUNDS
from jaxtomo.mps.jobs import Size

CIRCUIT = "circuit(|1R10+0> XY(pi/3)@0,1 cnot(2, 3) XY(pi/2)@4,5 cz(1, 2) cz(3, 4))"
OBSERVABLES = {"F": CIRCUIT, "half": "renyi2(0..2)", "pair": "Z4 Z5"}
SMALL = {"bond": 4, "purification": "noise", "replicates": 0}
ERRORS = [[0.98, 0.02], [0.04, 0.96]]


def chain(state=CIRCUIT, **noise):
    references = [{"state": name, "shots": 5000} for name in ("dark", "bright")]
    return {
        "qubits": 6,
        "readout": {"kind": "individual", "noise": "product"},
        "observables": OBSERVABLES,
        "run": [*references, {"state": "psi", "basis": "period(3)", "shots": 1000}],
        "truth": {"states": {"psi": {"state": state, **noise}}, "readout": {"transition": ERRORS}},
    }


def data(*state, **noise):
    return drawn_from(scenario(chain(*state, **noise)))


def entries(result):
    return {entry["name"]: entry for entry in result.to_dict()["observables"]}


def of_fit(result):
    return result.to_dict()["mps"]["states"][0]


def true_figures(**noise):
    target = scenario(chain()).observables["F"].target
    state = TrueState(target, **noise).density()
    half = np.einsum("aibi->ab", state.reshape(8, 8, 8, 8))
    pair = np.diag(state).real @ np.tile([1, -1, -1, 1], 16)
    return {"F": np.vdot(target.density(), state).real, "half": -np.log2(np.vdot(half, half).real), "pair": pair}


@pytest.fixture(scope="module")
def noisy():
    return jt.analyze(data(depolarising=0.03), bond="auto", replicates=20, derived={"sum": "psi.F + psi.pair"})


def test_a_noisy_state_and_its_readout_are_recovered(noisy):
    truths = true_figures(depolarising=0.03)
    document = noisy.to_dict()
    assert noisy.converged and not noisy.warnings and document["representation"] == "mps"
    for name, entry in entries(noisy).items():
        assert entry["method"] == entry["value_method"] == "bootstrap"
        assert abs(entry["value"] - truths[name]) < 4 * entry["sd"]
        # The ansatz must not cost precision, and must tell the fidelity far better than its lower limit does.
        assert (
            entry["sd"] < (1 - entry["lower_limit"]) / 8 if name == "F" else entry["sd"] < 1.5 * entry["direct"]["sd"]
        )
        assert entry["interval"][0] < entry["value"] < entry["interval"][1]
    assert 0.6 < entries(noisy)["F"]["lower_limit"] < truths["F"]
    assert (of_fit(noisy)["bond"], of_fit(noisy)["purification"], of_fit(noisy)["noise"]) == (4, 1, "common")
    np.testing.assert_allclose(np.mean(document["readout"]["parameters"]["factors"], 0), ERRORS, atol=0.004)
    (derived,) = document["derived"]
    assert abs(derived["value"] - truths["F"] - truths["pair"]) < np.ptp(derived["interval"]) < 0.1
    assert "The maximum is local" in repr(noisy)


def test_the_stored_result_holds_the_tensors_and_the_report(noisy, tmp_path):
    page = noisy.save(tmp_path).read_text(encoding="utf-8")
    stored = jt.load_result(tmp_path)
    tensors = stored.tensors["psi"]
    carried = np.eye(tensors.shape[1])[0, :, None] * np.eye(tensors.shape[1])[0]
    for tensor, signs in zip(tensors, [[1, 1]] * 4 + [[1, -1]] * 2, strict=True):
        carried = np.einsum("ac,askb,cskd,s->bd", carried, tensor, tensor.conj(), signs)
    assert carried[0, 0] == pytest.approx(entries(stored)["pair"]["estimate"])
    assert {"psi-entanglement", "psi-correlations", "psi-checks"} <= set(stored.figures)
    assert "rest on the ansatz" in page and "held out" in page


def test_a_pure_ansatz_on_a_mixed_state_gives_no_fidelity():
    result = jt.analyze(data(depolarising=0.03), purification=1, replicates=0)
    fidelity, half, pair = entries(result).values()
    assert fidelity["estimate"] > 0.98 and fidelity["value"] is None and not of_fit(result)["passed"]
    assert fidelity["interval"][0] < true_figures(depolarising=0.03)["F"] < fidelity["interval"][1]
    assert pair["value"] == pair["direct"]["value"] and pair["value_method"] == "linear"
    assert half["value"] == half["direct"]["value"]
    assert "does not describe psi" in result.warnings[0]


def test_a_pure_state_is_fitted_as_pure_and_its_tensors_are_a_target():
    result = jt.analyze(data(), representation="mps", replicates=20)
    fidelity = entries(result)["F"]
    assert of_fit(result)["noise"] == "none"
    assert of_fit(result)["bonds"] == list(map(len, scenario(chain()).observables["F"].target.chain()[1:]))
    assert fidelity["estimate"] > 0.995 and 0.95 < fidelity["interval"][0] < 0.998
    again = jt.experiment(qubits=6, observables={"F": result.tensors["psi"]}, runs=[{"state": "s", "shots": 1}])
    target = scenario(chain()).observables["F"].matrix()
    assert np.vdot(again.observables["F"].matrix(), target).real == pytest.approx(fidelity["estimate"])


def test_white_noise_is_told_from_noise_on_each_ion():
    result = jt.analyze(data(white_noise=0.15), representation="mps", replicates=0)
    assert of_fit(result)["white_noise"] == pytest.approx(0.15, abs=0.03) and of_fit(result)["passed"]
    assert entries(result)["F"]["value"] == pytest.approx(true_figures(white_noise=0.15)["F"], abs=0.025)


def test_the_bond_grows_with_the_entanglement_and_too_small_a_one_is_flagged(monkeypatch):
    monkeypatch.setattr(selection, "BONDS", (4, 8))
    ket = np.random.default_rng(0).normal(size=(64, 2)) @ [1, 1j]
    drawn = data(ket)
    grown, small = (jt.analyze(drawn, bond=bond, purification=1, replicates=0) for bond in ("auto", 4))
    assert of_fit(grown)["bond"] == 8 and of_fit(grown)["passed"]
    fitted = jt.experiment(qubits=6, observables={"F": grown.tensors["psi"]}, runs=[{"state": "s", "shots": 1}])
    assert abs(np.vdot(fitted.observables["F"].target.ket(), ket)) ** 2 > 0.98 * np.vdot(ket, ket).real
    failed = {check["name"] for check in of_fit(small)["checks"] if check["p_value"] < 1e-4}
    assert {"held out", "local"} <= failed and entries(small)["F"]["value"] is None


def failed_checks(result):
    return {check["name"] for check in of_fit(result)["checks"] if check["p_value"] < 1e-3}


def test_pulses_that_are_not_as_stated_fail_the_check_of_the_settings():
    document = chain()
    document["truth"]["over_rotation"] = 0.15
    stated = data()
    # Only every second basis errs, so no other state explains it.
    pairs = zip(stated.runs, drawn_from(scenario(document)).runs, strict=True)
    result = jt.analyze(replace(stated, runs=tuple(pair[run % 2] for run, pair in enumerate(pairs))), **SMALL)
    assert "settings" in failed_checks(result) and entries(result)["F"]["value"] is None


def test_a_fit_that_is_stuck_at_a_lower_maximum_is_flagged(monkeypatch):
    fit = Size.fit

    def with_a_defect(size, jobs):
        """The third ion of the final fits is turned over."""
        found = fit(size, jobs)
        for job, done in zip(jobs, found, strict=True):
            if job.effort.rounds == MOST_ROUNDS:
                done.fit.point.tensors[2] = done.fit.point.tensors[2, :, ::-1].copy()
        return found

    monkeypatch.setattr(Size, "fit", with_a_defect)
    result = jt.analyze(data(), **SMALL)
    assert entries(result)["F"]["estimate"] < 0.5
    assert "local" in failed_checks(result) and entries(result)["F"]["value"] is None


def test_with_too_few_shots_the_fit_is_not_quoted():
    document = chain()
    document["run"][-1]["shots"] = 20
    result = jt.analyze(drawn_from(scenario(document)), **SMALL)
    assert entries(result)["F"]["value"] is None and any("Take at least 60 more" in each for each in result.warnings)


def test_the_phase_of_a_ghz_state_is_said_to_be_open():
    result = jt.analyze(data("ghz(phase=1)"), representation="mps", replicates=0)
    assert of_fit(result)["open_phase"] == list(range(6)) and "do not fix the phase" in result.warnings[0]
    assert entries(result)["F"]["value"] is None
    assert entries(result)["half"]["value"] == pytest.approx(1, abs=0.05)


def test_a_study_sets_the_fit_beside_the_direct_estimates():
    result = jt.study(
        {"scenario": chain(depolarising=0.03), "representation": "mps", "experiments": 8, "replicates": 8}
    )
    fit, _ = pick(result, observable="F", estimator="mps")
    limit, _ = pick(result, observable="F", estimator="direct")
    assert fit["truth"] == pytest.approx(true_figures(depolarising=0.03)["F"])
    assert fit["coverage"] >= 0.75 and fit["value_rmse"] < 0.02
    assert limit["method"] == "parent" and limit["coverage"] == 1
    assert pick(result, observable="pair", estimator="direct")[0]["rmse"] < 0.05 and len(result.differences) == 3


def test_the_pure_fit_maps_over_starts_and_replicates():
    model, drawn = jt.simulate(scenario(chain()), jax.random.key(0), representation="mps")
    shots = jax.tree.map(lambda part: part[0], drawn)
    keys = jax.random.split(jax.random.key(0), 2)

    def with_a_replicate(key):
        fit = jt.fit_mps(model, shots, key, bond=2)
        return fit, model.log_likelihood(fit.point, model.draw(key, fit.point, shots))

    fits, of_replicates = jax.jit(jax.vmap(with_a_replicate))(keys)
    best = jax.tree.map(lambda part: part[fits.log_likelihood.argmax()], fits)
    assert best.converged and best.value(CIRCUIT) > 0.995 and best.tensors().shape == (6, 2, 2, 2)
    assert 0 < abs(of_replicates[fits.log_likelihood.argmax()] - best.log_likelihood) < 1000
    with pytest.raises(jt.InputError, match="one experiment"):
        jt.fit_mps(model, drawn, keys[0])
    with pytest.raises(jt.InputError, match="Give one fit within"):
        jt.fit_mps(model, shots, keys[0], bond=1, start=best)


def test_an_interval_from_few_replicates_is_students():
    rng = np.random.default_rng(0)
    covered = []
    for estimate in rng.normal(0.3 - 0.002, 0.01, 4000):
        replicates = rng.normal(estimate - 0.002, 0.01, 6)
        figure = Sampled(np.full(5, estimate), estimate, replicates, replicates)
        low, high = quoted(figure, Scale((-1, 1)), 0.95, "both").interval
        covered.append(low < 0.3 < high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.012)


def test_check_lists_the_runs_that_the_parent_hamiltonian_needs(here, tmp_path):
    deep = "circuit(|101010> XY(1)@0,1 XY(1)@2,3 XY(1)@4,5 XY(1)@1,2 XY(1)@3,4)"
    keys = chain(deep) | {"observables": {"F": deep}}

    def checked(representation):
        (tmp_path / "s.toml").write_text(tomli_w.dumps(keys))
        return json.loads(here("check", "s.toml", "--representation", representation, "--json")[1])

    first = checked("mps")
    assert (
        first["ready"]
        and "3 neighbouring ions" in first["determines"]["reach"]
        and "lower limit" in first["missing"][0]
    )
    keys["run"] += [run | {"shots": 100} for run in first["additions"][0]["runs"]]
    assert not checked("mps")["missing"] and checked("direct")["observables"][0]["bounded"]


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--bond", 256], "Take a smaller --bond"),
        (["--bond", 0], "a whole number from 1 to 256"),
        (["--purification", "mixed"], "Give auto, noise, or"),
        (["--bond", 4, "--representation", "direct"], "is for the representation mps"),
        (["--bond", 4, "--kind", "collective"], "no detector an ion"),
        (["--bond", 4, "--estimator", "hedged"], "does not apply"),
        (["--bond", 4, "--observable", "S=entropy"], "gives no 'entropy'"),
        (["--bond", 4, "--observable", "F=mps(short.npy)"], "Give tensors of shape (6, bond, 2, bond)"),
    ],
)
def test_what_cannot_be_fitted_is_refused_at_once(flags, reason, here, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxtomo.analysis.chain.record.Beside", None)
    np.save(tmp_path / "short.npy", np.ones((5, 2, 2, 2)))
    rows = [f"psi,,{outcome},50" for outcome in ("000000", "111111")]
    (tmp_path / "bits.csv").write_text("\n".join(["state,pulses,outcome,count", *rows]))
    status, _, error = here("analyze", "bits.csv", *flags)
    assert status == 2 and reason in error


def test_a_period_is_a_small_whole_number():
    with pytest.raises(jt.InputError, match="a period from 1 to 8"):
        jt.experiment(qubits=20, runs=[{"state": "psi", "basis": "period(12)", "shots": 1}])
