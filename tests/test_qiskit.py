"""Data and objects that the real Qiskit, Qiskit Experiments and QuTiP make."""

import json
import re

import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo.algebra.channels import choi_from_kraus
from jaxtomo.algebra.space import Space
from jaxtomo.notation import parse_state
from jaxtomo.notation.gates import parse_gate

qiskit = pytest.importorskip("qiskit")
info = pytest.importorskip("qiskit.quantum_info")
framework = pytest.importorskip("qiskit_experiments.framework")
library = pytest.importorskip("qiskit_experiments.library")
basis = pytest.importorskip("qiskit_experiments.library.tomography.basis")

SHOTS = 10**6
ONE_PLUS = parse_state("|1+>", Space(2)).density()
ERRORS = np.array([[[0.95, 0.05], [0.1, 0.9]], [[0.98, 0.02], [0.2, 0.8]]])  # qubit, state, outcome


def circuit(qubits, *gates):
    built = qiskit.QuantumCircuit(qubits)
    for name, *arguments in gates:
        getattr(built, name)(*arguments)
    return built


def one_plus():
    return circuit(2, ("x", 0), ("h", 1))


def measuring(*rotations):
    return basis.LocalMeasurementBasis("custom", [circuit(1, *gates) for gates in rotations])


def xyz():
    return measuring([("h", 0)], [("sdg", 0), ("h", 0)], [])


def exact(experiment, errors=None):
    """The ExperimentData of the experiment's own circuits, with no shot noise."""
    data = framework.ExperimentData(experiment=experiment)
    for nested in experiment.circuits():
        made = nested.decompose(["StateTomography*"])  # A batch wraps the circuits that it moves to other qubits.
        steps = [step for step in made.data if step.name == "measure"]
        measured = {made.find_bit(step.clbits[0]).index: made.find_bit(step.qubits[0]).index for step in steps}
        qubits = [measured[clbit] for clbit in sorted(measured)]
        chances = info.Statevector(made.remove_final_measurements(inplace=False)).probabilities(qubits)
        if errors is not None:
            chances = chances @ np.kron(*errors[qubits[::-1]])
        counts = {f"{number:0{len(qubits)}b}": round(SHOTS * chance) for number, chance in enumerate(chances)}
        data.add_data({"counts": counts, "metadata": nested.metadata})
    return data


def assert_explained(experiment, states, transition=None):
    """Every run has the frequencies of its state, which ``states`` gives by name."""
    states = states | {name: state.density() for name, state in experiment.known.items()}
    assert set(states) == {run.state for run in experiment.runs}
    for run in experiment.runs:
        unitary = run.setting.unitary()
        chances = (unitary @ states[run.state] @ unitary.conj().T).diagonal().real
        seen = np.zeros((2,) * experiment.space.sites)
        seen[tuple(run.data.values.astype(int).T)] = run.data.counts / SHOTS
        assert seen.ravel() == pytest.approx(chances if transition is None else chances @ transition, abs=1e-5)


def saved(folder, content):
    (folder / "data.json").write_text(json.dumps(content))
    return folder / "data.json"


@pytest.mark.parametrize("analysis", ["default", None])
@pytest.mark.parametrize(
    "measurement", [basis.PauliMeasurementBasis, xyz, lambda: measuring([("x", 0)], [("u", 1, 2, 3, 0)], [("sx", 0)])]
)
def test_the_measurement_basis_is_the_experiments(measurement, analysis):
    experiment = jt.load(exact(library.StateTomography(one_plus(), measurement_basis=measurement(), analysis=analysis)))
    assert_explained(experiment, {"state": ONE_PLUS})
    assert len(experiment.warnings) == 1


def test_json_states_the_basis_that_it_assumes_and_takes_another(tmp_path):
    circuits = exact(library.StateTomography(one_plus(), measurement_basis=xyz())).data()
    assert "m_idx is taken to count through Z, X, Y" in jt.load(saved(tmp_path, circuits)).warnings[1]
    stated = jt.load(saved(tmp_path, {"measurement_basis": "XYZ", "circuits": circuits}))
    assert_explained(stated, {"state": ONE_PLUS})
    assert len(stated.warnings) == 1


def assert_is_gate(experiment, text):
    (unitary,) = parse_gate(text, experiment.space, experiment.space, None).kraus
    assert_explained(
        experiment, {name: unitary @ sent.density() @ unitary.conj().T for name, sent in experiment.prepared.items()}
    )


def test_the_preparation_basis_is_the_experiments():
    gates = [[("h", 0)], [("x", 0)], [("u", 1, 2, 3, 0)]]
    preparation = basis.LocalPreparationBasis("custom", [circuit(1, *steps) for steps in gates])
    made = library.ProcessTomography(circuit(2, ("cx", 0, 1)), measurement_basis=xyz(), preparation_basis=preparation)
    assert_is_gate(jt.load(exact(made)), "cnot(0, 1)")


def test_six_input_states_are_recognised_in_json(tmp_path):
    made = library.ProcessTomography(circuit(1, ("h", 0)), preparation_basis=basis.Pauli6PreparationBasis())
    experiment = jt.load(saved(tmp_path, exact(made).data()))
    assert_is_gate(experiment, "h")
    assert "p_idx is taken to count through 0, 1, +, -, R, L" in experiment.warnings[1]


def test_a_basis_with_readout_errors_fixes_the_readout():
    from qiskit_experiments.data_processing import LocalReadoutMitigator

    noisy = basis.PauliMeasurementBasis(LocalReadoutMitigator([errors.T for errors in ERRORS]))
    experiment = jt.load(exact(library.StateTomography(one_plus(), measurement_basis=noisy), ERRORS))
    assert_explained(experiment, {"state": ONE_PLUS}, experiment.readout.transition)
    model, counts = jt.prepare(experiment)
    expected = ONE_PLUS.diagonal().real @ np.asarray(model.readout.matrix)
    assert np.asarray(counts[0]) / SHOTS == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_mitigated_tomography_brings_its_calibration(order):
    experiment = jt.load(exact(library.MitigatedStateTomography(one_plus(), measurement_indices=order), ERRORS))
    state = parse_state("|1+>" if order == [0, 1] else "|+1>", Space(2)).density()
    assert_explained(experiment, {"state": state}, np.kron(*ERRORS[order]))
    assert list(experiment.known) == ["|00>", "|11>"]
    assert experiment.readout.noise == "product"


@pytest.mark.parametrize("composite", ["BatchExperiment", "ParallelExperiment"])
def test_the_advice_for_a_composite_experiment_leads_to_each_state(tmp_path, composite):
    first = library.StateTomography(circuit(1, ("x", 0)), physical_qubits=[0])
    second = library.StateTomography(one_plus(), physical_qubits=[1, 2], measurement_basis=xyz())
    data = exact(getattr(framework, composite)([first, second]))
    for source, remedy in ((data, 'component="(.*)"'), (saved(tmp_path, data.data()), r"as in (.*)\.")):
        with pytest.raises(jt.InputError, match=r"several tomographies.* 0, 1") as refusal:
            jt.load(source)
        named = re.search(remedy, str(refusal.value))[1]
        followed = jt.load(data, component=named) if source is data else jt.load(tmp_path / named)
        assert_explained(followed, {"state": np.diag([0, 1])})
    assert_explained(jt.load(data, component=1), {"state": ONE_PLUS})


def test_child_data_leads_to_a_result():
    flat = exact(library.MitigatedStateTomography(one_plus()))
    with pytest.raises(jt.InputError, match="Give the ExperimentData that Qiskit's experiment returned"):
        jt.load(flat.child_data())
    assert_explained(jt.load(flat), {"state": ONE_PLUS})
    batch = framework.BatchExperiment([library.StateTomography(one_plus())], flatten_results=False)
    nested = batch.analysis.run(exact(batch)).block_for_results()
    for source in (nested, nested.child_data(), nested.child_data(0)):
        assert_explained(jt.load(source), {"state": ONE_PLUS})


def test_a_stabilizer_state_is_a_state():
    for prepared, ket in ((one_plus(), "|1+>"), (circuit(2), "|00>")):
        state = parse_state(info.StabilizerState(prepared), Space(2))
        assert state.density() == pytest.approx(parse_state(ket, Space(2)).density())


def random_kraus(outputs, inputs):
    rng = np.random.default_rng(0)
    isometry = np.linalg.qr(rng.normal(size=(2 * outputs, inputs)) + 1j * rng.normal(size=(2 * outputs, inputs)))[0]
    return isometry.reshape(2, outputs, inputs)


def in_qiskit(kraus):
    orders = {2: [0, 1], 4: [0, 2, 1, 3]}
    return info.Kraus([operator[np.ix_(*(orders[size] for size in operator.shape))] for operator in kraus])


def assert_is_channel(channel, kraus):
    for wanted in ("choi", "chi", "ptm"):
        assert jt.convert_channel(channel, "chi", wanted) == pytest.approx(jt.convert_channel(kraus, "kraus", wanted))
    assert parse_gate(channel, Space(2), Space(2), None).choi == pytest.approx(choi_from_kraus(kraus))


@pytest.mark.parametrize("form", ["Chi", "Choi", "PTM", "SuperOp", "Kraus", "Stinespring"])
def test_qiskits_channels_keep_their_meaning(form):
    kraus = random_kraus(4, 4)
    assert_is_channel(getattr(info, form)(in_qiskit(kraus)), kraus)


def test_a_channel_between_different_sizes():
    kraus = random_kraus(2, 4)
    assert jt.convert_channel(info.Choi(in_qiskit(kraus)), "choi", "choi") == pytest.approx(choi_from_kraus(kraus))


@pytest.mark.parametrize("form", ["to_chi", "to_choi", "to_super"])
def test_qutips_channels_keep_their_meaning(form):
    qutip = pytest.importorskip("qutip")
    kraus = random_kraus(4, 4)
    channel = qutip.kraus_to_super([qutip.Qobj(operator, dims=[[2, 2], [2, 2]]) for operator in kraus])
    assert_is_channel(getattr(qutip, form)(channel), kraus)


def test_a_bare_chi_matrix_of_another_package_is_refused():
    qutip = pytest.importorskip("qutip")
    kraus = random_kraus(4, 4)
    theirs = info.Chi(in_qiskit(kraus)).data
    with pytest.raises(jt.InputError, match=r"trace 4, as in Qiskit.*Chi\(array\)"):
        jt.convert_channel(theirs, "chi", "ptm")
    assert_is_channel(info.Chi(theirs), kraus)
    with pytest.raises(jt.InputError, match="trace 4, as in QuTiP"):
        jt.convert_channel(qutip.to_chi(qutip.sigmay()).full(), "chi", "ptm")


def test_qutips_stacked_density_matrix_is_no_ket():
    qutip = pytest.importorskip("qutip")
    state = parse_state("|R>", Space(1)).density()
    assert parse_state(qutip.operator_to_vector(qutip.Qobj(state)), Space(1)).density() == pytest.approx(state)
