"""Files that could be read as a wrong number: bit orders, links, formulas and homodyne samples."""

import json
import re
from pathlib import Path
from zipfile import ZipFile

import h5py
import numpy as np
import pytest

import jaxtomo as jt

ANSWERS = Path(__file__).parent / "fixtures" / "answers"


def content(experiment):
    return [(run.state, run.text, run.data.values.tolist(), run.data.counts.tolist()) for run in experiment.runs]


def saved(folder, text, name="data.csv"):
    (folder / name).write_text(text)
    return folder / name


def test_sampler_counts_follow_the_advice(here):
    (warning,) = jt.load(ANSWERS / "sampler-counts.json").warnings
    assert "SamplerV2" in warning
    flag = re.search(r"--bit-order right", warning)[0].split()
    arguments = ["--observable", "F=|1+>", "--replicates", 0, "--interval", "linear", "--json"]
    status, output, _ = here("analyze", ANSWERS / "sampler-counts.json", *flag, *arguments)
    assert status == 0
    assert json.loads(output)["observables"][0]["estimate"] == pytest.approx(1, abs=2e-3)
    assert not jt.load(ANSWERS / "sampler-counts.json", bit_order="left").warnings


@pytest.mark.parametrize(
    ("header", "left", "right"),
    [
        ("basis,outcome,count", "XZ,01,5 XZ,11,2", "ZX,10,5 ZX,11,2"),
        ("basis,outcome,count", "XYZ,100,5 XYZ,010,2", "ZYX,1,5 ZYX,10,2"),
        ("state,basis,outcome,count", "|01>,,01,5 psi,XZ,10,2", "|10>,,10,5 psi,ZX,01,2"),
        ("state,outcome,count", "|0+>-i|1R>,01,5 |00>,00,2", "|+0>-i|R1>,10,5 |00>,00,2"),
        ("projector,count", "HV,5 |DR>,2", "VH,5 |RD>,2"),
        ("prepare,basis,outcome,count", "0+,XZ,01,5 0+,XZ,lost,1", "+0,ZX,10,5 +0,ZX,lost,1"),
        ("state,basis,photons0,photons1", "|01>,ZZ,0,9 psi,XZ,1,7", "|10>,ZZ,0,9 psi,ZX,1,7"),
    ],
)
def test_every_table_in_either_bit_order(tmp_path, header, left, right):
    ours = jt.load(saved(tmp_path, "\n".join([header, *left.split()])))
    path = saved(tmp_path, "\n".join([header, *right.split()]))
    assert content(jt.load(path, bit_order="right")) == content(ours)
    assert content(jt.load(path, bit_order="left")) == content(jt.load(path)) != content(ours)
    assert jt.load(path, bit_order="right").input_hash != jt.load(path).input_hash


def test_dictionaries_and_qiskits_circuits_in_either_bit_order():
    ours = content(jt.load({"XZ": {"01": 5}}))
    assert content(jt.load({"ZX": {"10": 5}}, bit_order="right")) == ours
    assert content(jt.load({"bit_order": "right", "counts": {"ZX": {"10": 5}}})) == ours
    assert content(jt.load({"bit_order": "qiskit", "counts": {"XZ": {"01": 5}}}, bit_order="left")) == ours
    for order, key in ((None, "10"), ("right", "10"), ("left", "01"), ("left", "0x2")):
        assert content(jt.load([{"counts": {key: 5}, "metadata": {"m_idx": [1, 0]}}], bit_order=order)) == ours


@pytest.mark.parametrize("command", ["analyze", "check", "process", "errorbars"])
def test_each_command_hands_the_bit_order_to_the_reader(here, tmp_path, command):
    path = saved(tmp_path, "prepare,basis,outcome,count\n00,XZ,012,5")
    status, _, error = here(command, path, "--bit-order", "right")
    assert status == 2
    assert "with qubit 0 last" in error


@pytest.mark.parametrize("name", ["prepare", "next_input", "custom_fit"])
def test_each_function_hands_the_bit_order_to_the_reader(tmp_path, name):
    path = saved(tmp_path, "prepare,basis,outcome,count\n00,XZ,012,5")
    with pytest.raises(jt.InputError, match="with qubit 0 last"):
        getattr(jt, name)(path, bit_order="right", **({"state": (abs, [1])} if name == "custom_fit" else {}))


def test_a_wrong_label_is_quoted_as_it_is_written(tmp_path):
    with pytest.raises(jt.InputError, match="line 2: 'XQ'"):
        jt.load(saved(tmp_path, "basis,outcome,count\nXQ,01,5"), bit_order="right")


def test_a_bit_order_is_never_ignored(here):
    with pytest.raises(jt.InputError, match="left or right"):
        jt.load({"XZ": {"01": 5}}, bit_order="big")
    with pytest.raises(jt.InputError, match="no strings of bits"):
        jt.load(ANSWERS / "kwiat-window.json", bit_order="right")
    with pytest.raises(jt.InputError, match="already loaded"):
        jt.analyze(jt.load({"XZ": {"01": 5}}), bit_order="right")
    assert here("check", ANSWERS / "sampler-counts.json", "--bit-order", "right")[0] == 0


def histogram(reference):
    return (
        jt.experiment(qubits=1, runs=[{"state": "psi", "histogram_file": str(reference)}]).runs[0].data.counts.tolist()
    )


@pytest.fixture
def linked(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["day/shots"] = [7, 8]
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["day/shots"] = [3, 4]
        file["hard"] = file["day/shots"]
        file["same_day"] = file["day"]
        file["soft"] = h5py.SoftLink("/day/shots")
        file["day/relative"] = h5py.SoftLink("./shots")
        file["latest"] = h5py.SoftLink("same_day")
        file["day/top"] = file["/"]
        file["outside"] = h5py.ExternalLink("other.h5", "/day")
        file["detour"] = h5py.SoftLink("/outside/shots")
        file["dangling"] = h5py.SoftLink("/gone")
        file["circle"] = h5py.SoftLink("/circle")
    return tmp_path / "data.h5"


@pytest.mark.parametrize(
    "path", ["", "/day/shots", "/hard", "/same_day/shots", "/soft", "/day/relative", "latest/shots"]
)
def test_links_within_an_hdf5_file_are_followed(linked, path):
    assert histogram(f"{linked}:{path}") == [3, 4]


@pytest.mark.parametrize("path", ["/outside/shots", "/detour"])
def test_a_link_to_another_file_names_its_target(linked, path):
    with pytest.raises(jt.InputError, match="link to another file") as refusal:
        histogram(f"{linked}:{path}")
    assert histogram(linked.parent / re.search("Name (.*) in its place", str(refusal.value))[1]) == [7, 8]


@pytest.mark.parametrize("path", ["/dangling", "/circle"])
def test_a_broken_link_is_named(linked, path):
    with pytest.raises(jt.InputError, match=f"'{path}' is a link that leads nowhere"):
        histogram(f"{linked}:{path}")


def test_a_column_that_is_a_link_is_not_lost(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["raw"] = [30, 70]
        file["table/basis"] = ["Z", "Z"]
        file["table/outcome"] = [0, 1]
        file["table/count"] = h5py.SoftLink("/raw")
        file["latest"] = h5py.SoftLink("/table")
    assert jt.load(tmp_path / "data.h5").runs[0].data.counts.tolist() == [30, 70]
    with h5py.File(tmp_path / "data.h5", "a") as file:
        del file["raw"]
    with pytest.raises(jt.InputError, match="count' is a link that leads nowhere"):
        jt.load(tmp_path / "data.h5")


def workbook(folder, cell, calculated):
    """The case's workbook with another cell C2. One that is ``calculated`` is as a spreadsheet program saves it."""
    with ZipFile(ANSWERS / "unsaved-formula.xlsx") as source, ZipFile(folder / "book.xlsx", "w") as copy:
        for name in source.namelist():
            text = source.read(name).replace(b"<f>400+300</f><v>0</v>", cell.encode())
            copy.writestr(name, text.replace(b' fullCalcOnLoad="1"', b"") if calculated else text)
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    ("cell", "calculated", "cause"),
    [
        ("<f>400+300</f><v>0</v>", False, "is 700, but was saved with the value 0"),
        ("<f>400+300</f><v>0</v>", True, "is 700, but was saved with the value 0"),
        ("<f>SUM(C3:C4)</f><v>0</v>", False, "never calculated"),
        ("<f>SUM(C3:C4)</f>\n<v/>", True, "no saved value"),
    ],
)
def test_a_formula_with_no_real_value_names_its_cell(tmp_path, cell, calculated, cause):
    with pytest.raises(jt.InputError, match=f"book.xlsx, cell C2: the formula .*{cause}"):
        jt.load(workbook(tmp_path, cell, calculated))


@pytest.mark.parametrize(
    ("cell", "calculated", "count"),
    [("<v>700</v>", False, 700), ("<f>400+300</f><v>700</v>", False, 700), ("<f>C4-C5</f><v>0</v>", True, 0)],
)
def test_a_formula_with_its_value_is_read(tmp_path, cell, calculated, count):
    assert jt.load(workbook(tmp_path, cell, calculated)).runs[0].shots == count + 300


def homodyne(*runs, **keys):
    return jt.experiment(cutoff=2, runs=[{"state": "light", "measure": "homodyne"} | keys | run for run in runs])


def test_placeholder_phases_are_named(tmp_path):
    path = ANSWERS / "placeholder-phases.csv"
    for read in (jt.load, lambda path: homodyne({"file": path})):
        with pytest.raises(jt.InputError, match=r"csv, line 2, 22, 42, .* and 92 more: the phase 1e\+08.* 100 row"):
            read(path)
    kept = [line for line in path.read_text().splitlines() if not line.startswith("100000000")]
    assert jt.prepare(saved(tmp_path, "\n".join(kept)), cutoff=2)[1].sum() == 1900


@pytest.mark.parametrize(("placeholder", "every"), [(-999, 2), (99, 500), (1e8, 20)])
def test_placeholder_phases_in_an_array(placeholder, every):
    samples = np.random.default_rng(0).uniform(0, 6, (500, 2))
    samples[1::every, 0] = placeholder
    with pytest.raises(jt.InputError, match=r"run 1: index 1\b.*placeholder"):
        homodyne({"data": samples})


@pytest.mark.parametrize("step", [0.01, 3, 1000])
def test_phases_may_ramp_past_a_turn(step):
    samples = np.column_stack([step * np.arange(500), np.random.default_rng(0).normal(size=500)])
    assert homodyne({"data": samples}).runs[0].shots == 500


def test_narrow_samples_follow_the_advice(here):
    arguments = [ANSWERS / "quarter-variance.csv", "--cutoff", 4]
    for command in ("analyze", "check"):
        status, _, error = here(command, *arguments)
        assert status == 2
        assert re.search(r"narrower than any state allows.* about 0\.2[456]\. Give it with --vacuum-variance", error)
    assert here("check", *arguments, "--vacuum-variance", 0.25)[0] == 0


def squeezed(rng, phases, squeezing, vacuum_variance):
    """Samples of a displaced state with the least uncertainty."""
    variances = np.cos(phases - 0.4) ** 2 / squeezing + squeezing * np.sin(phases - 0.4) ** 2
    return np.sqrt(vacuum_variance) * rng.normal(2 * np.cos(phases), np.sqrt(variances))


@pytest.mark.parametrize("squeezing", [1, 4])
@pytest.mark.parametrize("phase", ["recorded", "fixed"])
def test_narrow_samples_of_squeezed_light(phase, squeezing):
    rng = np.random.default_rng(0)
    phases = rng.uniform(0, 6.28, 4000) if phase == "recorded" else np.repeat([0, 0.8, 1.6, 2.4], 1000)
    samples = np.column_stack([phases, squeezed(rng, phases, squeezing, 0.25)])
    runs = [{"data": samples}]
    if phase == "fixed":
        runs = [{"phase": part[0, 0], "data": part[:, 1]} for part in np.split(samples, 4)]
    with pytest.raises(jt.InputError, match="narrower than any state allows"):
        jt.prepare(homodyne(*runs))
    assert jt.prepare(homodyne(*runs), vacuum_variance=0.25)[1].sum() == 4000


def test_narrow_samples_of_a_random_phase():
    run = {"phase": "random", "data": np.random.default_rng(0).normal(0, 0.5, 2000)}
    with pytest.raises(jt.InputError, match="narrower than any state allows"):
        jt.prepare(homodyne(run))
    assert jt.prepare(homodyne(run, vacuum_variance=0.25))[1].sum() == 2000


@pytest.mark.parametrize("reach", [0, 0.5, 6.28])
@pytest.mark.parametrize("shots", [100, 2000])
def test_states_at_the_uncertainty_limit_pass(shots, reach):
    rng = np.random.default_rng(0)
    for squeezing in [1, 3, 30] * 20:
        phases = rng.uniform(0, reach, shots)
        (run,) = homodyne({"data": np.column_stack([phases, squeezed(rng, phases, squeezing, 0.5)])}).runs
        assert run.detector.refusal is None
