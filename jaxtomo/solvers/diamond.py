"""The diamond distance, by cvxpy."""

import math
import warnings
from typing import Any

import numpy as np

LARGEST_INTERIOR_POINT = 16


def diamond_distance(first: np.ndarray, second: np.ndarray, inputs: int) -> float:
    """Half the diamond norm of the difference of two Choi matrices, or NaN unless the solver calls it optimal.

    The norm of a map with a Hermitian Choi matrix J is the least ‖Tr_out Y‖∞ with −Y ⪯ J ⪯ Y. Neither map need
    preserve the trace.
    """
    import cvxpy as cp

    size, scale = len(first), float(np.linalg.norm(first - second))
    if scale < 1e-12:
        return 0.0
    difference = (first - second + (first - second).conj().T) / (2 * scale)
    cover, norm = cp.Variable((size, size), hermitian=True), cp.Variable()
    outputs = size // inputs
    marginal = sum(cover[level::outputs, level::outputs] for level in range(outputs))
    problem = cp.Problem(
        cp.Minimize(norm), [cover >> difference, cover >> -difference, norm * np.eye(inputs) >> marginal]
    )
    attempts: list[dict[str, Any]] = [
        {"solver": cp.SCS, "eps": 1e-6},
        *[{"solver": cp.CLARABEL}] * (size <= LARGEST_INTERIOR_POINT),
    ]
    for settings in attempts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # The status says it too.
                problem.solve(**settings)
        except cp.SolverError:
            continue
        if problem.status == cp.OPTIMAL:
            return 0.5 * scale * float(problem.value)
    return math.nan
