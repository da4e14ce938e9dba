"""``jaxtomo init`` and ``jaxtomo check``."""

import json
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from examples import paper_document

import jaxtomo as jt
from jaxtomo.cli.commands import example, init
from jaxtomo.uncertainty.engine import Engine

STUDY = Path(__file__).parent / "fixtures" / "study-format-1" / "study.toml"


@pytest.fixture
def check(here, monkeypatch):
    """The JSON for a file, a document or a table's text. A fit fails the test."""
    monkeypatch.setattr(Engine, "fit", lambda *_, **__: pytest.fail("check fitted"))

    def run(file, *flags, status=0):
        if not isinstance(file, Path):
            name, text = ("in.toml", tomli_w.dumps(file)) if isinstance(file, dict) else ("in.csv", file)
            (file := Path(name)).write_text(text)
        before, (found, out, _) = set(os.listdir()), here("check", file, "--json", *flags)
        assert found == status and set(os.listdir()) == before
        return json.loads(out)

    return run


def scenario(qubits, observable, *runs, **readout):
    return {
        "qubits": qubits,
        "readout": {"noise": "none"} | readout,
        "observables": {"o": observable},
        "run": [{"state": "psi", "shots": 100} | run for run in runs],
        "truth": {"states": {"psi": {"state": "ghz"}}},
    }


def gram_counts(measurements):
    rng = np.random.default_rng(0)
    states, axes = (vectors / np.linalg.norm(vectors, axis=1)[:, None] for vectors in rng.normal(size=(2, 8, 3)))
    first = np.rint(1e6 * (1 + 0.9 * states @ axes[:measurements].T) / 2).astype(int)
    return np.stack([first, 10**6 - first], -1)


def test_init_writes_a_file_that_gives_the_fidelity_of_its_simulated_state(here):
    assert here("init")[0] == 0 and Path("experiment.toml").read_bytes() == init.TEMPLATE.read_bytes()
    status, out, err = here("check", "experiment.toml")
    assert (status, err) == (0, "") and "7 of 16" in out and "ready for `jaxtomo analyze`" in out
    model, counts = jt.prepare("experiment.toml")
    fit, bell = jt.fit(model, counts), np.array([1, 0, 0, 1]) / np.sqrt(2)
    assert fit.converged and (bell @ fit.states[0] @ bell).real == pytest.approx(0.97, abs=0.04)


def test_what_the_template_offers_in_comments_is_valid(check):
    text = init.TEMPLATE.read_text().replace("\nbins =", "\n# bins =")
    found = check(tomllib.loads(text.replace("# edges =", "edges =").replace("# parity =", "parity =")))
    assert "[2, 4, 9, 12]" in found["read"]["bins"] and [entry["identifiable"] for entry in found["observables"]] == [
        1,
        1,
    ]


@pytest.mark.parametrize(
    "arguments, path",
    [(["a/b.toml"], "a/b.toml"), (["lab"], "lab/experiment.toml"), (["--out", "lab"], "lab/experiment.toml")],
)
def test_init_writes_where_it_is_told_and_only_once(here, arguments, path):
    assert here("init", *arguments)[0] == 0 and Path(path).is_file()
    Path(path).write_text("mine")
    assert here("init", *arguments)[0] == 2 and Path(path).read_text() == "mine"


def test_init_leaves_a_dangling_link_and_refuses_other_endings(here):
    os.symlink("elsewhere", "experiment.toml")
    assert here("init")[0] == here("init", "data.csv")[0] == 2 and os.listdir() == ["experiment.toml"]


def test_init_names_a_file_that_stands_in_the_place_of_its_folder(here):
    Path("lab").write_text("mine")
    status, _, err = here("init", "lab/new/experiment.toml")
    assert status == 2 and "lab is not a folder" in err


def test_the_papers_scenario(check):
    found = check(example.SCENARIO)
    assert (found["ready"], found["command"], found["representation"]) == (True, "simulate", "dense")
    assert (found["span"]["rank"], found["span"]["of"]) == (7, 16)
    assert [(state["name"], state["known"], state["shots"]) for state in found["states"]] == [
        ("pumped", True, 20000),
        ("bell", False, 20000),
    ]
    assert [(entry["identifiable"], entry["bounded"]) for entry in found["observables"]] == [
        (True, True),
        (False, True),
    ]


@pytest.mark.parametrize(
    "document, representation",
    [
        (scenario(2, "|01>", {}), "dense"),
        (scenario(3, "ghz(phase=free)", {}), "dense"),
        (scenario(2, "|00> + i|11>", {"pulses": "R(1, 2)"}, kind="individual"), "dense"),
        (scenario(4, "0.5*XYIZ + IIXI", {"basis": "XXZZ"}, kind="individual"), "dense"),
        (scenario(8, "ghz", {"pulses": "R(1, 2)"}), "blocks"),
        (scenario(20, "ghz(phase=free)", {}), "blocks"),
    ],
)
def test_the_runs_that_it_suggests_do_what_it_says(check, document, representation):
    found = check(document)
    assert found["representation"] == representation and not found["observables"][0]["identifiable"]
    assert [addition["observable"] for addition in found["additions"]] == ["o", None]
    for_value, for_state = (
        check(document | {"run": document["run"] + [run | {"shots": 100} for run in addition["runs"]]})
        for addition in found["additions"]
    )
    assert for_value["observables"][0]["identifiable"] and not for_state["missing"]
    assert for_state["span"]["rank"] == for_state["span"].get("of_blocks", for_state["span"]["of"])


def test_too_few_references_get_status_2_and_the_design_is_still_described(check):
    document = paper_document()
    found = check(document | {"run": document["run"][:1] + document["run"][4:]}, status=2)
    assert not found["ready"] and "Add a reference run" in found["problem"] and found["span"]["rank"] == 7


def test_bins_that_merge_outcomes_are_blamed_and_not_the_pulses(check):
    found = check(paper_document(), "--edges", "[8]")
    assert found["span"]["rank"] < 7 and "merges outcomes" in found["missing"][0]
    assert "fidelity" not in [addition["observable"] for addition in found["additions"]]


def test_a_table_of_several_states_with_a_flag(check):
    found = check("state,basis,outcome,count\na,X,0,5\na,Z,1,5\nb,Z,0,7\n", "--observable", "x=X")
    assert found["span"]["ranks"] == {"a": 3, "b": 2}
    assert [entry["identifiable"] for entry in found["observables"]] == [True, False]
    assert found["additions"][0] == {"observable": "x", "runs": [{"state": "b", "basis": "X"}]}


@pytest.mark.parametrize(
    "table, flags, rank, advice",
    [
        ("projector,count\nH,50\nV,40\nD,70\n", [], 3, "1 more dimension"),
        ("state,outcome,count\n|0>,0,95\n|0>,1,5\n|1>,1,90\n", [], 2, "2 more known states"),
        ("phase,x\n" + "0,0.3\n0,-0.5\n" * 9, ["--cutoff", "1", "--efficiency", "0.9"], 3, "2 or more phases"),
    ],
)
def test_other_measurements(check, table, flags, rank, advice):
    found = check(table, *flags)
    assert (found["span"]["rank"], found["span"]["of"]) == (rank, 4) and advice in found["missing"][0]


def test_a_process_is_told_its_missing_inputs_and_bases(check):
    def table(inputs, bases):
        return "prepare,basis,outcome,count\n" + "".join(f"{p},{b},0,9\n" for p in inputs for b in bases)

    found = check(table("01+", "XZ"), "--target", "h")
    assert (found["command"], found["span"]) == ("process", {"rank": 4 + 3 * 2, "of": 16})
    assert 'prepare = "R"' in found["missing"][0] and 'basis = "Y"' in found["missing"][1]
    assert found["new_inputs"] == ["R"]
    assert not check(table("01+R", "XYZ"), "--target", "h")["missing"]


@pytest.mark.parametrize("measurements, verdict", [(4, "not determined"), (8, "unique")])
def test_a_gram_table_with_names_or_bare(check, measurements, verdict):
    counts = gram_counts(measurements)
    rows = "".join(f"s{w},m{v},{k},{count}\n" for (w, v, k), count in np.ndenumerate(counts))
    np.save("bare.npy", counts)
    for found in (check("state,measurement,outcome,count\n" + rows), check(Path("bare.npy"))):
        assert (found["command"], found["determines"]["Gram matrix"]) == ("gram", verdict)
        assert ["2 more non-degenerate" in lack for lack in found["missing"]] == [True] * (measurements == 4)
        assert any("bare matrix" in warning for warning in found["warnings"]) == (found["source"] == "bare.npy")


def test_a_study(check):
    found = check(STUDY)
    assert found["command"] == "study" and found["read"]["cells"] == "2, with 24 experiments in all"
    assert [(entry["identifiable"], entry["cells"]) for entry in found["observables"]] == [(True, 2)]


@pytest.mark.parametrize(
    "name, text, flags, message",
    [
        ("shots.csv", "0,1\n1,1\n0,0\n", [], "header"),
        ("gram.csv", "state,measurement,outcome,count\na,m,0,-1\n", [], "negative"),
        ("study.toml", 'scenario = "absent.toml"', [], "absent.toml"),
        ("pauli.csv", "basis,outcome,count\nZ,0,1\n", ["--target", "h"], "--target does not apply"),
        ("histogram.csv", "0.1\n0.5\n0.4\n", [], "header"),
        ("study.toml", 'scenaro = "a.toml"\nexperiments = 5', [], "Did you mean 'scenario'"),
        ("study.toml", "# a long preamble\n" * 5000 + 'scenario = "absent.toml"', [], "absent.toml"),
        ("x.toml", "qubits = ", [], "TOML"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_file_that_cannot_be_read_gets_its_own_readers_message(here, name, text, flags, message):
    Path(name).write_text(text)
    status, out, err = here("check", name, *flags)
    assert (status, out) == (2, "") and message in err


def test_names_stay_text(here):
    name = "[red]\x1b[2J\u202e"
    Path(f"{name}.csv").write_text(f"state,basis,outcome,count\n{name},Z,0,5\n", "utf-8")
    status, out, _ = here("check", f"{name}.csv", "--observable", f"{name}=X")
    assert status == 0 and out.count("[red]\\x1b[2J\\u202e") > 4 and all(map(str.isprintable, out.split("\n")))


def advised(check, document, *flags):
    """The runs that are advised for the observable, after a check that they give it a value."""
    (addition,) = (addition for addition in check(document, *flags)["additions"] if addition["observable"] == "o")
    completed = document | {"run": document["run"] + [run | {"shots": 100} for run in addition["runs"]]}
    assert check(completed, *flags)["observables"][0]["identifiable"]
    return addition["runs"]


def phases(*steps, of):
    return [{"pulses": f"R(pi/2, {step}pi/{of})"} for step in steps]


ODD = {"pulses": "R(1, 2)"}
ADDRESSED = {"pulses": "R(1, 2)@0 R(2, 0.5)@1"}


@pytest.mark.parametrize(
    "document, fewest",
    [
        (scenario(2, "dark", ODD), 1),
        (scenario(2, "|1R>", ADDRESSED), 1),
        (scenario(2, "ghz", {}, *phases(0, of=2)), 1),
        (scenario(2, "dark", ODD) | {"levels": 3, "readout": {"noise": "none", "leaked": "bright"}}, 1),
        (scenario(3, "|01+>", ADDRESSED, groups=[[0, 1], [2]]), 1),
        (scenario(2, "XI + IY", {"basis": "ZZ"}, kind="individual"), 1),
        (scenario(2, "|00> + 0.5i|01>", ADDRESSED, kind="individual"), 1),
        (scenario(4, "|1R0+>", ADDRESSED, kind="individual"), 1),
        (scenario(4, "|1R0+>", ADDRESSED, kind="individual", bright="|0>"), 1),
        (scenario(4, "XXII + IIYY + ZZZZ", {"basis": "XYXY"}, kind="individual"), 2),
        (scenario(5, "ghz", {"basis": "ZZZZZ"}, kind="individual"), 5),
        (scenario(6, "dark", ADDRESSED, kind="individual"), 1),
        (scenario(6, "ghz(phase=free)", {}, *phases(0, 1, 2, 4, 5, 6, of=7), kind="individual"), 1),
        (scenario(8, "Jx^2", {}), 1),
        (scenario(8, "ghz", {}), 8),
        (scenario(8, "ghz(phase=free)", {}, *phases(0, 1, 2, 3, 5, 6, 7, 8, of=9)), 1),
        (scenario(8, "population(2)", ODD, bright="|0>"), 1),
    ],
)
def test_it_advises_the_fewest_runs_for_an_observable(check, document, fewest):
    assert len(advised(check, document)) == fewest


def test_a_table_of_random_pulses_lacks_one_run_and_is_advised_in_its_own_column(check):
    rng = np.random.default_rng(0)
    texts = [" ".join(f"R({rng.uniform(0, 3):.3f},{rng.uniform(0, 6):.3f})@{ion}" for ion in range(7)) for _ in "abc"]
    header = "state,pulses," + ",".join(f"photons{ion}" for ion in range(7)) + "\n"

    def table(pulses):
        return header + "".join(f's,"{text}",0,1,0,0,1,0,0\n' for text in pulses)

    found = check(table(texts), "--noise", "none", "--observable", "F=dark", "--observable", "x=XIIIIIY")
    assert found["missing"][0] == "For a value of F of s, add one run with no pulse."
    added = [run["pulses"] for addition in found["additions"][:2] for run in addition["runs"]]
    found = check(table(texts + added), "--noise", "none", "--observable", "F=dark", "--observable", "x=XIIIIIY")
    assert len(added) == 2 and [entry["identifiable"] for entry in found["observables"]] == [True, True]


def test_a_qudit_lacks_one_unitary(check):
    document = {"dimension": 3, "readout": {"noise": "none"}, "observables": {"o": "|0> + |2>"}}
    runs = [{"state": "psi", "histogram": [5, 3, 2]}]
    assert "add one run whose `unitary`" in check(document | {"run": runs})["missing"][0]
    rows = (np.array([[1, 0, 1], [0, 2**0.5, 0], [1, 0, -1]]) / 2**0.5).tolist()
    assert check(document | {"run": [*runs, runs[0] | {"unitary": rows}]})["observables"][0]["identifiable"]
