"""The p-value of a bootstrap test, which every model check shares."""

import numpy as np

REJECTION_LEVEL = 0.05


def p_values(replicates: np.ndarray, observed: np.ndarray | float) -> np.ndarray:
    """The share of the replicates, along the last axis, whose statistic is as low as the observed one or lower.

    The observation counts as one of them, which makes the test exact. Replicates that failed are NaN, and are left
    out. With none left, the result is NaN.
    """
    count = np.isfinite(replicates).sum(-1)
    as_low = (replicates <= np.asarray(observed)[..., None]).sum(-1)
    return np.where(count > 0, (1 + as_low) / (1 + count), np.nan)


def p_value(replicates: np.ndarray, observed: float) -> float | None:
    """For one experiment. None if there are no replicates."""
    found = float(p_values(replicates, observed))
    return None if np.isnan(found) else found
