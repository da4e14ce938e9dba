from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from jaxtomo import io
from jaxtomo.errors import InputError
from jaxtomo.io.tables import read_table

SHOTS = np.array([[25, 1], [3, 40], [25, 1]])
MERGED = ([[3, 40], [25, 1]], [1, 2])


def read(folder, content, key="file", name="shots.csv", **keys):
    if content is not None:
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    data = io.from_document({"qubits": 2, "run": [{"state": "psi", key: name, **keys}]}, folder, "e.toml").runs[0].data
    return data.values.tolist(), data.counts.tolist()


def load(folder, text):
    (folder / "all.csv").write_text(text)
    return io.load(folder / "all.csv")


@pytest.mark.parametrize(
    "content",
    [
        "25,1\n3,40\n25,1",
        "\ufeff25.0, 1\r\n\r\n# a remark\r\n3, 4e1\r\n25, 1\r\n,\r\n",
        "left;right\n25,0;1\n3;40\n25;1\n",
        "25\t1\t\n3\t40\t\n25\t1\t\n",
        "  25   1\r   3  40\r  25   1\r",
        "25,1,\n3,40\n25,1,,\n",
        '"a","b"\n"25","1"\n3,40\n25,1\n'.encode("utf-16"),
        "Photons1,Photons0,Count\n1,25,2\n40,3,1\n7,7,0\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == MERGED


def test_columns(tmp_path):
    assert read(tmp_path, "time,b,a\n9:00,1,25\n9:01,40,3\n9:02,1,25\n", columns=["A", 1]) == MERGED
    assert read(tmp_path, "9:00,25,1\n9:01,3,40\n9:02,25,1\n", columns=[1, 2]) == MERGED


def test_signals_may_be_negative(tmp_path):
    assert read(tmp_path, "0.5\n-1\n") == ([[-1], [0.5]], [1, 1])
    assert read(tmp_path, "signal\n-1\n") == ([[-1]], [1])


@pytest.mark.parametrize("content", ["4,0,2", "4\n0\n2", "counts\n4\n0\n2", "photons,count\n2,2\n0,4"])
def test_histogram_files(tmp_path, content):
    assert read(tmp_path, content, "histogram_file") == ([[0], [2]], [4, 2])


@pytest.mark.parametrize(
    ("content", "key", "message"),
    [
        ("1\n\n# remark\nnan\n", "file", "shots.csv, line 4"),
        ("inf\n1\n", "file", "line 1"),
        ("1O\n2\n", "file", "line 1"),
        ("1\n1_0\n", "file", "line 2"),
        ("1,2\n3,\n", "file", "line 2, column 1: a value is missing"),
        ("1,2\n3\n4,5,6\n", "file", "line 2: this row has 1 cells"),
        ('1\n"2\n3"\n', "file", "line 2: the quotes"),
        ("1\n-2\n", "file", "line 2: -2 is a negative"),
        ("photons\n1.5\n", "file", "not a whole number"),
        (b"\x93\x00\xff", "file", "not text"),
        ("".join(f"{n},5\n" for n in range(9)), "file", "counts up by one"),
        ("0,5\n1,9\n3,2\n", "histogram_file", "photons,count"),
        ("0.25\n0.75\n", "histogram_file", "frequencies"),
        (None, "file", "e.toml, run 1: .*shots.csv does not exist"),
    ],
)
def test_nothing_is_misread(tmp_path, content, key, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, key)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.text('01.,;\t "#\n\ra-e\x0c', max_size=25))
def test_any_table_is_read_or_refused(text):
    with suppress(InputError):
        table = read_table(text.encode(), "t.csv")
        for column in range(len(table.columns)):
            assert len(table.numbers(column)) == len(table.lines)


def test_array_files(tmp_path):
    np.save(tmp_path / "a.npy", SHOTS.astype(np.uint8))
    np.savez(tmp_path / "a.npz", shots=SHOTS, other=[1])
    savemat(tmp_path / "a.mat", {"shots": SHOTS, "row": [4, 4, 5]})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["day/shots"] = SHOTS
    for name in ("a.npy", "a.npz:shots", "a.mat:shots", "a.h5:/day/shots", "a.h5"):
        assert read(tmp_path, None, name=name) == MERGED
    assert read(tmp_path, None, name="a.mat:row") == ([[4], [5]], [2, 1])
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    for name, message in (("a.npz", "other, shots"), ("a.h5:/x", "/day/shots"), ("pickled.npy", "pickled objects")):
        with pytest.raises(InputError, match=message):
            read(tmp_path, None, name=name)


def test_one_table(tmp_path):
    text = 'Photons,state,pulses,shots,note\n3,psi,"R(pi, 0)@1",2,\n9,|10>,,1,x\n3,psi,"R(pi, 0)@1",5,\n4,psi,,1,\n'
    experiment = load(tmp_path, text)
    assert (experiment.space.sites, experiment.unknown, list(experiment.known)) == (2, ("psi",), ["|10>"])
    runs = [(run.setting.text, run.shots, run.place) for run in experiment.runs]
    assert runs == [("R(pi, 0)@1", 7, "all.csv, line 2"), ("", 1, "all.csv, line 3"), ("", 1, "all.csv, line 5")]
    assert "'note'" in experiment.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n", "state,pulses,photons"),
        ("state,pulses,photons\n", "no rows"),
        ("state,pulses,photons\npsi,R(pi, 0),3\n", "line 2: .*quote"),
        ("state,pulse,photons\npsi,,3\n", "Did you mean 'pulses'"),
        ("state,pulses,photons\n|0>,,3\n|00>,,3\n", "line 3"),
        ("state,pulses,photons,count\n|0>,,3,-1\n", "line 2: -1 is a negative"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_public_data(data):
    ions = io.load(data / "nist-two-ions" / "experiment.toml")
    assert (len(ions.runs), ions.unknown, ions.detectors, ions.warnings) == (13, ("bell",), 2, ())
    assert ions.runs[0].shots == len((data / "nist-two-ions" / "hist0").read_text().split())
    transmons = io.load(data / "delft-transmons" / "shots.csv")
    assert (len(transmons.runs), transmons.unknown, transmons.detectors) == (40, ("ground",), 2)
    assert sum(run.shots for run in transmons.runs) == 32768
