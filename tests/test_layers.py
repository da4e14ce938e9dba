"""Imports go one way."""

import ast
from pathlib import Path

import jaxtomo

ORDER = [
    "errors",
    "limits",
    "forks",
    "schedule",
    "algebra",
    "notation",
    "models",
    "io",
    "solvers",
    "estimators",
    "uncertainty",
    "analysis",
]
ORDER += ["report", "studies", "stored", "cli"]
ROOT = Path(jaxtomo.__file__).parent


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                if parts[0] == "jaxtomo" and len(parts) > 1 and parts[1] != "__version__":
                    yield parts[1]


def test_no_layer_imports_a_later_one():
    wrong = set()
    for path in ROOT.glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[0]
        allowed = set(ORDER[: ORDER.index(layer) + 1]) - (
            {"io"} if layer in ("solvers", "estimators", "uncertainty") else set()
        )
        wrong |= {(str(path.relative_to(ROOT)), other) for other in imported_layers(path) if other not in allowed}
    # A result draws itself on request, and imports the report only then.
    assert wrong <= {("analysis/result.py", "report")}
