"""Which of the references' shots choose the bins."""

from collections.abc import Sequence

import numpy as np

from jaxtomo.description.binning import Sample, split_training


def training_and_kept(
    samples: Sequence[Sample], references: np.ndarray, seed: int
) -> tuple[list[Sample], list[Sample]]:
    """The data themselves set the order of the draws, so the order of the runs and of the detectors changes nothing."""
    used = np.flatnonzero(references).tolist()
    rng = np.random.default_rng(seed)
    detectors = np.argsort(sum(samples[index][1] @ samples[index][0] for index in used) if used else [])
    rows = {index: np.lexsort(samples[index][0].T[detectors]) for index in used}
    keys = {index: (samples[index][1][chosen].tobytes(), samples[index][0].sum()) for index, chosen in rows.items()}
    training = [(values, 0 * counts) for values, counts in samples]
    for index in sorted(used, key=keys.__getitem__):
        training[index][1][rows[index]] = split_training(samples[index][1][rows[index]], rng)[0]
    return training, [(values, counts - taken) for (values, counts), (_, taken) in zip(samples, training, strict=True)]
