"""Whether chains have mixed, and how much their draws are worth. Values are (chains, draws)."""

from typing import Any

import numpy as np

_FEWEST_BLOCKS = 32


def _halves(values: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a drift shows as a difference between chains."""
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks. Equal values share their mean rank."""
    from scipy.special import ndtri

    _, places, repeats = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(repeats) - (repeats - 1) / 2
    return np.asarray(ndtri((ranks - 0.375) / (values.size + 0.25))[places].reshape(values.shape))


def _variances(halves: np.ndarray) -> tuple[float, float]:
    """Within a chain, and over all of them."""
    within = halves.var(1, ddof=1).mean()
    between = halves.mean(1).var(ddof=1)
    return within, within * (1 - 1 / halves.shape[1]) + between


def r_hat(values: np.ndarray) -> float:
    """Split R-hat of the ranks of the values, or of their distances from the median if that is larger."""
    distances = np.abs(values - np.median(values))
    ratios = []
    for series in (values, distances):
        within, total = _variances(_normal_scores(_halves(series)))
        ratios.append(float(np.sqrt(total / within)) if within > 0 else np.inf)
    return max(ratios)


def effective_samples(values: np.ndarray) -> float:
    """For the mean: the autocorrelations of split chains, summed in pairs while those are positive and fall.

    This is Geyer's initial monotone sequence. The result never exceeds the number of draws: anticorrelated draws
    would help the mean, but not the histogram.
    """
    halves = _halves(values - values.mean())
    length = halves.shape[1]
    within, total = _variances(halves)
    if not total > 0:
        return 0.0
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum.mean(0))[: length - length % 2] / length
    correlations = np.append(1, 1 - (within - covariances[1:]) / total)
    pairs = np.minimum.accumulate(np.maximum(correlations.reshape(-1, 2).sum(1), 0))
    autocorrelation_time = max(2 * pairs.sum() - 1, 1)
    return float(halves.size / autocorrelation_time)


def block_lengths(values: np.ndarray) -> list[int]:
    """1, 2, 4, … draws, for as long as enough blocks are left to estimate a variance."""
    chains, draws = values.shape
    return [2**k for k in range(draws.bit_length()) if k == 0 or chains * (draws >> k) >= _FEWEST_BLOCKS]


def _blocks(values: np.ndarray, length: int) -> np.ndarray:
    """(blocks, ``length``) of consecutive draws. What is left at the end of a chain is dropped."""
    return values[:, : values.shape[1] // length * length].reshape(-1, length)


def binning_analysis(values: np.ndarray) -> dict[str, Any]:
    """The error of the mean from blocks of each length. It levels off once the blocks are independent."""
    lengths = block_lengths(values)
    errors = []
    for length in lengths:
        means = _blocks(values, length).mean(1)
        errors.append(float(means.std(ddof=1) * np.sqrt(length / values.size)))
    return {"block_lengths": lengths, "errors": errors}


def histogram(values: np.ndarray, bins: int, ends: tuple[float, float] | None = None) -> dict[str, Any]:
    """The density of the values, with each bin's error from the scatter between long blocks of draws."""
    low, high = np.quantile(values, [2e-5, 1 - 2e-5]) if ends is None else ends
    edges = np.linspace(low, max(high, low + bins * 1e-15 * max(abs(low), 1e-100)), bins + 1)
    # Ten autocorrelation times make blocks independent. Longer ones would only make the errors noisier.
    needed = 10 * values.size / max(effective_samples(values), 1)
    lengths = block_lengths(values)
    length = next((length for length in lengths if length >= needed), lengths[-1])
    # Slot 0 is below the histogram, the slots 1 to ``bins`` are its bins, and the last is above it.
    slot_count = bins + 2
    slots = np.where(values == edges[-1], bins, np.searchsorted(edges, values, "right"))
    blocks = _blocks(slots, length)
    # Only the pairs of block and slot that occur are counted, which saves memory.
    pairs, counts = np.unique(blocks + slot_count * np.arange(len(blocks))[:, None], return_counts=True)
    mean = np.bincount(pairs % slot_count, counts, slot_count)[1:-1] / len(blocks)
    mean_square = np.bincount(pairs % slot_count, counts**2, slot_count)[1:-1] / len(blocks)
    variance = np.maximum(mean_square - mean**2, 0) * len(blocks) / max(len(blocks) - 1, 1)
    shares = np.bincount(slots.ravel(), minlength=slot_count) / values.size
    return {
        "edges": edges,
        "density": shares[1:-1] / np.diff(edges),
        "error": np.sqrt(variance / (length * values.size)) / np.diff(edges),
        "outside": shares[0] + shares[-1],
        "block_length": length,
    }
