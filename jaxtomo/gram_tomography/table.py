"""A table of states against measurements, what is known of its Gram matrix, and its shot noise."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Ranks = tuple[int, ...] | None  # of one measurement's projectors; None if it need not be projective


class Entries(NamedTuple):
    """Known entries of a symmetric matrix, each pair once."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, entries: dict[tuple[int, int], float]) -> "Entries":
        pairs = np.array(list(entries), int).reshape(-1, 2)
        return cls(pairs[:, 0], pairs[:, 1], np.array(list(entries.values()), float))

    def within(self, start: int, stop: int) -> "Entries":
        """Those of one diagonal block, counted from its corner."""
        kept = (np.minimum(self.rows, self.columns) >= start) & (np.maximum(self.rows, self.columns) < stop)
        return Entries(self.rows[kept] - start, self.columns[kept] - start, self.values[kept])


def projective_entries(ranks: list[Ranks], sizes: list[int], start: int = 0) -> dict[tuple[int, int], float]:
    """Tr(E_k E_l) = δ_kl rank_k within each projective measurement. The first effect has the index ``start``."""
    entries: dict[tuple[int, int], float] = {}
    for given, size in zip(ranks, sizes, strict=True):
        for k, rank in enumerate(given or ()):
            entries |= {(start + k, start + other): float(rank * (k == other)) for other in range(k, size)}
        start += size
    return entries


class Noise(NamedTuple):
    entry: Any  # the root mean square error of a frequency
    edge: Any  # noise alone gives the table no singular value above this


def shot_noise(frequencies: Any, shots: Any, present: np.ndarray) -> Noise:
    """For frequencies (states, measurements, outcomes) from ``shots`` (states, measurements), in NumPy or JAX.

    The norm of a random matrix is close to the sum of the spreads along its rows and along its columns. The
    edge adds a fifth, since real noise is a little above shot noise, and three standard errors of the noisiest
    entry. Infinite shots give no noise.
    """
    xp = frequencies.__array_namespace__()
    share = 1 / shots[..., None]
    # One more shot, spread over the outcomes, gives an outcome that was never seen some variance.
    smooth = (frequencies + share * present / present.sum(-1, keepdims=True)) / (1 + share)
    variance = xp.maximum(smooth * (1 - smooth) * share, 0)
    covariance = (smooth * share).sum(0)[..., None] * xp.eye(present.shape[-1], dtype=smooth.dtype)
    covariance = covariance - xp.einsum("wvk,wvl->vkl", smooth * share, smooth)
    row_variance = variance.sum((1, 2)).max()
    column_variance = xp.maximum(xp.linalg.eigvalsh(covariance).max(), 0)
    entry = xp.sqrt(variance.sum() / (len(variance) * present.sum()))
    edge = 1.2 * (xp.sqrt(row_variance) + xp.sqrt(column_variance)) + 3 * xp.sqrt(variance.max())
    return Noise(entry, edge)


@dataclass(frozen=True, eq=False)
class GramTable:
    """``frequencies`` (states, measurements, outcomes) is padded with zeros. Exact ones have infinite ``shots``."""

    name: str
    states: list[str]
    outcomes: dict[str, list[str]]  # of each measurement
    frequencies: np.ndarray
    shots: np.ndarray  # (states, measurements)
    origins: np.ndarray | None = None  # for each pair, the flat index of the first pair that has the same shots

    @property
    def sizes(self) -> list[int]:
        """The number of outcomes of each measurement."""
        return [len(outcomes) for outcomes in self.outcomes.values()]

    @property
    def present(self) -> np.ndarray:
        """(measurements, outcomes): false for the padding."""
        return np.arange(self.frequencies.shape[-1]) < np.array(self.sizes)[:, None]

    @property
    def matrix(self) -> np.ndarray:
        """(states, effects): the off-diagonal block of the Gram matrix."""
        return self.frequencies[:, self.present]

    @property
    def labels(self) -> list[str]:
        return [
            *self.states,
            *(f"{name}:{outcome}" for name, outcomes in self.outcomes.items() for outcome in outcomes),
        ]

    @property
    def exact(self) -> bool:
        return bool(np.isinf(self.shots).all())

    def noise(self) -> Noise:
        """Shot noise, or for exact probabilities their rounding, judged by the decimals that they have."""
        if not self.exact:
            return Noise(*map(float, shot_noise(self.frequencies, self.shots, self.present)))
        matrix = self.matrix
        places = next((n for n in range(4, 12) if np.abs(matrix - matrix.round(n)).max() < 1e-14), 12)
        entry = 0.5 * 10.0**-places
        if places == 12 and np.abs(matrix - matrix.astype(np.float32)).max() < 1e-14:
            entry = 1e-7
        return Noise(entry, entry * float(np.sqrt(matrix.shape).sum() + 3))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """The matrix of a repeated experiment."""
        # NumPy gives the last outcome whatever is left, so the padding goes first.
        counts = generator.multinomial(self.shots.astype(np.int64), self.frequencies[..., ::-1])[..., ::-1]
        if self.origins is not None:
            counts = counts.reshape(-1, counts.shape[-1])[self.origins]
        return (counts / self.shots[..., None])[:, self.present]
