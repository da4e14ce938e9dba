"""A stored file of each format still opens, shows and redraws. The fixtures are never written again."""

import json
import re
import shutil
from base64 import b64decode
from dataclasses import asdict
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo.algebra.space import Space
from jaxtomo.notation import parse_observable
from jaxtomo.studies.plan import read_plan

FIXTURES = Path(__file__).parent / "fixtures"
# For each kind: a number of its table, a heading of its report, and the title of the plot that a notebook shows.
KINDS = {
    "result": ("[0.9899, 0.9966]", "Bootstrap", "bell: real part"),
    "blocks": ("[0.925, 0.966]", "Spin blocks", "cat: weight of each spin"),
    "process": ("[0.937, 0.973]", "Channel", "Pauli transfer matrix"),
    "gram": ("[0.9462, 0.9565]", "Spectrum", "Tr(A B)"),
    "errorbars": ("0.938 ± 0.011", "Chains", "Linear scale"),
    "design": ("0.0179", "The designed runs", None),
    "study": ("0.1388(34)", "Coverage", "fidelity of psi"),
}
HOSTILE = "</title></svg><script>1</script>\"'[red]{{7*7}}\x1b[2J\u202e\n/../../"
NAMES = re.compile(r'"(bell|cat|psi|state|fidelity|ghz|h|s0|m0:0|X|\w+\.(?:toml|csv))"(?!:)')


@pytest.fixture
def copied(tmp_path):
    return lambda kind: Path(shutil.copytree(FIXTURES / f"{kind}-format-1", tmp_path / kind))


def document_path(folder):
    return next(folder.glob("*.json"))


def images(html):
    return [
        b64decode(encoded).decode()
        for encoded in re.findall(r'<img [^>]*src="data:image/svg\+xml;base64,([^"]+)', html)
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_reopens_and_redraws_in_place_and_elsewhere(kind, copied, tmp_path):
    folder, (number, heading, _) = copied(kind), KINDS[kind]
    result, stored = jt.load_result(folder), json.loads(document_path(folder).read_text())
    stored.pop("plots", None)
    assert result.to_dict() == stored and result.converged and number in repr(result)
    page = result.save(folder).read_text("utf-8")
    assert number in page and f"<h2>{heading}</h2>" in page
    assert jt.load_result(folder).save(tmp_path / "again").read_text("utf-8") == page
    (tmp_path / "printed.json").write_text(result.to_json())
    printed = jt.load_result(tmp_path / "printed.json")
    assert repr(printed) == repr(result) == repr(jt.load_result(printed.save(tmp_path / "printed").parent))


@pytest.mark.parametrize("kind", KINDS)
def test_a_notebook_gets_a_table_a_plot_and_styles_that_stay_inside(kind):
    html, (number, _, title) = jt.load_result(FIXTURES / f"{kind}-format-1")._repr_html_(), KINDS[kind]
    assert re.search(f"<td>(<strong>)?{re.escape(number)}", html) and len(html) < 50_000
    assert [ElementTree.fromstring(image)[0].text for image in images(html)][:1] == [title] * bool(title)
    (style,) = re.findall(r"<style>(.*?)</style>", html, re.S)
    selectors = [selector.strip() for rule in re.findall(r"([^{}]+)\{", style) for selector in rule.split(",")]
    assert selectors and all(selector.startswith("div.jaxtomo-result ") for selector in selectors)


def test_a_notebook_says_when_a_result_did_not_converge():
    result = jt.load_result(FIXTURES / "design-format-1")
    assert "do not quote" not in result._repr_html_()
    result.document["converged"] = False
    assert "do not quote" in result._repr_html_()


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text_in_every_view_and_file(kind, tmp_path):
    text = document_path(FIXTURES / f"{kind}-format-1").read_text()
    (tmp_path / "in.json").write_text(NAMES.sub(lambda name: json.dumps(HOSTILE + name[1]), text))
    result = jt.load_result(tmp_path / "in.json")
    page, cell = result.save(tmp_path / "a" / "b" / "out"), result._repr_html_()
    plots = [*images(cell), *(path.read_text("utf-8") for path in page.parent.glob("plots/*"))]
    for markup in (page.read_text("utf-8"), cell):
        assert "&lt;script&gt;" in markup and "<script" not in markup and "{{7*7}}\\x1b" in markup
    assert not any(element.tag.endswith("script") for plot in plots for element in ElementTree.fromstring(plot).iter())
    tables = [path.read_text("utf-8") for path in page.parent.glob("*.csv")]
    assert not re.search("[\x1b\u202e]", "".join([repr(result), cell, page.read_text("utf-8"), *plots, *tables]))
    written = [path for path in tmp_path.rglob("*") if path.is_file() and path.name != "in.json"]
    assert all(path.is_relative_to(page.parent) and re.fullmatch(r"[\w.-]+", path.name) for path in written)


@pytest.mark.parametrize("kind", KINDS)
def test_newer_and_damaged_results_are_named(kind, copied):
    path = document_path(copied(kind))
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"format": 2}))
    with pytest.raises(jt.InputError, match=rf"{path.name} has format 2.*Upgrade"):
        jt.load_result(path.parent)
    lost = next(key for key in ("observables", "size", "merit", "designed", "rows") if key in document)
    path.write_text(json.dumps(document | {lost: 7}))
    with pytest.raises(jt.InputError, match=rf"{path.name} is damaged"):
        jt.load_result(path.parent)


@pytest.mark.parametrize("kind, lost", [("blocks", "system"), ("process", "chi"), ("errorbars", "histogram")])
def test_damage_that_only_the_report_would_meet_shows_on_opening(kind, lost, tmp_path):
    document = json.loads(document_path(FIXTURES / f"{kind}-format-1").read_text())
    del document[lost]
    (tmp_path / "printed.json").write_text(json.dumps(document))
    with pytest.raises(jt.InputError, match=rf"printed.json is damaged.*{lost}"):
        jt.load_result(tmp_path / "printed.json")


@pytest.mark.parametrize("kind", ["blocks", "process", "design"])
def test_results_without_density_matrices_have_no_states_but_say_how_to_repeat_them(kind, tmp_path):
    result = jt.load_result(FIXTURES / f"{kind}-format-1")
    assert result.states == {}
    assert result.document["provenance"]["input_hash"] in result.save(tmp_path).read_text("utf-8")


@pytest.mark.parametrize(
    "space", [Space(1, 2), Space(2, 2), Space(5, 2), Space(2, 3), Space(1, 3, False), Space(1, 4, False, True)]
)
def test_the_observable_that_a_result_suggests_suits_its_system(space):
    result = jt.load_result(FIXTURES / "result-format-1")
    result.document.update(observables=[], system=asdict(space))
    (text,) = re.findall(r"--observable '\w+=(.*)'", repr(result))
    assert parse_observable(text, space).text == text


def test_a_reopened_study_has_its_estimates_and_writes_the_same_tables(copied, tmp_path):
    result = jt.load_result(folder := copied("study"))
    for row, singles in zip(result.rows, result.estimates, strict=True):
        assert singles["estimate"].mean() == pytest.approx(row["truth"] + row["bias"])
        assert singles["covered"].mean() == pytest.approx(row["coverage"]) and np.isnan(singles["p_value"]).all()
    result.save(tmp_path / "again")
    for name in ("results.csv", "estimates.csv"):
        assert (tmp_path / "again" / name).read_text() == (folder / name).read_text()
    assert (tmp_path / "again" / "plots" / "bias-1.svg").is_file()


@pytest.mark.parametrize(
    "name, change, message",
    [
        ("estimates.csv", lambda text: text[: len(text) // 2], "does not hold this study's estimates"),
        ("estimates.csv", lambda text: text + text.splitlines()[-1], "does not hold this study's estimates"),
        ("study.json", lambda text: '{"format": 1, "kind": "study"}', "has not finished"),
    ],
)
def test_a_study_that_is_not_whole_says_so(copied, name, change, message):
    path = copied("study") / name
    path.write_text(change(path.read_text()))
    with pytest.raises(jt.InputError, match=message):
        jt.load_result(path.parent)


def test_a_folder_with_two_results_needs_the_file_named(copied):
    shutil.copy(FIXTURES / "design-format-1" / "result.json", folder := copied("study"))
    with pytest.raises(jt.InputError, match="the one that you want"):
        jt.load_result(folder)
    assert len(jt.load_result(folder / "study.json").rows) == 2


def test_a_reopened_design_has_its_scenario():
    (run,) = jt.load_result(FIXTURES / "design-format-1").scenario.runs
    assert (run.setting.text, run.shots) == ("X", 400)


def test_an_experiment_of_format_1_still_opens_with_its_data():
    experiment = jt.load(FIXTURES / "experiment-format-1" / "experiment.toml")
    assert experiment.unknown == ("psi",) and experiment.readout.edges == ((4,),)
    means = [np.average(run.data.values[:, 0], weights=run.data.counts) for run in experiment.runs]
    assert [run.shots for run in experiment.runs] == [300] * 3 and means == pytest.approx([10, 1, 1.9], abs=0.6)


def test_a_study_file_of_format_1_still_opens():
    plan = read_plan(FIXTURES / "study-format-1" / "study.toml")
    assert [cell.labels for cell in plan.cells] == [{"shots": 100}, {"shots": 1000}]
    assert {path.name for path in plan.inputs} == {"study.toml", "qubit.toml"}


@pytest.mark.parametrize("read, keys", [(jt.load, ""), (jt.load, "[process]\nnew = 1"), (jt.study, 'scenario = "x"')])
def test_a_newer_input_file_asks_for_an_upgrade_whatever_its_keys(tmp_path, read, keys):
    (tmp_path / "new.toml").write_text(f"format = 2\nnovelty = 1\n{keys}")
    with pytest.raises(jt.InputError, match=r"new\.toml has format 2.*Upgrade"):
        read(tmp_path / "new.toml")
