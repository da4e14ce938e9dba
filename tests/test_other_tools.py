"""Count tables and other tools' files, against the values that were found independently for the public data."""

import json

import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo import io
from jaxtomo.algebra.space import Space
from jaxtomo.notation import parse_observable, parse_state

ONE_R = np.kron([0, 1], [1, 1j]) / np.sqrt(2)


def estimate(source, **keywords):
    fit = jt.fit(*jt.prepare(source, **keywords))
    assert fit.converged
    return np.asarray(fit.states[0])


def test_innsbruck_states_are_the_authors(data):
    result = jt.analyze(data / "innsbruck-three-ions/counts.csv", replicates=0, tolerance=1e-5)
    theirs = np.load(data / "innsbruck-three-ions/authors-ml-states.npy")
    distances = np.abs(np.linalg.eigvalsh(np.array(list(result.states.values())) - theirs)).sum(1) / 2
    print("trace distance", distances.max())
    assert result.converged and result.document["gap"] <= 1e-5 and distances.max() < 1e-4
    assert len(result.document["runs"]) == 270


def test_james_counts_with_a_free_rate(data):
    result = jt.analyze(
        data / "kwiat-photons/james-2001.csv", observable=["f=|HH> + |VV>", "p=purity"], replicates=0
    ).to_dict()
    fidelity, purity = result["observables"]
    assert (fidelity["estimate"], purity["estimate"]) == pytest.approx((0.9597, 0.9321), abs=6e-5)
    assert result["converged"] and fidelity["interval"][0] < fidelity["estimate"] < fidelity["interval"][1]


def test_kwiat_text_and_json(data):
    folder = data / "kwiat-photons"
    state = estimate(folder / "bell_psi_data.txt", config=folder / "bell_psi_conf.txt")
    assert np.vdot(state, state).real == pytest.approx(0.738, abs=6e-4)
    assert estimate(folder / "bell_psi_data.txt") == pytest.approx(state)
    for name in ("bell_state_example", "2n_detector_example"):
        assert estimate(folder / f"{name}.json")[::3, ::3].sum().real / 2 > 0.9999
    runs = jt.load(folder / "crosstalk_inefficiency_example.json").runs
    assert runs[1].detector.weight == 0.9  # HV, on the detectors 0 and 3
    assert runs[1].detector.effect == pytest.approx(np.diag(np.kron([0.9, 0], [0.1, 0.8])) / 0.81)  # Rows sum to one.


def test_kwiat_accidentals_and_time(tmp_path):
    settings = "conf['Window'] = 5\nconf['DoAccidentalCorrection'] = 'yes'\n"
    (tmp_path / "a.txt").write_text(settings + "tomo_input = np.array([[2, 1e5, 2e5, 70, 0, 1, 1, 1j]])")
    (run,) = jt.load(tmp_path / "a.txt").runs
    assert (run.shots, run.detector.weight, run.detector.accidentals) == pytest.approx((70, 2, 50))
    assert run.detector.effect == pytest.approx(np.outer(ONE_R, ONE_R.conj()))


def test_tomographer_with_its_own_variables(data):
    result = jt.analyze(data / "tomographer-bell/thedata.mat", observable=["f=fidelity(rho_ref)"], replicates=0)
    assert np.linalg.eigvalsh(result.states["state"]) == pytest.approx([0, 0.0105, 0.0240, 0.9655], abs=6e-5)
    assert result.document["observables"][0]["estimate"] == pytest.approx(0.96517, abs=1e-5)
    assert [sum(run["counts"]) for run in result.document["runs"]] == [500] * 9


@pytest.mark.parametrize("name", ["state", "state-extra-clbit"])
def test_qiskit_bit_order(data, name):
    path = data / f"qiskit-simulated/{name}.json"
    assert (ONE_R.conj() @ estimate(path) @ ONE_R).real > 0.99
    assert "bit order" in jt.load(path).warnings[0]

    class ExperimentData:
        def data(self):
            return json.loads(path.read_text())

    assert estimate(ExperimentData()) == pytest.approx(estimate(path))


def test_count_dictionaries_in_either_order():
    ours = jt.prepare({"ZY": {"10": 7, "00": 1}})
    theirs = jt.prepare({"bit_order": "qiskit", "counts": {"YZ": {"01": 7, "00": 1}}})
    assert ours[1].tolist() == theirs[1].tolist() == [[1, 0, 7, 0]]
    for model, _ in (ours, theirs):
        assert model.measurement.apply(np.outer(ONE_R, ONE_R.conj())[None])[0, 2] == pytest.approx(1)


def test_calibration_runs_correct_the_readout(tmp_path):
    rows = ["|0>,Z,0,900", "|0>,Z,1,100", "|1>,,0,200", "|1>,,1,800", "a,Z,0,760", "a,Z,1,240"]
    (tmp_path / "a.csv").write_text("\n".join(["state,basis,outcome,count", *rows]))
    assert estimate(tmp_path / "a.csv")[0, 0].real == pytest.approx(0.8, abs=1e-4)


def test_states_apart_equal_states_together(tmp_path):
    rows = ["a,Z,0,70", "b,Z,0,10", "a,Z,1,30", "b,Z,1,90", "b,X,1,40", "a,X,0,55", "a,X,1,45", "b,X,0,60"]
    (tmp_path / "a.csv").write_text("\n".join(["state,basis,outcome,count", *rows]))
    result = jt.analyze(tmp_path / "a.csv", observable=["z=Z"], replicates=20, interval="basic")
    document = result.document
    assert document["log_likelihood"] == pytest.approx(
        float(jt.fit(*jt.prepare(tmp_path / "a.csv")).log_likelihood), abs=1e-3
    )
    assert [entry["estimate"] for entry in document["observables"]] == pytest.approx([0.4, -0.8], abs=1e-4)
    assert [run["counts"][0] for run in document["runs"]] == [70, 10, 60, 55]
    assert result.arrays["bounds"].shape == (20, 2, 2)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "basis,outcome,count\nXZ,00,3\nXZ,1,4", "line 3.*leading zeros"),
        ("a.csv", "basis,outcome,count\nXQ,00,3", "line 2.*not a basis"),
        ("a.csv", "basis,outcome,cont\nX,0,3", "Did you mean 'count'"),
        ("a.csv", "projector,count\nHH,3\nHQ,1", "line 3.*'Q'"),
        ("a.csv", "projector,count\nHH,-3", "negative"),
        ("a.csv", "phase,x\n0,nan", "line 2.*finite"),
        ("a.txt", "tomo_input = [[print('run')]]", "line 1.*never run"),
        ("a.txt", "conf['NQubits'] = 2", "--config"),
        ("a.json", '{"n_qubits": 2}', "measurement_states"),
        ("a.json", '[{"counts": {"0": 1}, "metadata": {"m_idx": [3]}}]', "circuit 1.*m_idx"),
        ("a.json", '{"XZ": {"0": 1}}', "not 2 bit"),
        ("a.json", "[1, 2", "not valid JSON"),
        ("a.mat", "nothing", "cannot be read"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(jt.InputError, match=cause):
        io.load(tmp_path / name)


def test_qutip_objects_stand_for_arrays():
    qutip = pytest.importorskip("qutip")
    ket = qutip.tensor(qutip.basis(2, 1), (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit())
    for given in (ket, ket.dag(), ket.proj()):
        built = jt.experiment(qubits=2, known={"k": given}, runs=[{"state": "k", "histogram": [1]}])
        assert built.known["k"].density() == pytest.approx(np.outer(ONE_R, ONE_R.conj()))


def test_qiskit_objects_are_put_in_our_order():
    info = pytest.importorskip("qiskit.quantum_info")
    ket = info.Statevector.from_label("r1")
    for given in (ket, info.DensityMatrix(ket)):
        assert parse_state(given, Space(2)).density() == pytest.approx(np.outer(ONE_R, ONE_R.conj()))
    ours = parse_observable("ZY", Space(2)).matrix()
    assert parse_observable(info.SparsePauliOp("YZ"), Space(2)).matrix() == pytest.approx(ours)
