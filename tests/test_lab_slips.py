"""Slips that only the shape of the data, or a second file, gives away."""

import numpy as np
import pytest
from scipy.io import savemat

import jaxtomo as jt
from jaxtomo.models.preparation import prepare_data


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name, header, values):
    np.savetxt(name, values, "%g", ",", header=header, comments="")
    return name


def read(qubits, *runs):
    return jt.experiment(qubits=qubits, runs=[{"state": "psi"} | run for run in runs])


@pytest.mark.parametrize("suffix", [".csv", ".npy"])
def test_one_column_is_told_for_shots_or_a_histogram_by_its_shape(suffix):
    def doubts(key, values):
        np.save("a.npy", values) if suffix == ".npy" else table("a.csv", "", values)
        return " ".join(read(2, {key: f"a{suffix}"}).warnings)

    rng = np.random.default_rng(0)
    for bright in (8, 20, 100):
        shots = rng.poisson(2 + bright * rng.integers(3, size=3000))
        assert "as a histogram's do" in doubts("file", np.bincount(shots))
        assert "as single shots are" in doubts("histogram_file", shots)
        assert not doubts("histogram_file", np.bincount(shots))
        assert not any(doubts("file", series) for series in (shots, np.sort(shots), *shots.reshape(-1, 30)))


def test_a_histogram_may_name_its_values_freely():
    (run,) = read(1, {"histogram_file": table("a.csv", "n,counts", [[0, 5], [1, 7], [2, 9], [6, 11]])}).runs
    assert (run.data.values.ravel().tolist(), run.shots) == ([0, 1, 2, 6], 32)


def test_numbered_columns_are_taken_in_the_order_of_their_numbers():
    found = read(3, {"file": table("a.csv", "Ion 10,Ion 2,Ion 1", [[30, 20, 10]])})
    assert found.runs[0].data.values.tolist() == [[10, 20, 30]]
    assert "in the order ion 1, ion 2, ion 10" in found.warnings[0]
    assert read(3, {"file": "a.csv", "columns": [0, 1, 2]}).runs[0].data.values.tolist() == [[30, 20, 10]]
    assert not read(2, {"file": table("b.csv", "ion0,ion1", [[3, 4]])}).warnings


def test_other_names_need_one_order():
    runs = [{"file": table("a.csv", "left,right", [[1, 9]])}, {"file": table("b.csv", "right,left", [[9, 1]])}]
    with pytest.raises(jt.InputError, match=r"b\.csv.*a\.csv has them in another order"):
        read(2, *runs)
    picked = read(2, *(run | {"columns": ["left", "right"]} for run in runs))
    assert [run.data.values.tolist() for run in picked.runs] == [[[1, 9]]] * 2


@pytest.mark.parametrize("form", ["I0,I1,Q0,Q1", "q0_i,q1_i,q0_q,q1_q", "re 1,re 2,im 1,im 2", "int16", "complex"])
def test_iq_voltages_in_any_form_give_the_same_signals(form):
    rng = np.random.default_rng(0)
    shifts = {"|00>": [0, 0, 0, 0], "|11>": [500, -200, 100, 900], "psi": [500, -200, 0, 0]}
    voltages = {state: np.rint(rng.normal(shift, 50, (200, 4))) for state, shift in shifts.items()}

    def given(number, samples):
        if form == "int16":
            return {"data": samples.astype(np.int16)}
        if form == "complex":
            return {"data": samples[:, ::2] + 1j * samples[:, 1::2]}
        return {"file": table(f"{number}.csv", form, samples[:, [0, 2, 1, 3]])}

    found = read(
        2,
        *(
            {"state": state} | given(*numbered)
            for state, numbered in zip(shifts, enumerate(voltages.values()), strict=True)
        ),
    )
    assert not found.warnings
    means = [run.data.counts @ run.data.values / 200 for run in found.runs]
    np.testing.assert_allclose(means, [[0, 0], [1, 1], [1, 0]], atol=0.04)


@pytest.mark.parametrize(
    ("dark", "bright", "doubt"),
    [
        ([1, 1], [12, 3], None),
        ([12, 12], [1, 1], "On detectors 0, 1, the references give fewer counts for |1>"),
        ([1, 1], [12, 1], "On detector 1, the references give the same mean signal"),
        ([0, 1], [0, 12], "On detector 0, the references give the same mean signal"),
    ],
)
def test_swapped_references_and_blind_detectors_are_named(dark, bright, doubt):
    rng = np.random.default_rng(0)
    means = {"|00>": dark, "|11>": bright, "psi": dark}
    runs = [{"state": state, "data": rng.poisson(mean, (500, 2))} for state, mean in means.items()]
    runs[0]["data"][7, 1] = 10**9
    found = prepare_data(jt.experiment(qubits=2, readout={"noise": "product", "edges": [[4], [2]]}, runs=runs))
    assert [warning[: len(doubt or warning)] for warning in found.warnings] == ([doubt] if doubt else [])


def test_one_array_holds_a_scan():
    shots = np.random.default_rng(0).poisson(5, (4, 50))
    savemat(
        "a.mat",
        {"day": {"shots": shots, "binned": np.array([np.bincount(photons, minlength=30) for photons in shots])}},
    )
    scan = {"scan": {"pulses": "R(pi/2, phi)", "points": 4}}
    for data in ({"file": "a.mat:day.shots"}, {"histogram_file": "a.mat:day/binned"}):
        assert [run.data.counts @ run.data.values[:, 0] for run in read(2, scan | data).runs] == shots.sum(1).tolist()
    with pytest.raises(jt.InputError, match=r"6 points, but .* shape \(4, 50\)"):
        read(2, {"scan": {"pulses": "R(pi/2, phi)"}, "file": "a.mat:day.shots"})


def test_a_study_is_no_experiment(tmp_path):
    (tmp_path / "study.toml").write_text('scenario = "a.toml"')
    with pytest.raises(jt.InputError, match="jaxtomo study"):
        jt.load("study.toml")
