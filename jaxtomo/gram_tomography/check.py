"""Whether the table can have come from the measurements that were assumed."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxtomo.gram_tomography.bounds import quantum_range
from jaxtomo.gram_tomography.linear import Completion
from jaxtomo.gram_tomography.problem import Problem
from jaxtomo.gram_tomography.uncertainty import Replicates
from jaxtomo.uncertainty.model_check import p_value

LEVEL = 0.01
_EXCESS = 10  # times the expected squared residual: the test where there are too few replicates for a p-value
DOUBT = (
    "The measurements cannot be projective with these ranks, or a known entry is wrong: {}. Noisy readout does "
    "this. The Gram matrix, purities and overlaps are biased, and their intervals do not include that."
)


def model_check(problem: Problem, found: Completion, replicates: Replicates | None) -> tuple[dict[str, Any], list[str]]:
    """Tests the equations' residuals, and then the states' entries against their range and their known values."""
    table = problem.table
    states = len(problem.table.states)
    statistic = float((found.residuals**2).sum())
    p = None
    solved = statistic < 1e-16 * len(found.residuals)
    failed = not solved and statistic > _EXCESS * float(found.expected_misfit)
    # How far an overlap may lie outside its range by chance. Counts without a bootstrap allow no such test.
    allowance = np.full((states, states), 1e-5 + 100 * problem.noise.entry if table.exact else np.inf)
    if replicates is not None:
        good = replicates.succeeded
        # A large misfit speaks against the model, and ``p_value`` counts low values, hence the signs.
        p = None if solved else p_value(-replicates.misfits[good], -statistic)
        if p is None:  # The equations hold exactly, or every replicate failed: nothing speaks against the model.
            p = 1.0
        if good.sum() >= 1 / LEVEL:
            failed = p <= LEVEL
            vectors = replicates.vectors[good]
            deviations = np.array([np.einsum("rwi,ri->rw", vectors, vectors[:, w]).std(0) for w in range(states)])
            allowance = 1e-6 + NormalDist().inv_cdf(1 - 0.1 * LEVEL / states**2) * deviations

    lower, upper = (limits[:states, :states] for limits in quantum_range(table, problem.ranks, problem.dimension))
    rows, columns, values = problem.known.within(0, states)
    lower[rows, columns] = upper[rows, columns] = values
    block = found.gram[:states, :states]
    residual = (statistic / len(found.residuals)) ** 0.5
    excess = np.maximum(lower - block, block - upper) - allowance
    reasons = []
    if failed:
        chance = "" if p is None else f", p = {p:.2g}"
        reasons.append(f"the assumed entries are missed by {residual:.2g} (root mean square{chance})")
    if excess.max() > 0:
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        reasons.append(f"the entry ({table.states[row]}, {table.states[column]}) comes out as {block[row, column]:.4f}")
    entry = {"statistic": statistic, "residual": residual, "p_value": p, "passed": not reasons}
    return entry, [DOUBT.format(", and ".join(reasons))] if reasons else []
