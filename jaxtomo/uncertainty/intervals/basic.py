"""The basic bootstrap: the replicates' percentiles, reflected about the estimate."""

import numpy as np

from jaxtomo.uncertainty import percentiles
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.method import BootstrapMethod


class Basic(BootstrapMethod):
    def at_levels(self, inference: Inference, place: int, levels: np.ndarray) -> np.ndarray:
        return percentiles.basic(inference.bounds[:, place], inference.centred_replicates(place), levels)
