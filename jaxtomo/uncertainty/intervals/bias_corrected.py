"""Efron's BC interval: percentiles that are shifted for the median bias."""

import numpy as np

from jaxtomo.uncertainty import percentiles
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.method import BootstrapMethod


class BiasCorrected(BootstrapMethod):
    def at_levels(self, inference: Inference, place: int, levels: np.ndarray) -> np.ndarray:
        return percentiles.bias_corrected(inference.bounds[:, place], inference.centred_replicates(place), levels)
