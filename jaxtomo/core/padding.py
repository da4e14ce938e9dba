"""A model with empty runs and bins added, up to a few usual sizes, so that similar experiments share their programs."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxtomo.batching.source import is_foreign
from jaxtomo.core.model import Model


def usual_size(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24, …"""
    step = 2 ** max((size - 1).bit_length() - 2, 0)
    return step * -(-size // step)


def padded_to(array: np.ndarray, *shape: int) -> np.ndarray:
    """With zeros at the end of its first axes."""
    result = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


@dataclass(frozen=True, eq=False)
class Padding:
    """The added runs have no shots and the added bins no probability, so the likelihood is the same."""

    model: Model  # the padded one
    runs: int  # of the experiment
    bins: np.ndarray | slice  # the places of its bins

    @classmethod
    def of(cls, model: Model) -> "Padding":
        """A model with parts of the user's stays as it is."""
        runs, bins = model.shape
        places: np.ndarray | slice = slice(bins)
        if is_foreign(jax.tree.structure(model)):
            return cls(model, runs, places)
        span = None if model.span is None else replace(model.span, faint=None)  # Only derivatives use that part.
        model = replace(model, span=span)
        if more_bins := model.readout._with_more_bins():
            readout, places, bins = more_bins
            model = replace(model, readout=readout, shape=(runs, bins))
        can_add_runs = model.readout._takes_empty_runs and not jax.tree.leaves(model.sampling)
        if can_add_runs and (measurement := model.measurement._with_more_runs()):
            total = len(measurement.known)
            if span is not None:
                span = replace(span, loadings=padded_to(span.loadings, usual_size(len(span.loadings))))
            readout = model.readout.for_runs(np.minimum(np.arange(total), runs - 1))
            model = replace(model, measurement=measurement, readout=readout, span=span, shape=(total, bins))
        return cls(model, runs, places)

    def added(self, table: np.ndarray) -> np.ndarray:
        """From (n, runs, bins) of the experiment to the padded shape."""
        if table.shape[1:] == self.model.shape:
            return table
        result = np.zeros((len(table), *self.model.shape), table.dtype)
        result[:, : self.runs, self.bins] = table
        return result

    def removed(self, table: np.ndarray) -> np.ndarray:
        return table[:, : self.runs, self.bins]
