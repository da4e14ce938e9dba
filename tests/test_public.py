"""The public API is the one that the manual lists, and the manual's examples run."""

import re
from pathlib import Path

import pytest

import jaxtomo as jt

ROOT = Path(__file__).parents[1]
MANUAL = (ROOT / "docs/python.md").read_text()


def test_every_public_name_loads_and_is_in_the_manual():
    table = MANUAL[: MANUAL.index("\n## ")]
    assert set(re.findall(r"`(\w+)", table)) - {"ValueError"} == set(jt.__all__)
    assert all(callable(getattr(jt, name)) for name in jt.__all__)


@pytest.mark.parametrize("example", re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL), ids=["arrays", "pure"])
def test_the_examples_hold(example):
    assert "assert " in example
    exec(example, {})


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\(([\w/.-]+\.md)", page.read_text())]
    assert [(page.name, link) for page, link in links if not (page.parent / link).is_file()] == []
    assert {f"docs/{page.name}" for page in pages[1:]} <= {link for page, link in links if page == pages[0]}
