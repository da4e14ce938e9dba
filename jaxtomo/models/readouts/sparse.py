"""A product readout with more joint bins than a table can hold, evaluated only at those that each run saw.

Each run has a list of the joint bins that it saw, padded to a common length with slots of probability zero. One last
slot, with no counts, stands for all other bins. The likelihood equals that of the full table. Bootstrap replicates
would land in bins that are not listed, so none can be drawn.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.description.binning import Edges
from jaxtomo.description.experiment import Experiment, Shots
from jaxtomo.device import check_memory
from jaxtomo.errors import InputError
from jaxtomo.limits import MAX_BINS
from jaxtomo.models.readouts.product import ProductReadout

_MAX_BYTES = 4e9


@pytree
class SparseReadout(ProductReadout):
    holds_all_bins: ClassVar[bool] = False
    _takes_empty_runs: ClassVar[bool] = False
    seen: Leaf  # (ions, runs, slots): each ion's bin
    filled: Leaf  # (runs, slots): 0 for padding
    bins: int = static()  # of one ion

    def apply(self, parameters: Array, populations: Array) -> Array:
        """The probabilities (runs, slots + 1).

        The signals of each half of the chain depend only on that half's bits and on the nearest bit of the other half,
        so the sum over outcomes is done one half at a time.
        """
        ions = len(parameters)
        runs, slots = self.filled.shape
        left = ions // 2
        rows = self.contexts @ parameters

        def half(tables: Array, seen: Array) -> Array:
            return reduce(jnp.multiply, (table.T[bins] for table, bins in zip(tables, seen, strict=True)))

        first = half(rows[:left, :: 2 ** (ions - left - 1)], self.seen[:left])
        second = half(rows[left:, : 2 ** (ions - left + 1)], self.seen[left:])
        summed = jnp.einsum(
            "rsam,ramb->rsmb", first.reshape(runs, slots, -1, 4), populations.reshape(runs, 2 ** (left - 1), 4, -1)
        )
        listed = self.filled * (summed.reshape(runs, slots, -1) * second).sum(-1)
        total = (populations * math.prod(rows.sum(-1))).sum(-1, keepdims=True)
        return jnp.concatenate([listed, total - listed.sum(-1, keepdims=True)], -1)

    def transition(self, parameters: Array) -> Array:
        """The transition matrix with two bins per ion: those likelier when dark, and those likelier when bright."""
        dark = self.contexts[:, 0, None] @ parameters
        bright = self.contexts[:, -1, None] @ parameters
        merging = jnp.concatenate([dark >= bright, dark < bright], 1).mT.astype(dark.dtype)
        return super().transition(parameters @ merging)

    def marginals(self, frequencies: Array) -> Array:
        return jnp.einsum(
            "rs,irsc->irc", frequencies[:, :-1] * self.filled, self.seen[..., None] == np.arange(self.bins)
        )

    def _on_held_bins(self, weights: Array) -> Array:
        return weights.at[:, -1].set(0)

    def weights_on_bins(self, parameters: Array, populations: Array, on_outcomes: Array) -> Array:
        """The interval moves probability only among the outcomes that were seen."""
        weights = super().weights_on_bins(parameters, populations, on_outcomes)
        return jnp.where(jnp.pad(self.filled, ((0, 0), (0, 1))) > 0, weights, weights[:, :1])


def is_sparse(experiment: Experiment, bins: Sequence[int]) -> bool:
    """Up to ``MAX_BINS``, the whole table costs less than the states do, and it allows a bootstrap."""
    product = experiment.readout.noise == "product" and len(bins) > 1
    return product and math.prod(bins) > MAX_BINS and not experiment.systematics


def sparse_counts(
    experiment: Experiment, readout: ProductReadout, samples: Sequence[tuple[np.ndarray, np.ndarray]], edges: Edges
) -> tuple[SparseReadout, np.ndarray]:
    """The readout, and the counts (runs, slots + 1) that go with it."""
    binned = []
    for values, repeats in samples:
        occurs = repeats > 0
        bins = np.stack(list(map(np.searchsorted, edges, values[occurs].T)), 1)
        binned.append(Shots.of(bins, repeats[occurs]))
    ions = len(edges)
    slots = max(len(shots.counts) for shots in binned)
    size = 40 * ions * len(binned) * slots * 2 ** (ions / 2)
    if size > _MAX_BYTES:
        raise InputError(
            f"{experiment.source}: {len(binned)} runs with up to {slots} different outcomes need about "
            f"{size / 1e9:.3g} GB. Use fewer bins an ion."
        )
    what = f"{experiment.source}: {len(binned)} runs with up to {slots} different outcomes"
    check_memory(size, what, "Use fewer bins an ion, or ask for more memory.")
    seen = np.zeros((ions, len(binned), slots), np.int32)
    counts = np.zeros((len(binned), slots + 1))
    for run, shots in enumerate(binned):
        seen[:, run, : len(shots.counts)] = shots.values.T
        counts[run, : len(shots.counts)] = shots.counts
    filled = 1.0 * (counts[:, :-1] > 0)
    return SparseReadout(readout.unmixing, readout.contexts, seen, filled, len(edges[0]) + 1), counts
