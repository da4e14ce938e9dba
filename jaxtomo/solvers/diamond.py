"""The diamond distance, by cvxpy."""

import numpy as np

from jaxtomo import policy
from jaxtomo.solvers import conic


def _attempts(size: int) -> list[conic.Attempt]:
    attempts: list[conic.Attempt] = [{"solver": "SCS", "eps": 1e-6}]
    if size <= policy.DIAMOND_CLARABEL_UP_TO:
        attempts.append({"solver": "CLARABEL"})
    return attempts


def missing_package(size: int) -> str | None:
    """What must be installed for Choi matrices with this side, if anything."""
    return conic.missing_package(*(attempt["solver"] for attempt in _attempts(size)))


def diamond_distance(first: np.ndarray, second: np.ndarray, inputs: int) -> float:
    """Half the diamond norm of the difference of two Choi matrices, or NaN unless the solver calls it optimal.

    The norm of a map with a Hermitian Choi matrix J is the least ‖Tr_out Y‖∞ with −Y ⪯ J ⪯ Y. Neither map need
    preserve the trace.
    """
    import cvxpy as cp

    size = len(first)
    scale = float(np.linalg.norm(first - second))
    if scale < 1e-12:
        return 0.0
    difference = (first - second + (first - second).conj().T) / (2 * scale)
    cover = cp.Variable((size, size), hermitian=True)
    norm = cp.Variable()
    outputs = size // inputs
    marginal = sum(cover[level::outputs, level::outputs] for level in range(outputs))
    problem = cp.Problem(
        cp.Minimize(norm), [cover >> difference, cover >> -difference, norm * np.eye(inputs) >> marginal]
    )
    return 0.5 * scale * conic.optimum(problem, _attempts(size))
