"""Every notebook runs in a Jupyter kernel, as a reader would run it."""

import ast
import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

import jaxtomo as jt

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(notebook, kind):
    return [cell for cell in notebook.cells if cell.cell_type == kind]


@each_notebook
def test_it_is_stored_without_outputs(path):
    nbformat.validate(notebook := nbformat.read(path, 4))
    assert not any(cell.outputs or cell.execution_count for cell in cells(notebook, "code"))


@each_notebook
def test_it_uses_the_public_api_only(path):
    nodes = [node for cell in cells(nbformat.read(path, 4), "code") for node in ast.walk(ast.parse(cell.source))]
    imports = {ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)}
    assert {line for line in imports if "jaxtomo" in line} == {"import jaxtomo as jt"}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "jt"}
    assert used and used <= set(jt.__all__)


@each_notebook
def test_its_links_lead_to_files(path):
    text = "\n".join(cell.source for cell in cells(nbformat.read(path, 4), "markdown"))
    links = re.findall(r"\]\(([\w./-]+\.(?:md|ipynb))", text)
    assert links and [link for link in links if not (path.parent / link).is_file()] == []


@each_notebook
def test_it_runs_and_shows_its_results(path, tmp_path, quick_compiler):
    notebook = nbformat.read(path, 4)
    # With no folders to search, the kernel is this interpreter, whatever other kernels are installed.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment |= quick_compiler | {"IPYTHONDIR": str(tmp_path / "ipython")}
    NotebookClient(notebook, kernel, startup_timeout=300).execute(cwd=tmp_path, env=environment, cleanup_kc=True)

    outputs = [output for cell in cells(notebook, "code") for output in cell.outputs]
    assert [output.text for output in outputs if output.get("name") == "stderr" and "Warning" in output.text] == []
    shown = [output.data for output in outputs if "data" in output]
    assert any("<table" in display.get("text/html", "") for display in shown) and any(
        "image/png" in display for display in shown
    )
    assert not any(
        re.search(r"\bnan\b|not converge", display.get("text/plain", ""), re.IGNORECASE) for display in shown
    )
