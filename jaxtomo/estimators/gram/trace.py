"""The paper's method: the completion of least trace, its rank test, and the loop that adds data until that passes."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxtomo.models.gram_table import Entries

RANK_THRESHOLD = 1e-4  # the paper's τ
LARGEST_INTERIOR_POINT = 50  # above this side, a step of Clarabel takes longer than all of SCS

Attempt = TypeVar("Attempt")


class TraceMinimum(NamedTuple):
    gram: np.ndarray  # NaN if the solver found none
    status: str
    tail: float  # the norm of the eigenvalues beyond the table's rank


def solve(problem: Any, **options: Any) -> str:
    """The status of a cvxpy problem after solving it."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The status says it too.
            problem.solve(**options)
    except cp.SolverError:
        return "solver_error"
    return str(problem.status)


def least_trace(table: np.ndarray, known: Entries, norm: float, rank: int, slack: float = 0.0) -> TraceMinimum:
    """Minimise Tr G over 0 ⪯ G ⪯ ``norm``, with the ``known`` entries, and the table to within ``slack``."""
    import cvxpy as cp

    states, size = len(table), sum(table.shape)
    gram = cp.Variable((size, size), PSD=True)
    block = gram[:states, states:]
    constraints = [norm * np.eye(size) - gram >> 0]
    constraints += [block <= table + slack, block >= table - slack] if slack else [block == table]
    if len(known.values):
        constraints.append(gram[known.rows, known.columns] == known.values)
    problem = cp.Problem(cp.Minimize(cp.trace(gram)), constraints)
    # Orthogonal projectors that sum to the identity leave the feasible set no interior, which SCS does not need.
    accuracy = max(1e-7, 0.02 * slack)
    status = solve(problem, solver=cp.SCS, eps_abs=accuracy, eps_rel=1e-7, max_iters=20_000)
    if status != cp.OPTIMAL and size <= LARGEST_INTERIOR_POINT:
        reached = gram.value
        if solve(problem, solver=cp.CLARABEL) == cp.OPTIMAL:
            status, reached = cp.OPTIMAL, gram.value
    else:
        reached = gram.value
    if reached is None:
        return TraceMinimum(np.full((size, size), np.nan), status, np.nan)
    return TraceMinimum(reached, status, float(np.linalg.norm(np.linalg.eigvalsh(reached)[:-rank])))


def grow(
    attempt: Callable[[int, int], Attempt], passed: Callable[[Attempt], bool], start: tuple[int, int], additions: int
) -> Attempt:
    """Call ``attempt(states, measurements)``, adding a state and a measurement in turn until it has ``passed``."""
    for added in range(additions + 1):
        found = attempt(start[0] + (added + 1) // 2, start[1] + added // 2)
        if passed(found):
            break
    return found
