"""The examples on every page of the manual run, and its links lead somewhere."""

import re
import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest
from manual import prose, read_page
from samples import write_samples

from jaxtomo.cli import commands

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
# These pages run whole analyses. On the others, optimising the compiled code takes more time than it saves.
OPTIMISED = {"README.md", "docs/many-ions.md", "docs/python.md", "docs/results.md"}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    write_samples(folder := tmp_path_factory.mktemp("samples"))
    return folder


@pytest.fixture(scope="module")
def process(quick_compiler):
    """One process for all pages, with JAX as a reader finds it and not as the other tests set it."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        with pytest.MonkeyPatch.context() as patch:
            for name, value in quick_compiler.items():
                patch.setenv(name, value)
            pool.submit(int).result()  # The first job starts it.
        yield pool


@pytest.fixture
def read(process, samples, tmp_path):
    folder = shutil.copytree(samples, tmp_path / "work")
    return lambda name, text: process.submit(read_page, name, text, folder, name in OPTIMISED).result()


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```" in text])
def test_the_examples_run(page, read):
    assert "```" not in prose(PAGES[page]), "a fence is not closed"
    read(page, PAGES[page])


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        ("```python\nx = 1\n```\n```python\nassert x == 2, 'ran second'\n```", "ran second"),
        ("- item\n  ```sh\n  jaxtomo analyze missing.toml\n  ```", "missing.toml"),
        ("```sh\njaxtomo --version | grep absent\n```", r"exit status \[1\]"),
        ("```sh\npip install .\n```", "Mark it"),
        ("```toml\nqbits = 2\n```", "qbits"),
        ("<!-- part of: experiment.toml -->\n```toml\n[systematics]\npulse_aera = 1\n```", "pulse_aera"),
        ("```console\n$ jaxtomo --version\ntomo 1.0.0\n```", "the page shows"),
        ("<!-- status: 2 -->\n```sh\njaxtomo --version\n```", r"exit status \[0\]"),
        ("<!-- in tests: `b` becomes `c` -->\n```python\na = 1\n```", "OLD from the block"),
        ("<!-- skip -->\n```python\na = 1\n```", "not one of the markers"),
        ("```julia\na = 1\n```", "cannot be run"),
    ],
)
def test_a_wrong_example_fails(read, page, complaint):
    with pytest.raises((AssertionError, ValueError), match=complaint):
        read("page.md", page)


def anchors(text):
    titles = re.findall(r"(?m)^#+ (.*)", prose(text))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def links(page):
    """Each local link as a path and an anchor."""
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "code", prose(PAGES[page]))):
        target, _, anchor = link.partition("#")
        yield ((ROOT / page).parent / target).resolve() if target else (ROOT / page).resolve(), anchor


def test_links_lead_to_a_file_and_a_heading():
    broken = [
        (page, path.name, anchor)
        for page in PAGES
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path.read_text(encoding="utf-8")))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page_and_notebook():
    wanted = {path.resolve() for path in [*ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")]}
    assert wanted - {path for path, _ in links("README.md")} == set()


def test_the_scripts_and_tests_that_pages_name_exist():
    pattern = r"(?<![\w/])(?:experiments|tests|jaxtomo)/[\w/]+\.py\b|\.ci/\w+"
    named = {name for text in PAGES.values() for name in re.findall(pattern, text)}
    assert named and {name for name in named if not (ROOT / name).is_file()} == set()


def test_every_command_is_in_the_manual():
    names = {path.stem.replace("_", "-") for path in Path(commands.__file__).parent.glob("[!_]*.py")}
    assert names <= set(re.findall(r"`jaxtomo ([\w-]+)", PAGES["docs/commands.md"]))
