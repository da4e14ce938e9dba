"""Each test provokes a refusal or a warning, follows the remedy that it names, and checks the result.

Most use one design of two ions, so that few fits are compiled.
"""

import re
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo import io
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.simulation.scenario import draw_experiment, prepare_scenario

ANSWERS = Path(__file__).parent / "fixtures" / "answers"
SHOTS = 20_000
MEANS = np.array([1, 21, 41])
EDGES = [9, 30]
PSI = [0.1, 0.3, 0.6]  # the chances of no, one and two ions in |1>
POPULATIONS = {
    "|00>": [1, 0, 0],
    "|11>": [0, 0, 1],
    "|01>": [0, 1, 0],
    "psi": PSI,
    "dark": [1, 0, 0],
    "bright": [0, 0, 1],
}


def run(state, means=MEANS, populations=None):
    rng = np.random.default_rng(0)
    ones = rng.choice(3, SHOTS, p=POPULATIONS[state] if populations is None else populations)
    return {"state": state, "data": rng.poisson(means[ones])}


def two_ions(*states, means=MEANS, more=(), levels=None, **readout):
    runs = [*(run(state, means) for state in states), *more]
    return jt.experiment(qubits=2, levels=levels, readout=readout, runs=runs)


def refusal(experiment, **options):
    with pytest.raises(jt.InputError) as caught:
        jt.prepare(experiment, **options)
    return str(caught.value)


@contextmanager
def refused(remedy):
    with pytest.raises(jt.InputError, match=re.escape(remedy)):
        yield


def named_models(message):
    """The values of `noise` that a message offers with the references as they are."""
    offer = message.partition("With the present references")[2]
    return re.findall(r'"([a-z]+)"', offer)


def fitted(experiment, **options):
    fit = jt.fit(*jt.prepare(experiment, **options))
    assert fit.converged
    return np.asarray(fit.states[-1])


def assert_finds_psi(experiment, **options):
    diagonal = fitted(experiment, **options).diagonal().real
    assert [diagonal[0], diagonal[1] + diagonal[2], diagonal[3]] == pytest.approx(PSI, abs=0.015)


def assert_models_psi(experiment, **options):
    """Without a fit, which compiles for long: the model's first readout takes the true state to the frequencies."""
    model, counts = jt.prepare(experiment, **options)
    states = np.diag([PSI[0], PSI[1], 0, PSI[2]])[None].astype(complex)
    expected = model.readout.apply(model.readout.start(counts), model.measurement.apply(states))
    frequencies = counts / counts.sum(1, keepdims=True)
    np.testing.assert_allclose(np.cumsum(expected, 1), np.cumsum(frequencies, 1), atol=0.04)


def test_two_calibration_states_on_bits_are_sent_to_the_product_readout():
    file = ANSWERS / "two-calibrations.csv"
    for noise in ("free", "poisson", "convolution", "none"):
        message = refusal(file, noise=noise)
        assert named_models(message) == ["product"] and "--noise product" in message
    bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    assert (bell @ fitted(file, noise="product") @ bell).real == pytest.approx(1, abs=0.01)


def test_two_references_on_one_detector():
    experiment = two_ions("|00>", "|11>", "psi")
    message = refusal(experiment)
    assert named_models(message) == ["poisson", "convolution"]
    for noise in named_models(message):
        assert_models_psi(experiment, noise=noise)
    assert 'Add a reference run of state = "|00>" with pulses = "R(pi/2, 0)"' in message
    added = run("|00>", populations=[0.25, 0.5, 0.25]) | {"pulses": "R(pi/2, 0)"}
    assert_finds_psi(two_ions("|00>", "|11>", "psi", more=[added], edges=EDGES))


def test_two_calibration_states_of_many_qubits_are_sent_to_the_product_readout():
    runs = [{"state": f"|{bit * 9}>", "data": np.full((20, 9), int(bit))} for bit in "01"]
    experiment = jt.experiment(qubits=9, runs=[*runs, runs[1] | {"state": "psi"}])
    assert named_models(refusal(experiment)) == ["product"]
    model, counts = jt.prepare(experiment, noise="product")
    np.testing.assert_allclose(model.readout.start(counts), np.tile(np.eye(2), (9, 1, 1)), atol=0.01)


def test_voltages_are_never_sent_to_a_model_of_photons():
    def voltages(*states, **readout):
        runs = [{"state": state, "data": run(state)["data"] - 0.25} for state in states]
        return jt.experiment(qubits=2, readout={"edges": EDGES} | readout, runs=runs)

    for noise in ("free", "convolution", "product"):
        message = refusal(voltages("|00>", "|11>", "psi", noise=noise))
        assert "Add a reference run" in message and not named_models(message) and "poisson" not in message
    with refused('or else "free"'):
        voltages("|00>", "|11>", "|01>", "psi", noise="poisson")
    assert_finds_psi(voltages("|00>", "|11>", "|01>", "psi", noise="free"))


def test_dim_photon_counts_are_not_taken_for_outcomes():
    runs = [{"state": "|0>", "histogram": [99, 1]}, {"state": "|1>", "histogram": [90, 10]}]
    experiment = jt.experiment(qubits=1, readout={"noise": "poisson"}, runs=[*runs, runs[0] | {"state": "psi"}])
    assert prepare_data(experiment).model.readout.guess[:2] == pytest.approx([0.01, 0.09])


def test_no_references_at_all():
    assert 'noise = "none" (--noise none) with thresholds as `edges`' in refusal(two_ions("psi"))
    assert "thresholds as `edges`" in refusal(two_ions("psi"), noise="none")
    diagonal = fitted(two_ions("psi"), noise="none", edges=EDGES).diagonal().real
    assert diagonal[[0, 3]] == pytest.approx([PSI[0], PSI[2]], abs=0.03)  # Thresholds misread some shots.


def test_one_reference_for_the_poisson_model():
    message = refusal(two_ions("|00>", "psi", noise="poisson"))
    assert_models_psi(two_ions(*re.findall(r'state = "(.*?)"', message), "psi", noise="poisson"))


def test_references_that_a_perfect_readout_cannot_give():
    assert named_models(refusal(two_ions("|00>", "|11>", "psi", noise="none", edges=EDGES)))[0] == "poisson"
    assert_models_psi(two_ions("|00>", "|11>", "psi", noise="poisson", edges=EDGES))
    experiment = two_ions("|00>", "|11>", "|01>", "psi", noise="none", edges=EDGES)
    assert_finds_psi(experiment, noise=named_models(refusal(experiment))[0])


def test_counts_too_large_for_a_model_of_photons():
    experiment = two_ions("|00>", "|11>", "|01>", "psi", means=200 * MEANS, noise="poisson", edges=[2000, 6000])
    assert named_models(refusal(experiment)) == ["free"]
    assert_finds_psi(experiment, noise="free")


def test_the_product_readout_on_one_detector():
    experiment = two_ions("|00>", "|11>", "|01>", "psi", noise="product", edges=EDGES)
    assert_finds_psi(experiment, noise=named_models(refusal(experiment))[0])


def test_references_too_small_to_choose_bins():
    runs = [{"state": state, "data": [mean]} for state, mean in zip(("|00>", "|01>", "|11>"), MEANS, strict=True)]
    assert "Give `edges`" in refusal(two_ions(more=[*runs, run("psi")]))
    assert jt.prepare(two_ions(more=[*runs, run("psi")]), edges=EDGES)[1][:3].tolist() == np.eye(3).tolist()


def test_a_calibrated_matrix_without_its_edges():
    assert "Give the `edges`" in refusal(two_ions("psi", transition=CALIBRATED["transition"]))
    assert_models_psi(two_ions("psi", **CALIBRATED))


def test_a_column_too_many():
    def with_clock(**keys):
        runs = [run(state) | keys for state in ("|00>", "|11>", "|01>", "psi")]
        stamped = [run | {"data": np.stack([run["data"], np.arange(SHOTS)], 1)} for run in runs]
        return jt.experiment(qubits=2, readout={"edges": EDGES}, runs=stamped)

    with refused("`columns = [0]`"):
        with_clock()
    assert_finds_psi(with_clock(columns=[0]))


def test_fewer_detectors_than_ions():
    runs = [{"state": "psi", "data": [[2, 0]] * 3}]
    with refused("with `groups` in [readout]"):
        jt.experiment(qubits=3, readout={"noise": "none"}, runs=runs)
    model, counts = jt.prepare(jt.experiment(qubits=3, readout={"noise": "none", "groups": [[0, 1], [2]]}, runs=runs))
    state = np.diag(np.arange(8) == 0b110)[None].astype(complex)
    np.testing.assert_allclose(3 * model.measurement.apply(state), counts, atol=1e-12)


CALIBRATED = {"edges": EDGES, "transition": [[0.999, 0.001, 0], [0.003, 0.973, 0.024], [0, 0.046, 0.954]]}


@pytest.mark.parametrize("readout", [{"noise": "poisson"}, {"noise": "convolution"}, CALIBRATED])
@pytest.mark.parametrize("shining, means", [(0, MEANS[::-1]), (1, MEANS)])
def test_a_model_that_assumes_the_wrong_bright_state_is_refused(readout, shining, means):
    message = refusal(two_ions("|00>", "|11>", "psi", means=means, bright=f"|{1 - shining}>", **readout))
    (ket,) = re.findall(r'set bright = "(.*?)" in \[readout\]', message)
    assert_models_psi(two_ions("|00>", "|11>", "psi", means=means, bright=ket, **readout))


def test_a_perfect_readout_with_the_wrong_bright_state_is_refused():
    runs = [{"state": "|00>", "histogram": [0, 0, 50]}, {"state": "psi", "histogram": [600, 300, 100]}]
    assert 'set bright = "|0>"' in refusal(jt.experiment(qubits=2, readout={"noise": "none"}, runs=runs))
    assert_models_psi(jt.experiment(qubits=2, readout={"noise": "none", "bright": "|0>"}, runs=runs))


def test_the_warning_of_swapped_references_names_the_key_and_then_goes_silent():
    states = "|00>", "|11>", "|01>", "psi"
    (warning,) = prepare_data(two_ions(*states, means=MEANS[::-1], edges=EDGES)).warnings
    assert 'set bright = "|0>" in [readout]' in warning
    told = two_ions(*states, means=MEANS[::-1], edges=EDGES, bright="|0>")
    assert not prepare_data(told).warnings
    assert_finds_psi(told)


def test_a_leaked_level_with_the_wrong_bright_state_is_refused():
    states = "|00>", "|11>", "|01>", "psi"
    assert 'set bright = "|0>"' in refusal(two_ions(*states, means=MEANS[::-1], levels=3))
    prepared = prepare_data(two_ions(*states, means=MEANS[::-1], levels=3, bright="|0>"))
    assert not prepared.warnings and prepared.design.effects[0, 0, 8, 8] == 1  # |22> gives no bright ion.


def test_readout_only_data(tmp_path):
    message = refusal(ANSWERS / "readout-only.csv")
    assert "as by a threshold" in message and "`state,outcome,count`" in message and 'measure = "unknown"' in message
    rows = [line.split(",") for line in (ANSWERS / "readout-only.csv").read_text().split()[1:]]
    outcomes = {ket: [int(float(value) > -0.9) for state, value in rows if state == ket] for ket in ("|0>", "|1>")}
    lines = [f"{ket},{bit},{bits.count(bit)}\n" for ket, bits in outcomes.items() for bit in (0, 1)]
    (tmp_path / "outcomes.csv").write_text("state,outcome,count\n" + "".join(lines))
    runs = [{"state": ket, "measure": "unknown", "data": bits} for ket, bits in outcomes.items()]
    assigned = (1 - np.mean(outcomes["|0>"]) + np.mean(outcomes["|1>"])) / 2
    for followed in (tmp_path / "outcomes.csv", jt.experiment(qubits=1, runs=runs)):
        figure = jt.analyze(followed, replicates=0).to_dict()["observables"][0]
        assert (figure["name"], figure["estimate"]) == ("assignment_fidelity", pytest.approx(assigned, abs=1e-5))


def test_bright_and_dark_are_references_where_the_readout_needs_them(tmp_path):
    experiment = two_ions("dark", "bright", "|01>", "psi", edges=EDGES)
    assert experiment.unknown == ("psi",) and not experiment.warnings
    assert_finds_psi(experiment)
    assert_models_psi(two_ions("dark", "bright", "psi", noise="poisson"))
    assert jt.load(io.write_experiment(experiment, tmp_path)).unknown == ("psi",)


def test_bright_as_a_reference_follows_the_key():
    more = [run("dark"), run("bright"), run("|01>"), run("psi", MEANS[::-1])]
    assert_finds_psi(two_ions(more=more, edges=EDGES, bright="|0>"))


def test_an_unknown_state_that_is_called_bright_stays_unknown():
    calibrated = two_ions("|00>", "|11>", "|01>", "bright")
    perfect = io.override(two_ions("dark", "bright", "psi"), noise="none", edges=EDGES)
    assert calibrated.unknown == ("bright",) and perfect.unknown == ("dark", "bright", "psi")
    assert all("'bright' is treated as unknown" in " ".join(analysis.warnings) for analysis in (calibrated, perfect))
    again = io.override(perfect, noise="poisson")
    assert again.unknown == ("psi",) and not again.warnings


def test_a_table_without_kets_must_say_how_many_ions_are_bright(tmp_path):
    def table(dark, bright):
        names = {"dark": dark, "bright": bright, "|01>": "|01>", "psi": "psi"}
        states = names if "|" in dark else ["dark", "bright", "psi"]
        rows = [f"{names[state]},{photons}\n" for state in states for photons in run(state)["data"]]
        (tmp_path / "shots.csv").write_text("state,photons\n" + "".join(rows))
        return tmp_path / "shots.csv"

    assert "as kets with one character an ion" in refusal(table("dark", "bright"))
    assert_finds_psi(table("|00>", "|11>"), edges=EDGES)


def test_bright_and_dark_in_a_scenario():
    runs = [{"state": state, "shots": 100} for state in ("dark", "bright", "psi")]
    truth = {"states": {"psi": {"state": "|1>"}, "bright": {"depolarising": 0.2}}}
    counts = prepare_scenario(jt.experiment(qubits=1, runs=runs, truth=truth)).counts
    np.testing.assert_allclose(counts, [[100, 0], [10, 90], [0, 100]])
    truth["states"]["bright"] = {"state": "|+>"}
    assert jt.experiment(qubits=1, runs=runs, truth=truth).unknown == ("bright", "psi")


def in_bases(bases, references=(), true_readout=None, **readout):
    runs = [{"state": ket, "shots": 100} for ket in references]
    runs += [{"state": "psi", "basis": basis, "shots": 100} for basis in bases]
    truth = {"states": {"psi": {"state": "|1R>"}}, "readout": true_readout}
    return jt.experiment(qubits=2, readout=readout, runs=runs, truth=truth)


ALL_BASES = list(map("".join, product("XYZ", repeat=2)))


@pytest.mark.parametrize(
    "scenario",
    [
        in_bases(ALL_BASES, noise="none"),
        in_bases(ALL_BASES, ["|00>", "|01>", "|10>", "|11>"], {"bright": 20}),
        in_bases(ALL_BASES, ["|00>", "|11>"], {"bright": 20}, noise="product"),
    ],
)
def test_a_scenario_in_pauli_bases_gets_a_detector_a_qubit(scenario):
    prepared = prepare_scenario(scenario)
    assert draw_experiment(scenario).detectors == 2 and len(prepared.bases[0]) == 16 and not prepared.warnings


@pytest.mark.parametrize(
    "scenario",
    [in_bases(["XX", "YY", "ZZ"], noise="none"), in_bases(ALL_BASES, ["|00>", "|01>", "|11>"], {"bright": 20})],
)
def test_a_scenario_in_pauli_bases_that_may_mean_one_detector_is_asked(scenario):
    (warning,) = scenario.warnings
    assert scenario.detectors == 1
    for kind, detectors in zip(re.findall(r'kind = "(.*?)"', warning), (2, 1), strict=True):
        told = io.override(scenario, kind=kind)
        assert draw_experiment(told).detectors == detectors and not told.warnings


def test_a_table_whose_zero_is_bright_takes_the_flag(here):
    rows = [f"{state},{n}\n" for state in ("|00>", "|11>", "psi") for n in run(state, MEANS[::-1])["data"]]
    Path("shots.csv").write_text("state,photons\n" + "".join(rows))
    status, _, err = here("check", "shots.csv", "--noise", "poisson")
    assert status == 2 and '--bright "|0>"' in err
    status, out, err = here("check", "shots.csv", "--noise", "poisson", "--bright", "|0>")
    assert (status, err) == (0, "") and "|0> is bright" in out
    assert_models_psi("shots.csv", noise="poisson", bright="|0>")


def test_voltages_of_a_bright_zero_are_put_at_one():
    rng = np.random.default_rng(0)
    runs = [{"state": ket, "data": rng.normal(mean, 0.1, (200, 2))} for ket, mean in (("|0>", 3), ("|1>", -1))]
    experiment = jt.experiment(qubits=1, readout={"bright": "|0>"}, runs=runs)
    assert [run.data.values.mean() for run in experiment.runs] == pytest.approx([1, 0], abs=0.01)


def test_simulate_shows_the_warning_of_one_detector(here):
    runs = 'qubits = 2\n[[run]]\nstate = "psi"\nbasis = "XX"\nshots = 9\n'
    Path("scenario.toml").write_text(runs + '[truth.states.psi]\nstate = "ghz"')
    status, _, err = here("simulate", "scenario.toml", "--out", "data")
    assert status == 0 and 'kind = "individual"' in err
