"""The replicates' own percentiles."""

import numpy as np

from jaxtomo.uncertainty import percentiles
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.method import BootstrapMethod


class Percentile(BootstrapMethod):
    def at_levels(self, inference: Inference, place: int, levels: np.ndarray) -> np.ndarray:
        return percentiles.quantiles(inference.centred_replicates(place), levels)
