"""Quantum error bars: the paper's numbers, the command, and what is said when they cannot be trusted."""

import inspect
import json

import jax.numpy as jnp
import numpy as np
import pytest
from examples import one_qubit
from scipy import stats

import jaxtomo as jt
from jaxtomo.analysis.errorbars import errorbars
from jaxtomo.cli import running
from jaxtomo.cli.app import execute
from jaxtomo.cli.commands.errorbars import command
from jaxtomo.uncertainty.posterior import region
from jaxtomo.uncertainty.posterior.peak import Peak, fit_peak

QUBIT = one_qubit({"Z": [900, 100]}, "|0>")


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "configure_jax", lambda: None)
    (tmp_path / "z.csv").write_text("basis,outcome,count\nZ,0,900\nZ,1,100\n")
    return str(tmp_path / "z.csv")


@pytest.mark.parametrize(
    ("parameters", "bars"),
    [((722.8, 319.6, 14.09), (0.03767, 0.01326, 0.001358)), ((8511, -476.8, 42.53), (0.06592, 0.008637, 1.377e-4))],
)
def test_the_papers_parameters_give_its_bars(parameters, bars):
    peak = Peak.of(*parameters)
    assert (peak.x0, peak.delta, peak.gamma) == pytest.approx(bars, rel=5e-4)
    assert peak.a1 == pytest.approx(parameters[1])


def test_the_papers_confidence_region():
    tail = region.log_tail(55_677, 4, 0.95)
    assert round(tail / np.log(10)) == -37 and round(region.enlargement(55_677, 4, 0.95), 2) == 0.1
    assert 1 - Peak.of(8511, -476.8, 42.53).threshold(tail, 1, True) == pytest.approx(0.85, abs=0.01)


def test_thresholds_far_below_the_smallest_float():
    gamma, gaussian = Peak.of(0, 3000, 20), Peak(0.5e10, 0, 0.5)
    assert stats.gamma(21, scale=1 / 3000).sf(gamma.threshold(np.log(1e-37), 1, True)) == pytest.approx(
        1e-37, rel=1e-3, abs=0
    )
    assert stats.norm(0.5, 1e-5).logsf(gaussian.threshold(-40_000, 1, True)) == pytest.approx(-40_000, abs=0.01)
    assert stats.norm(0.5, 1e-5).logcdf(gaussian.threshold(-40_000, 1, False)) == pytest.approx(-40_000, abs=0.01)


def test_the_fit_recovers_its_own_model_and_knows_another():
    edges = np.linspace(0.01, 0.09, 41)

    def fitted(cumulative):
        density = np.diff(cumulative) / np.diff(edges)
        return fit_peak(edges, density, np.sqrt(density / np.diff(edges) / 1e5))

    gamma_fit = fitted(stats.gamma(15, scale=1 / 400).cdf(edges))
    assert gamma_fit.good and (gamma_fit.peak.m, gamma_fit.peak.a1) == pytest.approx((14, 400), rel=2e-3)
    assert not fitted(stats.norm(0.04, 0.006).cdf(edges) + stats.norm(0.06, 0.006).cdf(edges)).good


def test_the_papers_simulated_data(data):
    path = data / "tomographer-bell" / "thedata.mat"
    distance = errorbars(path, target="ml", merit="trace-distance", samples=30_000).to_dict()
    assert list(distance["error_bars"].values()) == pytest.approx([0.03767, 0.01326, 0.001358], abs=2e-4)
    assert distance["fit"]["good"] and distance["warnings"] == []
    gradient, walk = (
        errorbars(path, target="rho_ref", sampler=sampler, samples=7000).to_dict() for sampler in ("gradient", "walk")
    )
    assert gradient["mean"] == pytest.approx(walk["mean"], abs=4 * np.hypot(gradient["mean_error"], walk["mean_error"]))
    for chain in (gradient, walk):  # Tomographer's figures
        assert chain["mean"] == pytest.approx(0.95705, abs=4 * chain["mean_error"]) and chain["sd"] == pytest.approx(
            0.0064, rel=0.04
        )


def test_the_command_gives_the_closed_form_and_a_report(table, tmp_path, capsys):
    assert execute(["errorbars", table, "--target", "|0>", "--json", "--out", str(tmp_path / "out")]) == 0
    document, law = json.loads(capsys.readouterr().out), stats.beta(902, 102)
    assert document["error_bars"]["f0"] == pytest.approx(901 / 1002, abs=2e-4)
    assert document["error_bars"]["delta"] == pytest.approx(np.sqrt(2) * law.std(), rel=0.02)
    assert document["credible_interval"] == pytest.approx(law.interval(0.95), abs=4e-4)
    found = document["confidence_region"]
    assert found["high_weight"] == pytest.approx([law.ppf(0.025 * 1000**-1.5), 1], abs=2e-3)
    assert found["interval"] == pytest.approx([found["high_weight"][0] - found["delta"], 1])
    stored = jt.load_result(tmp_path / "out")
    assert stored.to_dict() == document and stored.arrays["values"].mean() == pytest.approx(document["mean"])
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(title in page for title in ("Linear scale", "Log scale", "Binning analysis", "profile interval"))


def test_chains_that_have_not_mixed_give_no_numbers_to_quote(table, capsys):
    assert execute(["errorbars", table, "--target", "|0>", "--chains", "4", "--max-steps", "1"]) == 3
    printed = capsys.readouterr()
    assert "did not converge" in printed.err and "f0" not in printed.out and "credible" not in printed.out


def test_figures_of_merit_agree_with_their_definitions_on_the_same_draws():
    def values(**keywords):
        return errorbars(QUBIT, samples=400, **keywords).arrays["values"][:, :128]

    fidelity = values(target="|0>")
    assert values(observable="Z") == pytest.approx(2 * fidelity - 1)
    assert values(target="|0>", merit="purified-distance") == pytest.approx(np.sqrt(1 - fidelity))
    assert values(merit=lambda state: state[0, 0].real) == pytest.approx(fidelity)


def test_what_the_theory_leaves_out_is_said():
    purity = errorbars(QUBIT, merit="purity", samples=2000).to_dict()
    assert purity["confidence_region"] is None and "no δ shift" in purity["no_region_because"]
    assert all(words in " ".join(purity["warnings"]) for words in ("do not determine", "only a description"))
    mixed = errorbars(QUBIT, target=np.diag([0.8, 0.2]), samples=2000).to_dict()
    assert mixed["confidence_region"] is None and not mixed["merit"]["modelled"]
    humps = errorbars(QUBIT, merit=lambda state: jnp.tanh(20 * state[0, 1].real), samples=2000)
    assert "f0 =" not in repr(humps) and any(
        "poor" in warning or "no error bars" in warning for warning in humps.warnings
    )


def test_a_fixed_calibration_is_the_papers_povm_and_sampling_it_widens_the_bars():
    runs = [("|0>", [170, 30]), ("|1>", [40, 160]), ("psi", [12_000, 8000])]
    experiment = jt.experiment(qubits=1, readout={"edges": [0]}, runs=[{"state": s, "histogram": h} for s, h in runs])
    fixed, sampled = (
        errorbars(experiment, target="|0>", calibration=calibration, samples=8000).to_dict()
        for calibration in ("fixed", "sampled")
    )
    assert fixed["mean"] == pytest.approx((0.6 - 0.2) / 0.65, abs=5e-4)
    assert fixed["sd"] == pytest.approx(np.sqrt(0.24 / 20_000) / 0.65, rel=0.04)
    assert fixed["confidence_region"]["shots"] == 20_000 and sampled["confidence_region"] is None
    propagated = np.sqrt(0.24 / 20_000 + (0.615**2 * 0.85 * 0.15 + 0.385**2 * 0.16) / 200) / 0.65
    assert sampled["sd"] == pytest.approx(propagated, rel=0.08)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "names no figure of merit"),
        (["--merit", "trace-distance"], "needs a target"),
        (["--merit", "fidelty", "--target", "ml"], "fidelity"),
        (["--target", "|00>"], "target"),
        (["--target", "ml", "--observable", "Z"], "of its own"),
        (["--observable", "X", "--observable", "Z"], "take one"),
        (["--target", "ml", "--state", "other"], "no unknown state"),
        (["--target", "ml", "--sampler", "nuts"], "gradient or walk"),
        (["--target", "ml", "--histogram-range", "1,0"], "lower and upper end"),
        (["--target", "ml", "--samples", "3"], "from 400"),
        (["--observable", "I"], "same value in every state"),
    ],
)
def test_bad_input_has_status_two(table, flags, cause, capsys):
    assert execute(["errorbars", table, *flags]) == 2
    assert cause in capsys.readouterr().err


def test_large_states_and_unusable_functions_are_refused(tmp_path):
    (tmp_path / "seven.csv").write_text("basis,outcome,count\nZZZZZZZ,0000000,5\n")
    with pytest.raises(jt.InputError, match="up to 64"):
        errorbars(tmp_path / "seven.csv", target="ghz")
    for function, cause in ((jnp.diag, "one real number"), (lambda state: jnp.log(state[0, 1].real), "not finite")):
        with pytest.raises(jt.InputError, match=cause):
            errorbars(QUBIT, merit=function)


def test_flags_and_keywords_are_the_same():
    flags, keywords = (
        {
            name: parameter.default
            for name, parameter in inspect.signature(function).parameters.items()
            if name not in left
        }
        for function, left in ((command, ("file", "json", "out")), (errorbars, ("source", "progress")))
    )
    assert flags == keywords


def test_a_process_measured_on_one_input_has_its_closed_form(tmp_path):
    # Under the flat prior, the chance that a qubit channel keeps |0> is Beta(4, 4).
    (tmp_path / "one.csv").write_text("prepare,basis,outcome,count\n0,Z,0,900\n0,Z,1,100\n")
    result, law = (
        errorbars(tmp_path / "one.csv", merit=lambda choi: 2 * choi[0, 0].real, samples=5000),
        stats.beta(904, 104),
    )
    document = result.to_dict()
    assert document["mean"] == pytest.approx(law.mean(), abs=4 * document["mean_error"]) and result.converged
    assert document["sd"] == pytest.approx(law.std(), rel=0.04) and "channel" in document["no_region_because"]
    assert np.einsum("iaja->ij", result.states["process"].reshape(2, 2, 2, 2)) == pytest.approx(np.eye(2) / 2)
    gate = errorbars(tmp_path / "one.csv", target="x", samples=400)
    assert gate.to_dict()["mean"] == pytest.approx(gate.states["process"][1:3, 1:3].sum().real / 2)
    assert any("do not determine" in warning for warning in gate.warnings)
