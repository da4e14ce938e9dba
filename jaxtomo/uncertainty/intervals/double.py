"""The double bootstrap: percentiles at the levels that would have covered in the bootstrap's own world."""

import numpy as np

from jaxtomo.uncertainty import percentiles
from jaxtomo.uncertainty.bootstrap import Stream, fitted_replicates, replicate
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.method import BootstrapMethod
from jaxtomo.uncertainty.quantities.base import Quantity

DOUBLE_OUTER = 1000
DOUBLE_INNER = 100


class Double(BootstrapMethod):
    def at_levels(self, inference: Inference, place: int, levels: np.ndarray) -> np.ndarray:
        return percentiles.double(inference.centred_replicates(place), inference.once(_ranks)[:, :, place], levels)

    def planned_seconds(self, inference: Inference, quantity: Quantity) -> dict[str, float]:
        fits = min(inference.replicates, DOUBLE_OUTER) * DOUBLE_INNER
        return {"double bootstrap": fits * inference.engine.seconds_a_fit}


def _ranks(inference: Inference) -> np.ndarray:
    """Where the first fit's bounds lie among each replicate's own replicates."""
    outer = min(inference.replicates, DOUBLE_OUTER)
    ranks = np.empty((len(inference.data), outer, *inference.bounds.shape[1:]))
    step = max(inference.engine.wave // DOUBLE_INNER, 1)
    done = 0
    total = len(inference.data) * outer
    for rows, columns, wave in fitted_replicates(inference.engine, inference.data, range(outer), Stream.PARAMETRIC):
        for part in (slice(start, start + step) for start in range(0, len(wave), step)):
            inner = replicate(
                inference.engine,
                inference.quantities,
                wave[part],
                DOUBLE_INNER,
                Stream.INNER,
                inference.estimator,
                None,
            )
            shares = percentiles.share_below(inner.bounds, inference.fitted_bounds[rows[part]])
            ranks[rows[part], columns[part]] = np.where(wave.fits["converged"][part, None, None], shares, np.nan)
            done += len(shares)
            inference.engine.progress("double bootstrap", done, total)
    return ranks
