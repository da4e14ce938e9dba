"""Finds the fenced examples of a page, and runs them as a reader would. docs/contributing.md lists the markers."""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from pathlib import Path
from unittest.mock import patch

import jax
import tomli_w

import jaxtomo as jt
from jaxtomo.cli import running
from jaxtomo.cli.app import execute

_BLOCK = re.compile(
    r"^(?P<markers>(?: *<!--[^\n]*-->\n+)*)(?P<indent> *)```(?P<language>\w*)[^\n]*\n(?P<text>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
_MARKERS = ("not run", "in tests", "file", "part of", "status", "output")
_PLAIN_COMMAND = re.compile(r"""(jaxtomo|\./run) (?:'[^']*'|"[^"$`]*"|[^'"$`|&;<>*])*""")
_BEYOND_THE_FOLDER = re.compile(r"\b(pip|git|apt-get|curl|wget|dask|sbatch|srun|pytest)\b|\./run test|\.ci/")


@dataclass
class Block:
    line: int
    language: str
    text: str
    markers: dict[str, list[str]]

    def marker(self, name):
        return self.markers.get(name, [None])[-1]


def blocks(page):
    """The blocks of a page's text, each already changed as its `in tests` markers say."""
    for match in _BLOCK.finditer(page):
        line, markers = page.count("\n", 0, match.start("text")), {}
        text = re.sub(rf"(?m)^{match['indent']}", "", match["text"])
        for comment in re.findall(r"<!--(.*?)-->", match["markers"]):
            name, _, value = map(str.strip, comment.partition(":"))
            assert name in _MARKERS, f"line {line}: '{name}' is not one of the markers {_MARKERS}"
            assert value or name == "output", f"line {line}: '{name}' needs a colon and a value"
            markers.setdefault(name, []).append(value)
        for change in markers.get("in tests", []):
            parts = re.fullmatch(r"`(.+)` becomes `(.*)`", change)
            assert parts and parts[1] in text, f"line {line}: write `OLD` becomes `NEW`, with OLD from the block"
            text = text.replace(parts[1], parts[2])
        yield Block(line, match["language"], text, markers)


def prose(page):
    return _BLOCK.sub("", page)


def layout(text):
    """The lines of an output without their numbers, which differ between machines in the last digits."""
    lines = re.sub(r"[+−-]?\d[\d,]*(\.\d+)?(e[+-]?\d+)?", "#", text).splitlines()
    return [" ".join(line.split()) for line in lines if line.strip()]


def command(arguments):
    """Runs jaxtomo in this process, and gives its exit status and its output."""
    printed = StringIO()
    with redirect_stdout(printed), redirect_stderr(printed), patch.object(running, "configure_jax"):
        return execute(arguments), printed.getvalue()


def read_page(name, text, folder, optimise):
    """Runs a page in a folder, with warnings as errors, and then undoes what it set in JAX."""
    reader, before = Reader(name), dict(jax.config.values)
    jax.config.update("jax_disable_most_optimizations", not optimise)
    try:
        with chdir(folder), warnings.catch_warnings(action="error"):
            for block in blocks(text):
                try:
                    reader.run(block)
                except Exception as error:
                    error.add_note(f"In the block at {name}:{block.line}. docs/contributing.md lists the markers.")
                    raise
    finally:
        for option, value in before.items():
            if jax.config.values[option] != value:
                jax.config.update(option, value)


@dataclass
class Reader:
    """Works through one page in the current folder. Its Python blocks share their variables."""

    page: str
    variables: dict = field(default_factory=dict)
    printed: str = ""

    def run(self, block):
        if block.marker("not run"):
            return
        if name := block.marker("file"):
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(block.text, encoding="utf-8")
        match block.language:
            case "python":
                exec(compile("\n" * block.line + block.text, self.page, "exec"), self.variables)
            case "sh" | "bash":
                self.shell(block.text, int(block.marker("status") or 0))
            case "console":
                for typed, shown in re.findall(r"(?m)^\$ (.*)\n((?:[^$\n].*\n|\n)*)", block.text):
                    self.shell(typed, int(block.marker("status") or 0))
                    self.compare(shown)
            case "toml" | "csv" | "json":
                self.load(block)
            case "text" | "":
                if "output" in block.markers:
                    self.compare(block.text)
            case other:
                raise AssertionError(f"a block of '{other}' cannot be run. Mark it `not run`, with the reason")

    def shell(self, script, status):
        """Lines that only call jaxtomo share this process, and so what JAX has compiled. Other scripts go to bash."""
        lines = [re.sub(r"(^|\s)#.*", "", line).strip() for line in script.replace("\\\n", " ").splitlines()]
        lines = [line for line in lines if line]
        assert not any(map(_BEYOND_THE_FOLDER.search, lines)), "this installs, serves or tests. Mark it `not run`"
        if all(map(_PLAIN_COMMAND.fullmatch, lines)):
            outcomes = [command(shlex.split(line)[1:]) for line in lines]
        else:
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            bash = ["bash", "-euo", "pipefail", "-c", script]
            done = subprocess.run(bash, env=os.environ | {"PATH": path}, capture_output=True, text=True)
            outcomes = [(done.returncode, done.stderr + done.stdout)]
        self.printed = "".join(output for _, output in outcomes)
        found = [bits for bits, _ in outcomes]
        assert found == [0] * (len(found) - 1) + [status], f"exit status {found}:\n{self.printed}"

    def compare(self, shown):
        printed = layout(self.printed)
        missing = [line for line in layout(shown) if line not in printed and line not in ("…", "...")]
        assert not missing, f"the page shows {missing}, but the command printed:\n{self.printed}"

    def load(self, block):
        """A file must be one that jaxtomo reads. A study file is run."""
        path, text = Path(block.marker("file") or f"line-{block.line}.{block.language}"), block.text
        if whole := block.marker("part of"):
            if block.language == "json":
                missing = set(json.loads(text)) - set(json.loads(Path(whole).read_bytes()))
                assert not missing, f"{whole} has no {missing}"
                return
            text = tomli_w.dumps(tomllib.loads(Path(whole).read_text()) | tomllib.loads(text))
        path.write_text(text, encoding="utf-8")
        if block.language == "toml" and "scenario" in tomllib.loads(text):
            assert jt.study(path).converged
        else:
            assert jt.load(path).runs
