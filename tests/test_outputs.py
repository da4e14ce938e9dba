"""What the commands write: whole, never over the user's files, and with no formulas."""

import csv
import errno
import io
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import jaxtomo as jt
from jaxtomo.io import write_experiment
from jaxtomo.io.atomic import together, write_atomically
from jaxtomo.studies.tables import results_csv

FIXTURES = Path(__file__).parent / "fixtures"
SCENARIO = FIXTURES / "study-format-1" / "qubit.toml"


def contents(folder="."):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def refused(here):
    """Runs a command that must stop with a message, having printed no result and changed no file."""

    def run(*arguments):
        before = contents()
        status, out, err = here(*arguments)
        assert (status, out) == (2, "") and contents() == before
        return err

    return run


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize("command", ["analyze", "process", "gram", "errorbars", "design"])
def test_the_input_is_not_replaced_by_the_result(refused, command, link):
    shutil.copy(SCENARIO, "result.json")
    if link:
        link("result.json", "data.toml")
    os.symlink(".", "alias")
    assert "is an input" in refused(command, "data.toml" if link else "result.json", "--out", "alias" if link else ".")


@pytest.mark.parametrize("command", ["analyze", "errorbars"])
def test_a_data_file_is_protected_before_any_work(refused, command):
    shutil.copytree(FIXTURES / "experiment-format-1", "data")
    os.rename("data/run-2.csv", "report.html")
    os.symlink("../report.html", "data/run-2.csv")
    assert "report.html is an input" in refused(command, "data/experiment.toml", "--out", ".")


def test_a_file_named_by_a_flag_is_protected(refused):
    Path("replicates.npz").write_text("mine")
    file = FIXTURES / "experiment-format-1" / "experiment.toml"
    assert "is an input" in refused("analyze", file, "--observable", "o=replicates.npz", "--out", ".")


def test_a_study_keeps_the_scenario_that_it_sweeps(refused):
    Path("study.json").write_text('{"format": 1, "kind": "study"}')
    shutil.copy(SCENARIO, "results.csv")
    os.symlink("results.csv", "qubit.toml")
    shutil.copy(SCENARIO.with_name("study.toml"), ".")
    assert "is an input" in refused("study", "study.toml", "--out", ".")


@pytest.mark.parametrize(
    "arguments, name",
    [
        (["simulate", SCENARIO], "experiment.toml"),
        (["simulate", SCENARIO], "run-1.csv"),
        (["design", SCENARIO], "scenario.toml"),
        (["example"], "data/experiment.toml"),
        (["example"], "data/run-3.csv"),
        (["init"], "experiment.toml"),
    ],
)
def test_a_file_that_the_user_wrote_stays_though_it_is_no_input(refused, arguments, name):
    write_atomically(name, b"mine")
    assert name in refused(*arguments, "--out", ".")


@pytest.mark.parametrize("name", ["experiment.toml", "run-2.csv"])
def test_simulate_replaces_its_own_files_until_one_is_edited(here, refused, name):
    versions = [(here("simulate", SCENARIO, "--out", ".", "--seed", seed)[0], contents()) for seed in (1, 2)]
    assert [status for status, _ in versions] == [0, 0] and versions[0] != versions[1]
    Path(name).write_text(Path(name).read_text() + "# mine\n")
    assert "not as jaxtomo wrote them" in refused("simulate", SCENARIO, "--out", ".", "--seed", 3)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("kind", ["experiment", "design", "study"])
def test_a_failure_at_any_file_leaves_the_earlier_set_whole(tmp_path, monkeypatch, kind, error):
    def save(changed):
        if kind == "experiment":
            experiment = jt.load(FIXTURES / "experiment-format-1" / "experiment.toml")
            return write_experiment(replace(experiment, runs=experiment.runs[:: -1 if changed else 1]), tmp_path)
        result = jt.load_result(FIXTURES / f"{kind}-format-1")
        if changed and kind == "study":
            result.rows[0]["bias"] = 0.5
        elif changed:
            result = replace(result, document=result.document | {"shots": 1}, scenario=jt.load(SCENARIO))
        return result.save(tmp_path)

    def fail_at(number):
        calls = iter(range(number, -1, -1))

        def fsync(descriptor):
            if not next(calls):
                raise error

        monkeypatch.setattr(os, "fsync", fsync)

    save(False)
    before = contents(tmp_path)
    for number in range(sum(not name.endswith(".lock") for name in before)):
        fail_at(number)
        with pytest.raises((jt.InputError, KeyboardInterrupt)):
            save(True)
        assert contents(tmp_path) == before
    monkeypatch.undo()
    save(True)
    assert contents(tmp_path) != before


def test_an_interrupt_between_two_replacements_completes_the_set(tmp_path, monkeypatch):
    def interrupted_once(*paths):
        monkeypatch.undo()
        os.replace(*paths)
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted_once)
    with pytest.raises(KeyboardInterrupt), together():
        write_atomically(tmp_path / "a", b"1")
        write_atomically(tmp_path / "b", b"2")
    assert contents(tmp_path) == {str(tmp_path / "a"): b"1", str(tmp_path / "b"): b"2"}


def test_a_link_in_the_place_of_an_output_is_not_written_through(tmp_path):
    (tmp_path / "thesis.html").write_text("mine")
    (tmp_path / "report.html").symlink_to("thesis.html")
    assert "Experiment design" in jt.load_result(FIXTURES / "design-format-1").save(tmp_path).read_text("utf-8")
    assert (tmp_path / "thesis.html").read_text() == "mine"


@pytest.mark.parametrize("name", ["=1", " +1", "-A1", "@x", "\t=1", "a;=1", 'a;"=1', "a\n=1", "a\t=1", "a,=1", "＝1"])
@pytest.mark.parametrize("separator", ",;\t")
def test_no_spreadsheet_finds_a_formula_in_a_table(name, separator):
    text = results_csv([{"n": 1, name: name, "bias": -0.5}]).decode()
    cells = [cell for line in csv.reader(io.StringIO(text), delimiter=separator) for cell in line]
    assert {cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@＝"))} <= {"-0.5"}
    assert text.rstrip().endswith(",-0.5")
