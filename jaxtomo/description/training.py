"""Sets aside some shots of the reference runs as training data, from which the bins are chosen."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxtomo.description.binning import Sample, split_training


def training_and_kept(
    samples: Sequence[Sample], references: np.ndarray, seed: int
) -> tuple[list[Sample], list[Sample]]:
    """Split each run into (training, kept) shots. Only the runs marked in ``references`` give training shots.

    Detectors, rows and runs are sorted by their data before the random draws, so the order in which the runs and
    the detectors were listed does not change the split.
    """
    used = np.flatnonzero(references).tolist()
    rng = np.random.default_rng(seed)
    detector_totals: ArrayLike = sum(samples[run][1] @ samples[run][0] for run in used) if used else []
    detector_order = np.argsort(detector_totals)
    row_orders = {}
    sort_keys = {}
    for run in used:
        values, counts = samples[run]
        row_orders[run] = np.lexsort(values.T[detector_order])
        sort_keys[run] = (counts[row_orders[run]].tobytes(), values.sum())

    taken = [0 * counts for _, counts in samples]
    for run in sorted(used, key=sort_keys.__getitem__):
        _, counts = samples[run]
        rows = row_orders[run]
        taken[run][rows] = split_training(counts[rows], rng)[0]
    training = [(values, taken[run]) for run, (values, _) in enumerate(samples)]
    kept = [(values, counts - taken[run]) for run, (values, counts) in enumerate(samples)]
    return training, kept
