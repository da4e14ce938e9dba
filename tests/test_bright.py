"""``bright = "|0>"``: a lab whose |0> shines.

Flipping every qubit of the states, the pulses and the observables must give the numbers of a lab whose |1> shines.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo import io
from jaxtomo.description.outcomes import outcome_labels, underlying_povm
from jaxtomo.models.apparatus import adjustable_model
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.process import draw_process, prepare_process
from jaxtomo.models.simulation.scenario import draw_experiment, prepare_scenario, true_populations, true_states
from jaxtomo.models.spaces.blocks import joined
from jaxtomo.models.spaces.symmetric import operator_blocks, state_blocks
from jaxtomo.report.sections import spin_blocks

ANSWERS = Path(__file__).parent / "fixtures" / "answers"
FLIP = str.maketrans("01RL", "10LR")
LIGHT = {"background": 1, "bright": 20, "depump": 0.05}


def scenario(bright, ket, readout=None, truth=LIGHT, addressed=False, noise=None, **keys):
    """X on every qubit exchanges 0 with 1 and R with L, and changes the sign of a pulse's phase."""
    flip, sign = (FLIP, -1) if bright == 0 else ({}, 1)
    ions = len(ket)
    pulses = ["", f"R(1, {sign * 0.7})", f"R(pi/2, {sign * 2}){'@0' * addressed}"]
    patterns = [f"{bits:0{ions}b}" for bits in range(2**ions)] if ions < 4 else ["0" * ions, "1" * ions]
    return jt.experiment(
        qubits=ions,
        readout={"bright": f"|{bright}>"} | (readout or {}),
        runs=[{"state": f"|{bits.translate(flip)}>", "shots": 1000} for bits in patterns]
        + [{"state": "psi", "pulses": text, "shots": 1000} for text in pulses],
        truth={"states": {"psi": {"state": f"|{ket.translate(flip)}>"} | (noise or {})}, "readout": truth},
        **keys,
    )


CONFUSION = [[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0, 0.3, 0.7]]
LEAKY = {"levels": 3, "noise": {"leakage": 0.2}}


@pytest.mark.parametrize(
    "ket, keys",
    [
        ("1R", {}),
        ("1R", {"readout": {"noise": "poisson"}}),
        ("1R", {"readout": {"noise": "convolution"}}),
        ("1R", {"readout": {"noise": "none"}, "truth": None}),
        ("1R", {"readout": {"transition": CONFUSION}, "truth": None}),
        ("1R", {"truth": {"poisson": [1, 15, 40]}}),
        ("1R", {"readout": {"kind": "individual"}, "addressed": True}),
        ("1R0", {"readout": {"kind": "individual", "noise": "product", "crosstalk": True}, "addressed": True}),
        ("1R0", {"readout": {"groups": [[2], [0, 1]]}, "addressed": True}),
        ("1R", LEAKY),
        ("1R", LEAKY | {"readout": {"leaked": "bright"}}),
        ("1R", {"noise": {"leakage": 0.2}}),
        ("1R01+1", {"readout": {"kind": "individual", "noise": "none"}, "truth": None, "addressed": True}),
        ("1R11R11", {"readout": {"noise": "none"}, "truth": None}),
        ("1R11R1", {"readout": {"noise": "none"}, "truth": None}),
    ],
)
def test_flipping_every_qubit_gives_the_same_counts_and_the_same_model(ket, keys):
    usual, flipped = (scenario(bright, ket, **keys) for bright in (1, 0))
    first, second = prepare_scenario(usual), prepare_scenario(flipped)
    assert type(first.design) is type(second.design)
    np.testing.assert_allclose(true_populations(flipped), true_populations(usual), atol=1e-12)
    np.testing.assert_allclose(second.design.known, first.design.known, atol=1e-12)
    np.testing.assert_allclose(
        second.model.measurement.apply(true_states(flipped)),
        first.model.measurement.apply(true_states(usual)),
        atol=1e-12,
    )
    # Rounding can change the pilot sample that chooses the bins, so both get the same edges.
    if usual.readout.transition is None:
        second = prepare_scenario(io.override(flipped, edges=[list(edges) for edges in first.edges]))
    np.testing.assert_allclose(second.counts, first.counts, atol=1e-8)


def test_pauli_bases_keep_their_fast_model_and_count_the_bright_ions():
    runs = [{"state": "psi", "basis": basis, "shots": 100} for basis in ("ZYZX", "XYZZ")]
    readout = {"kind": "individual", "noise": "none", "bright": "|0>"}
    built = jt.experiment(qubits=4, readout=readout, runs=runs, truth={"states": {"psi": {"state": "|1R0->"}}})
    measurement = prepare_scenario(built).model.measurement
    states = jnp.asarray(true_states(built))
    populations = np.asarray(measurement.apply(states))
    assert type(measurement).__name__ == "PauliMeasurement"
    assert populations[0, 0b0110] == pytest.approx(1) and outcome_labels(built)[0b0110] == "1001"
    np.testing.assert_allclose(populations, true_populations(built), atol=1e-12)
    weights = jnp.asarray(np.random.default_rng(0).normal(size=populations.shape))
    assert np.vdot(measurement.adjoint(weights), states).real == pytest.approx((weights * populations).sum())


@pytest.mark.parametrize("leaked, bright_ions", [("dark", 1), ("bright", 2)])
def test_a_leaked_ion_reads_as_it_is_told(leaked, bright_ions):
    readout = {"bright": "|0>", "leaked": leaked}
    built = jt.experiment(qubits=2, levels=3, readout=readout, runs=[{"state": "|02>", "histogram": [1]}])
    assert np.einsum("kab,ba->k", underlying_povm(built), built.known["|02>"].density())[bright_ions] == 1


def test_systematic_errors_obey_the_symmetry():
    found = []
    for bright, phase in ((1, 0.03), (0, -0.03)):
        built = scenario(bright, "1R")
        model = adjustable_model(built, prepare_scenario(built).model).with_errors(np.array([0.02, phase, 0.05, 0.1]))
        found.append(model.measurement.apply(true_states(built)))
    np.testing.assert_allclose(*found, atol=1e-12)


@pytest.mark.parametrize("by_override", [False, True])
def test_the_words_of_the_notation_follow_the_key(by_override):
    texts = {"dark": "dark", "bright": "fidelity(bright)", "two": "population(2)", "w": "w", "z": "ZII"}
    built = jt.experiment(
        qubits=3,
        readout={} if by_override else {"bright": "|0>"},
        known={"lit": "bright", "mixed": "|001>"},
        observables=texts,
        runs=[{"state": "psi", "histogram": [1]}],
    )
    built = io.override(built, bright="|0>") if by_override else built
    diagonals = {name: observable.matrix().diagonal().real for name, observable in built.observables.items()}
    assert built.known["lit"].ket()[0] == diagonals["bright"][0] == diagonals["dark"][0b111] == 1
    assert np.flatnonzero(diagonals["two"]).tolist() == np.flatnonzero(diagonals["w"]).tolist() == [1, 2, 4]
    assert diagonals["z"][0] == 1
    blocks = joined(operator_blocks(built.observables["two"])) @ joined(state_blocks(built.known["mixed"]))
    assert np.trace(blocks) == pytest.approx(1)


def test_simulated_files_keep_the_key_and_the_light(tmp_path):
    drawn = draw_experiment(scenario(0, "1R", {"noise": "poisson"}))
    loaded = jt.load(io.write_experiment(drawn, tmp_path))
    means = {run.state: run.data.counts @ run.data.values[:, 0] / run.shots for run in loaded.runs}
    assert loaded.space.bright == 0 and not prepare_data(loaded).warnings
    assert [means["|00>"], means["|11>"]] == pytest.approx([40, 1], abs=0.7)
    assert "bright" not in io.write_experiment(draw_experiment(scenario(1, "1R")), tmp_path / "usual").read_text()


def test_a_process_is_simulated_written_and_modelled_with_the_key(tmp_path):
    document = {
        "qubits": 1,
        "readout": {"bright": "|0>"},
        "run": [{"prepare": "minimal", "basis": "all", "shots": 100}],
        "truth": {"process": {"gate": "R(pi/2, 0)"}},
    }
    truth = io.from_document(document, tmp_path, "process")
    prepared = prepare_process(jt.load(io.write_experiment(draw_process(truth), tmp_path)))
    populations = np.asarray(prepared.model.measurement.apply(truth.true_state))
    # The gate takes |R> to |0>, which is bright.
    (row,) = (i for i, run in enumerate(truth.runs) if (run.state, run.setting.text) == ("prepare R", "Z"))
    assert prepared.counts[row].tolist() == [0, 100] and populations[row] == pytest.approx([0, 1])
    np.testing.assert_allclose(populations, prepare_process(truth).counts / 100, atol=1e-12)


def test_the_report_numbers_a_block_by_its_bright_ions():
    block = {"j": 1, "multiplicity": 1, "weight": 1.0, "real": np.eye(3).tolist(), "imag": np.zeros((3, 3)).tolist()}
    for bright, labels in ((1, ["0", "1", "2"]), (0, ["2", "1", "0"])):
        assert list(spin_blocks._heat_maps("psi", block, {"sites": 2, "bright": bright}).plots[0].rows) == labels


def test_the_bell_state_of_a_lab_whose_zero_is_bright():
    model, counts = jt.prepare(ANSWERS / "zero-is-bright.toml")
    state = np.asarray(jt.fit(model, counts).states[0])
    error = 1 - (state[0, 0] + state[3, 3]).real / 2 - abs(state[3, 0])
    assert error == pytest.approx(0.001, abs=0.002) and np.angle(state[3, 0]) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("value", [0, 20.0, "0", "|00>", "|+>", "dark", True])
def test_the_key_takes_only_the_ket_of_one_qubit(value):
    with pytest.raises(jt.InputError, match=r'experiment, readout: `bright` is .*bright = "\|0>"'):
        jt.experiment(qubits=2, readout={"bright": value}, runs=[{"state": "psi", "histogram": [1]}])


@pytest.mark.parametrize("size, run", [({"dimension": 3}, {}), ({"qubits": 1}, {"measure": "trine"})])
def test_the_key_is_refused_where_nothing_shines(size, run):
    with pytest.raises(jt.InputError, match="`bright`"):
        jt.experiment(**size, readout={"bright": "|0>"}, runs=[{"state": "psi", "histogram": [1]} | run])
