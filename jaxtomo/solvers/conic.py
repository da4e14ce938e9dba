"""Calls cvxpy's conic solvers, of which a machine may lack some."""

import warnings
from collections.abc import Iterable
from importlib import import_module
from typing import Any

Attempt = dict[str, Any]  # the keywords of cvxpy's ``solve``, with the name of the ``solver``


def _is_installed(package: str) -> bool:
    try:
        import_module(package)
    except ImportError:
        return False
    return True


def missing_package(*solvers: str) -> str | None:
    """None if cvxpy can call one of these solvers. Otherwise the package to install."""
    if not _is_installed("cvxpy"):
        return "cvxpy"
    packages = [solver.lower() for solver in solvers]
    return None if any(map(_is_installed, packages)) else packages[0]


def needs(package: str) -> str:
    """The end of a sentence whose subject cannot be computed."""
    return f"needs the package {package}, which is missing (pip install {package})"


def solve(problem: Any, **options: Any) -> str:
    """The status of a cvxpy problem after solving it. It is "solver_error" if the solver is not installed."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The status says it too.
            problem.solve(**options)
    except cp.SolverError:
        return "solver_error"
    return str(problem.status)


def optimum(problem: Any, attempts: Iterable[Attempt]) -> float:
    """The value from the first attempt that ends as optimal, or NaN."""
    for attempt in attempts:
        if solve(problem, **attempt) == "optimal":
            return float(problem.value)
    return float("nan")
