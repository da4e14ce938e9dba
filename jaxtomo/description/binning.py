"""Bins for detector values, chosen to keep information about the underlying outcome.

The method is that of Keith, Baldwin, Glancy and Knill, *Joint quantum-state and measurement tomography with
incomplete measurements*, Appendix B, with an exact search beside their greedy one.

A data set is ``values`` (n, detectors) with ``counts`` (n,). A bin is (previous edge, edge], the outer bins
are open, and in a flat list of bins the first detector varies slowest.

The search works on *cells*, the intervals between a detector's candidate edges. A *cut* at i is the edge after
the first i cells.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import numpy as np

from jaxtomo.errors import InputError

Edges = tuple[tuple[float, ...], ...]
Method = Literal["best", "greedy"]
Sample = tuple[np.ndarray, np.ndarray]  # distinct values (n, detectors), and how often each was seen

# Before the search, each detector's values are merged into cells. Their number is chosen between these two limits
# so that one pass of the search evaluates about _WORK logarithms.
_MOST_CELLS = 512
_FEWEST_CELLS = 32
_WORK = 2e7
_ROUNDING = 1e-14
_MOST_SWEEPS = 50


def bin_counts(values: np.ndarray, counts: np.ndarray, edges: Edges) -> np.ndarray:
    """Sum ``counts`` (n,) over the bins that hold ``values`` (n, detectors). Returns (bins,), in the counts' type."""
    counts = np.asarray(counts)
    bin_count = math.prod(len(detector_edges) + 1 for detector_edges in edges)
    binned = np.zeros(bin_count, np.result_type(counts, np.int64))
    np.add.at(binned, _flat_bins(np.reshape(values, (len(counts), len(edges))), edges), counts)
    return binned


def split_training(counts: np.ndarray, rng: np.random.Generator, share: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
    """Set aside round(share · shots) shots, drawn without replacement. Returns (training, remaining), each (n,).

    Every shot is first taken independently, then random shots are moved until the total is right. Both steps
    treat all shots alike, so the draw is exactly hypergeometric, at a cost of only √shots.
    """
    counts = np.asarray(counts, np.int64)
    training = rng.binomial(counts, share)
    missing = round(share * int(counts.sum())) - int(training.sum())
    if missing:
        movable = counts - training if missing > 0 else training
        ends = np.cumsum(movable)
        moved_shots = rng.choice(ends[-1], abs(missing), replace=False)
        moved = np.searchsorted(ends, moved_shots, side="right")
        training += np.sign(missing) * np.bincount(moved, minlength=len(counts))
    return training, counts - training


def mutual_information(transition: np.ndarray) -> float:
    """The mutual information, in bits, of the bin c and K equally likely outcomes k. ``transition`` is Q, (K, bins).

    I = (1/K) Σ_kc Q_kc log₂(K Q_kc / Σ_j Q_jc)
    """
    transition = np.asarray(transition, float)
    return float(np.log2(len(transition)) - _confusion(transition.T).sum() / len(transition))


def choose_edges(
    samples: Sequence[tuple[np.ndarray, np.ndarray]],
    populations: np.ndarray,
    bins: tuple[int, ...],
    method: Method = "best",
) -> Edges:
    """Edges for ``bins`` bins per detector, from reference data sets with known ``populations`` (len(samples), K).

    The transition matrix is the least-squares solution of populations · Q = frequencies, each reference weighted
    by its shots. It is made positive only after summing over a bin: clipping value by value would keep the
    positive half of the noise, which on sparse data outweighs the signal. Where the references do not determine Q,
    the edges tell the distinct references apart instead.
    """
    shots = np.array([np.sum(counts) for _, counts in samples], float)
    used = np.flatnonzero(shots).tolist()
    if not used:
        return ((),) * len(bins)
    populations = np.asarray(populations, float)[used]
    root = np.sqrt(shots[used])
    if np.linalg.matrix_rank(populations, rtol=1e-9) < populations.shape[1]:
        alike = np.abs(populations[:, None] - populations).max(-1) < 1e-9
        populations = np.unique(alike, axis=1).astype(float)
    per_shot = np.linalg.pinv(root[:, None] * populations) / root
    values = np.concatenate([samples[i][0] for i in used])
    counts = np.concatenate([samples[i][1] for i in used])
    weights = np.repeat(per_shot, [len(samples[i][1]) for i in used], axis=1)
    return choose_edges_from_transition(weights * counts, values, bins, method, variance=weights**2 * counts)


def choose_edges_from_transition(
    transition: np.ndarray,
    values: np.ndarray,
    bins: tuple[int, ...],
    method: Method = "best",
    *,
    variance: np.ndarray | None = None,
) -> Edges:
    """Edges that maximise the mutual information of ``transition`` (K, n) over ``values`` (n, detectors).

    ``"greedy"`` adds the most useful edge, on any detector, until there are enough. ``"best"`` goes on to replace
    the edges of one detector at a time by the optimal ones until nothing improves, which is exact for one detector.
    Values may repeat. An estimated matrix may have negative entries, and comes with their ``variance`` (K, n).

    An edge lies midway between the values on its two sides, rounded down if the detector gives whole numbers.
    A detector with fewer distinct values than bins gets fewer edges.
    """
    if method not in ("best", "greedy"):
        raise InputError(f'binning is "{method}": use "best" or "greedy"')
    transition = np.asarray(transition, float)
    values = np.asarray(values, float).reshape(transition.shape[1], len(bins))
    mass = np.abs(transition).sum(0)
    seen = mass > _ROUNDING
    if not seen.any():
        return ((),) * len(bins)
    moments = np.concatenate([transition, np.zeros_like(transition) if variance is None else variance])[:, seen]
    values = values[seen]
    mass = mass[seen]

    candidates = []
    for column, bin_count in zip(values.T, bins, strict=True):
        # The search costs about cells² evaluations for more than two bins, and is linear in the cells for two.
        evaluations = _WORK * bin_count / (len(transition) * math.prod(bins))
        affordable_cells = math.sqrt(evaluations) if bin_count > 2 else evaluations / 4
        limit = np.clip(affordable_cells, _FEWEST_CELLS, _MOST_CELLS)
        candidates.append(_candidates(column, mass, max(int(limit), 4 * bin_count)))
    cells = np.stack([np.searchsorted(edges, column) for edges, column in zip(candidates, values.T, strict=True)], 1)
    wanted = [min(count - 1, len(edges)) for count, edges in zip(bins, candidates, strict=True)]

    cuts = _greedy(moments, cells, wanted)
    if method == "best":
        cuts = _improve(moments, cells, cuts)
    return tuple(tuple(float(edges[cut - 1]) for cut in chosen) for edges, chosen in zip(candidates, cuts, strict=True))


def _flat_bins(values: np.ndarray, edges: Sequence[Sequence[float]]) -> np.ndarray:
    """The index of each row's bin in the flat list of bins."""
    flat = np.zeros(len(values), np.int64)
    for column, detector_edges in zip(values.T, edges, strict=True):
        flat = flat * (len(detector_edges) + 1) + np.searchsorted(detector_edges, column)
    return flat


def _candidates(column: np.ndarray, mass: np.ndarray, limit: int) -> np.ndarray:
    """At most about ``limit`` possible edges, in order, with data between any two.

    Quantiles resolve the peaks and an even grid the valleys. The grid leaves out the far tails, so that a stray
    value cannot stretch it.
    """
    distinct, index = np.unique(column, return_inverse=True)
    below = np.arange(len(distinct) - 1)
    if len(distinct) > limit:
        cumulative = np.cumsum(np.bincount(index, mass))
        levels = np.linspace(1e-3, 1 - 1e-3, limit // 2) * cumulative[-1]
        quantiles = np.searchsorted(cumulative, levels)
        grid = np.linspace(distinct[quantiles[0]], distinct[quantiles[-1]], limit // 2)
        below = np.union1d(quantiles, np.searchsorted(distinct, grid, side="right") - 1)
        below = below[below < len(distinct) - 1]
    low = distinct[below]
    high = distinct[below + 1]
    middle = low / 2 + high / 2
    if np.array_equal(distinct, np.floor(distinct)):
        middle = np.floor(middle)
    return np.where(middle < high, middle, low)


def _confusion(binned: np.ndarray) -> np.ndarray:
    """−Σ_k q_k log₂(q_k / Σ_j q_j) over the last axis: a bin's part of K · H(outcome | bin).

    The search minimises this rather than maximising the information. The two agree for a true transition matrix,
    but here the mass that clipping adds is never rewarded.
    """
    binned = np.maximum(binned, 1e-300)
    return -(binned * np.log2(binned / binned.sum(-1, keepdims=True))).sum(-1)


def _running_sums(moments: np.ndarray, cells: np.ndarray, cuts: list[list[int]], detector: int) -> np.ndarray:
    """``moments`` (2K, n) summed over the first i cells of one detector: (cells + 1, bins of the others, 2K).

    The first K rows of ``moments`` are the transition matrix, and the last K its variance.
    """
    others = [[] if d == detector else [cut - 1 for cut in chosen] for d, chosen in enumerate(cuts)]
    occupied, other_bin = np.unique(_flat_bins(cells, others), return_inverse=True)
    shape = (int(cells[:, detector].max()) + 2, len(occupied))
    index = (cells[:, detector] + 1) * len(occupied) + other_bin
    table = np.stack([np.bincount(index, row, math.prod(shape)) for row in moments], -1)
    return table.reshape(*shape, -1).cumsum(0)


def _cost(sums: np.ndarray, start: int | slice | list[int], stop: int | slice | list[int]) -> np.ndarray:
    """The confusion left in the bins that run from the cut ``start`` to the cut ``stop``.

    An entry q with the variance σ² counts as (q + √(q² + σ²))/2. With a plain max(q, 0), edges would go to where
    the noise happens to be negative, and a bin therefore looks pure.
    """
    entries, variances = np.split(sums[stop] - sums[start], 2, axis=-1)
    return _confusion((entries + np.sqrt(entries**2 + variances)) / 2).sum(-1)


def _total_cost(sums: np.ndarray, cuts: list[int]) -> float:
    return float(_cost(sums, [0, *cuts], [*cuts, -1]).sum())


def _greedy(moments: np.ndarray, cells: np.ndarray, wanted: list[int]) -> list[list[int]]:
    """Add the cut that lowers the cost most, one at a time, until each detector has the ``wanted`` number."""
    cuts: list[list[int]] = [[] for _ in wanted]
    for _ in range(sum(wanted)):
        offers = []
        for detector, chosen in enumerate(cuts):
            if len(chosen) == wanted[detector]:
                continue
            sums = _running_sums(moments, cells, cuts, detector)
            for start, stop in pairwise([0, *chosen, len(sums) - 1]):
                if stop - start > 1:
                    inside = slice(start + 1, stop)
                    change = _cost(sums, start, inside) + _cost(sums, inside, stop) - _cost(sums, start, stop)
                    offers.append((change.min(), detector, start + 1 + int(change.argmin())))
        _, detector, cut = min(offers)
        cuts[detector] = sorted([*cuts[detector], cut])
    return cuts


def _improve(moments: np.ndarray, cells: np.ndarray, cuts: list[list[int]]) -> list[list[int]]:
    """Optimise the cuts of each detector in turn, with the others fixed, until none improves."""
    cuts = list(cuts)
    settled = 0  # how many detectors in a row are optimal given the others
    for step in range(_MOST_SWEEPS * len(cuts)):
        detector = step % len(cuts)
        settled += 1
        if cuts[detector]:
            sums = _running_sums(moments, cells, cuts, detector)
            found = _optimal_cuts(sums, len(cuts[detector]))
            if _total_cost(sums, found) < _total_cost(sums, cuts[detector]) - _ROUNDING:
                cuts[detector] = found
                settled = 1
        if settled == len(cuts):
            break
    return cuts


def _optimal_cuts(sums: np.ndarray, count: int) -> list[int]:
    """Dynamic programming: least[g, j] = min over i < j of least[g − 1, i] + cost(i, j), for g cuts before j."""
    end = len(sums) - 1
    least = np.full((count + 1, end + 1), np.inf)
    previous = np.zeros(least.shape, int)
    least[0, 1:] = _cost(sums, 0, slice(1, None))
    for stop in range(2 if count > 1 else end, end + 1):
        options = least[:-1, :stop] + _cost(sums, slice(stop), stop)
        least[1:, stop] = options.min(1)
        previous[1:, stop] = options.argmin(1)
    cuts = [end]
    for row in previous[:0:-1]:
        cuts.append(int(row[cuts[-1]]))
    return cuts[:0:-1]
