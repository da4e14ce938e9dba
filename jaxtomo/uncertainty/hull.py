"""The outermost values that a test accepts, where those need not form one interval."""

from collections.abc import Callable

import numpy as np

from jaxtomo.uncertainty.profile import SCANNED

# From (which searches, their values) to (1, 0 or NaN for each, their likelihood ratios).
Test = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_HALVINGS = 12
_CLOSE_ROOTS = 0.04  # of √ratio, and so in standard deviations
_CLOSE_PLACES = 0.01  # of the way from the estimate to the end


def outermost(test: Test, estimates: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each search, the end on the side of its limit, and the likelihood ratio there.

    Values are tested from the limit inwards, and the first that is accepted is refined by bisection. A value
    whose fit fails cannot be excluded, so it counts as accepted.
    """
    # Places are shares of the way from the estimate to the limit. Columns: the last accepted, the last rejected.
    places = np.tile([0.0, 1.0], (len(limits), 1))
    ratios = np.tile([0.0, np.nan], (len(limits), 1))

    def values_at(shares: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return limits[rows] - (1 - shares) * (limits[rows] - estimates[rows])

    def is_rejected(shares: np.ndarray, rows: np.ndarray) -> np.ndarray:
        accepted, found = test(rows, values_at(shares, rows))
        rejected = accepted == 0
        places[rows, rejected.astype(int)] = shares
        ratios[rows, rejected.astype(int)] = found
        return rejected

    rows = everything = np.arange(len(limits))
    for share in SCANNED:
        if len(rows):
            rows = rows[is_rejected(np.full(len(rows), share), rows)]
    for _ in range(_HALVINGS):
        inside, outside = places.T
        same_ratio = np.abs(np.diff(np.sqrt(ratios))[:, 0]) < _CLOSE_ROOTS
        rows = np.flatnonzero(~same_ratio & (outside - inside > _CLOSE_PLACES * outside))
        if not len(rows):
            break
        is_rejected(places[rows].mean(1), rows)
    return values_at(places[:, 1], everything), ratios[:, 1]
