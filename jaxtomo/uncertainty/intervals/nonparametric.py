"""The basic interval, from replicates that are drawn from the observed frequencies in place of the fit."""

import numpy as np

from jaxtomo.uncertainty import percentiles
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.method import BootstrapMethod
from jaxtomo.uncertainty.quantities.base import Quantity


class Nonparametric(BootstrapMethod):
    def at_levels(self, inference: Inference, place: int, levels: np.ndarray) -> np.ndarray:
        return percentiles.basic(inference.bounds[:, place], inference.nonparametric.bounds[:, :, place], levels)

    def planned_seconds(self, inference: Inference, quantity: Quantity) -> dict[str, float]:
        return {"nonparametric bootstrap": inference.replicates * inference.engine.seconds_a_fit}
