import errno
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtomo import io
from jaxtomo.errors import InputError

FILE = """
qubits = 2
[readout]
bins = 3
[known]
pumped = "|11>"
[observables]
fidelity = "ghz"
[[run]]
state = "pumped"
pulses = "R(pi/2, 0)"
file = "run-1.csv"
[[run]]
state = "bell"
histogram = [12, 0, 31]
[[run]]
state = "|00>"
histogram = []
"""
RUN = {"state": "psi", "histogram": [1, 2]}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "run-1.csv").write_text("5\n2\n5\n")
    (tmp_path / "experiment.toml").write_text(FILE)
    return tmp_path / "experiment.toml"


def test_load(path):
    experiment = io.load(path)
    assert (experiment.unknown, list(experiment.known)) == (("bell",), ["pumped", "|00>"])
    assert [run.shots for run in experiment.runs] == [3, 43, 0]
    assert experiment.runs[1].data.values.tolist() == [[0], [2]]
    assert experiment.runs[2].place == "experiment.toml, run 3"
    assert (experiment.readout.bins, experiment.is_scenario, experiment.truth) == ((3,), False, None)
    edited = io.from_document({**experiment.document, "readout": {"bins": 4}}, experiment.folder, experiment.source)
    assert edited.readout.bins == (4,)


def test_the_hash_follows_the_input(path):
    before = io.load(path).input_hash
    assert io.load(path).input_hash == before
    (path.parent / "run-1.csv").write_text("5\n2\n6\n")
    assert io.load(path).input_hash != before
    hashes = {io.experiment(qubits=1, runs=[{"state": "a", "data": np.array([n])}]).input_hash for n in (1, 1, 2)}
    assert len(hashes) == 2


@pytest.mark.parametrize(
    ("name", "warns"), [("pumpde", 1), ("Pumped", 1), ("pumpd", 1), ("pummped", 1), ("bumped", 1), ("pump", 0)]
)
def test_typos_of_known_states(name, warns):
    experiment = io.experiment(qubits=1, known={"pumped": "|1>"}, runs=[{**RUN, "state": name}] * 2)
    assert len(experiment.warnings) == warns


def scan(pulses, points="auto", **keys):
    return io.experiment(qubits=2, runs=[{"state": "|00>", "scan": {"pulses": pulses, "points": points}, **keys}]).runs


def test_scans():
    runs = scan("R(pi/2, phi)", shots=9)
    assert_allclose([run.setting.pulses[0].phi for run in runs], np.arange(6) * np.pi / 3)
    assert (runs[2].setting.text, runs[2].shots) == ("R(pi/2, 2pi/3)", 9)
    assert_allclose([run.setting.pulses[0].theta for run in scan("R(2theta, 0)", 3, shots=1)], [0, np.pi, 2 * np.pi])
    assert len(scan("R(theta, phi)", shots=1)) == 30
    assert [run.shots for run in scan("R(1, phi)", 2, histogram=np.array([[1, 2], [3, 4]]))] == [3, 7]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"qubit": 2}, "e.toml: unknown key 'qubit'. Did you mean 'qubits'"),
        ({"qubits": "2"}, "e.toml, qubits: found '2'"),
        ({"qubits": None}, "`qubits` or `dimension`"),
        ({"format": 2, "new": 1}, "Upgrade"),
        ({"known": {"up": "|1>"}}, "known.up: .*length 1"),
        ({"readout": {"nois": "free"}}, "readout: .*Did you mean 'noise'"),
        ({"readout": {"crosstalk": True}}, "goes with"),
        ({"readout": {"kind": "individual"}}, "2 detector"),
        ({"readout": {"groups": [[0, 2]]}}, "0 to 1"),
        ({"readout": {"bins": 3, "edges": [1]}}, "Keep one"),
        ({"readout": {"bins": [2, 2]}}, "2 detector"),
        ({"readout": {"edges": [3, 3]}}, "do not increase"),
        ({"readout": {"projectors": [np.eye(4) / 2]}}, "does not sum to one"),
        ({"readout": {"projectors": [2 * np.eye(4), -np.eye(4)]}}, "effect 1 .* positive"),
        ({"readout": {"transition": [[1, 0], [0.5, 0.4], [0, 1]]}}, "row 1 .* 0.9"),
        ({"readout": {"transition": np.eye(2)}}, "3 underlying outcomes"),
        ({"readout": {"noise": "poisson"}, "run": [{"state": "a", "data": [0.5]}]}, "not photon counts"),
        ({"run": []}, "no runs"),
        ({"run": RUN}, r"\[\[run\]\]"),
        ({"run": [RUN, {"stat": "a"}]}, "run 2: unknown key 'stat'. Did you mean 'state'"),
        ({"run": [{"state": "a"}]}, "no data"),
        ({"run": [{**RUN, "unitary": np.ones((4, 4))}]}, "run 1: .*not unitary"),
        ({"run": [{**RUN, "basis": "XX", "pulses": ""}]}, "Keep one"),
        ({"run": [{**RUN, "histogram": [1, -2]}]}, "negative"),
        ({"run": [{**RUN, "histogram": [[1], [1, 2]]}]}, "rectangular"),
        ({"run": [{**RUN, "shots": 4}]}, "holds 3"),
        ({"run": [{**RUN, "scan": {"pulses": "R(1, 0)"}}]}, "nothing to vary"),
        ({"run": [{**RUN, "scan": {"pulses": "R(1, phi)"}}]}, "6 points"),
        ({"run": [{"state": "a", "data": [1, -1]}]}, "negative"),
        ({"run": [RUN, {"state": "a", "data": [[1, 2]]}]}, "run 2: .*2 column"),
        ({"run": [RUN, {"state": "a", "shots": 5}]}, "run 2: .*all or none"),
    ],
)
def test_bad_documents(tmp_path, keys, message):
    with pytest.raises(InputError, match=message) as failure:
        io.from_document({"qubits": 2, "run": [RUN], **keys}, tmp_path, "e.toml")
    assert str(failure.value).startswith("e.toml")
    assert "\n" not in str(failure.value)


def test_bad_toml(path):
    path.write_text("qubits = 2\nstate = |00>\n")
    with pytest.raises(InputError, match="line 2"):
        io.load(path)


def test_override(tmp_path, monkeypatch):
    runs = [{"state": "psi", "data": [[1, 2]]}]
    readout = {"transition": np.eye(4), "bins": 2}
    experiment = io.experiment(qubits=2, readout=readout, observables={"a": "ZZ", "b": "XX"}, runs=runs)
    monkeypatch.chdir(tmp_path)
    np.save("operator.npy", np.diag([1, 2, 3, 4]))
    changed = io.override(experiment, ["b=operator.npy", "c=ghz(phase=free)"], edges="[[6],[7]]")
    assert [observable.text for observable in changed.observables.values()] == ["ZZ", "operator.npy", "ghz(phase=free)"]
    assert (changed.readout.bins, changed.readout.edges, changed.readout.noise) == (None, ((6,), (7,)), "fixed")
    for bins, expected in (("5", (5, 5)), ("2,3", (2, 3)), ("[2, 3]", (2, 3)), (np.int64(4), (4, 4))):
        assert io.override(changed, bins=bins).readout.bins == expected
    assert io.override(experiment, noise="free").readout.transition is None
    for bad in ({"observable": ["ghz(phase=free)"]}, {"edges": "6,7"}, {"bins": "x"}, {"kind": "collective"}):
        with pytest.raises(InputError):
            io.override(experiment, **bad)


def test_what_is_written_reads_back(tmp_path):
    mixed = np.diag([0.1, 0.2, 0.3, 0.4])
    original = io.experiment(
        qubits=2,
        levels=3,
        readout={"groups": [(1,), (0,)], "transition": np.eye(4), "edges": [[0.1], [-2]], "leaked": "bright"},
        known={"../warm": mixed, "up": "bright"},
        observables={"ket": np.array([0, 0, 1, 1j]), "operator": mixed, "text": "XY"},
        runs=[
            {"state": "../warm", "unitary": np.eye(4)[[1, 2, 3, 0]], "data": [[0.1 + 0.2, -1e-9]] * 2},
            {"state": "|1R>", "basis": "XY", "data": [[1e9, 2]]},
            {"state": "psi", "scan": {"pulses": "R(1, phi/2)", "points": 2}, "histogram": [[[1, 2], [0, 3]], []]},
        ],
    )
    copy = io.load(io.write_experiment(original, tmp_path / "new" / "out"))
    assert copy.space == original.space
    for key, value in vars(original.readout).items():
        assert_array_equal(getattr(copy.readout, key), value)
    assert list(copy.known) == list(original.known)
    for name, state in original.known.items():
        assert_allclose(copy.known[name].density(), state.density(), atol=1e-15)
    for name, observable in original.observables.items():
        assert_allclose(copy.observables[name].matrix(), observable.matrix(), atol=1e-15)
    for run, expected in zip(copy.runs, original.runs, strict=True):
        assert run.state == expected.state
        assert_allclose(run.setting.unitary(), expected.setting.unitary(), atol=1e-15)
        assert_array_equal(run.data.values, expected.data.values, strict=True)
        assert_array_equal(run.data.counts, expected.data.counts, strict=True)


def test_inputs_are_never_overwritten(path):
    with pytest.raises(InputError, match="another folder"):
        io.write_experiment(io.load(path), path.parent)
    assert path.read_text() == FILE
    assert (path.parent / "run-1.csv").read_text() == "5\n2\n5\n"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    io.write_atomically(tmp_path / "result", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        io.write_atomically(tmp_path / "result", b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
