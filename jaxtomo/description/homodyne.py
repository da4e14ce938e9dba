"""Balanced homodyne detection of x = (a exp(−iφ) + a† exp(iφ))/√2, and how its samples are binned."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Literal

import numpy as np

from jaxtomo.algebra import fock
from jaxtomo.description.detectors import Detector, complex_text
from jaxtomo.errors import InputError

_POINTS_PER_RUN = 32  # Unbinned samples are split into runs of about this many, or √n / 2 if that is more.
_GRID = 2048  # cells of the grid in x on which the cumulative distribution is inverted to draw samples
_DRAWS_AT_ONCE = 1024

Part = tuple["Homodyne", np.ndarray, np.ndarray]  # a detector, its values (n,), and how often each was seen


@lru_cache(maxsize=8)
def _at_phase_zero(edges: tuple[float, ...], size: int, efficiency: float) -> np.ndarray:
    return fock.behind_loss(fock.quadrature_bins(np.array(edges), size), efficiency)


@dataclass(frozen=True, eq=False)
class Homodyne(Detector):
    """``phase`` is an angle, "random" if it was not kept, or "recorded" if each shot is a row (phase, x).

    Values are in the lab's units, in which the vacuum has ``vacuum_variance``. A recorded run is ``split`` into runs
    of nearly one phase. Their effects are averaged over the phases that they hold, so binning adds no bias.
    """

    is_continuous: ClassVar[bool] = True

    phase: float | Literal["random", "recorded"] = "recorded"
    efficiency: float = 1.0
    displacement: complex = 0
    vacuum_variance: float = 0.5
    bins: int | None = None
    unbinned: bool = False
    phases: tuple[np.ndarray, np.ndarray] | None = None  # of a split run, with their weights
    points: np.ndarray | None = None  # of an unbinned run: (phase, x) for each effect
    # An error message, if the samples do not match these units. It waits until the fit, as a flag may change the units.
    refusal: str | None = None

    @property
    def unit(self) -> float:
        """The value that stands for x = 1."""
        return math.sqrt(2 * self.vacuum_variance)

    def _reach(self, dimension: int) -> float:
        """The classical turning point in x of the highest photon number, plus the displacement."""
        return math.sqrt(2 * dimension - 1) + math.sqrt(2) * abs(self.displacement)

    def edges(self, dimension: int) -> np.ndarray:
        """By default five bins span the shortest period of the highest photon number's wavefunction."""
        reach = self._reach(dimension)
        width = min(2 * math.pi / (5 * reach), 0.2)
        bins = self.bins or 2 * math.ceil((reach + 1.5) / width)
        return (reach + 1.5) * np.linspace(-1, 1, bins + 1)[1:-1]

    def _harmonics(self, size: int) -> np.ndarray:
        """[m, n]: the mean of exp(i (m − n) φ)."""
        if self.phase == "random":
            return np.eye(size)
        angles, weights = self.phases or (np.array([self.phase], float), np.ones(1))
        phasors = np.exp(1j * np.outer(np.arange(size), angles))
        return np.asarray(phasors * (weights / weights.sum()) @ phasors.conj().T)

    def effects(self, dimension: int) -> np.ndarray:
        shift = fock.displacement(self.displacement, dimension)
        size = shift.shape[1]
        if self.points is None:
            effects = _at_phase_zero(tuple(self.edges(dimension)), size, self.efficiency) * self._harmonics(size)
            return shift @ effects @ shift.conj().T
        angles = self.points[:, 0]
        x = self.points[:, 1]
        kets = fock.wavefunctions(x, size) * np.exp(1j * np.outer(angles, np.arange(size)))
        dephasing = np.eye(size) if self.phase == "random" else 1
        effects = kets[:, :, None] * kets[:, None].conj() * dephasing
        effects = shift @ fock.behind_loss(effects, self.efficiency) @ shift.conj().T
        # Scale the effects to sum to at most 1, which does not change the fit. An unobserved outcome takes the rest.
        effects /= np.linalg.eigvalsh(effects.sum(0))[-1]
        return np.concatenate([effects, np.eye(dimension)[None] - effects.sum(0)])

    def outcomes(self, values: np.ndarray, dimension: int) -> np.ndarray:
        if self.points is not None:
            return values.astype(np.int64)
        return np.searchsorted(self.edges(dimension), values / self.unit)

    def sectors(self, dimension: int) -> int:
        """The number of phase bins between 0 and π. Each becomes one run."""
        return max(math.ceil(self._reach(dimension) ** 2), 16)

    def split(self, values: np.ndarray, counts: np.ndarray, dimension: int) -> list[Part]:
        """Split a run into those that are fitted: one per phase bin, or one per group of unbinned samples."""
        if self.refusal is not None:
            raise InputError(self.refusal)
        needs_split = self.unbinned or self.phase == "recorded"
        if self.points is not None or not len(values) or not needs_split:
            detector = replace(self, phase=0.0) if self.phase == "recorded" else self
            return [(detector, values[:, -1], counts)]
        x = values[:, -1]
        fixed = 0.0 if isinstance(self.phase, str) else self.phase
        angles = values[:, 0] if self.phase == "recorded" else np.full(len(x), fixed)
        if self.unbinned:
            points = np.column_stack([angles, x / self.unit])
            group_size = max(_POINTS_PER_RUN, len(x) ** 0.5 / 2)
            groups = np.array_split(np.arange(len(x)), math.ceil(len(x) / group_size))
            return [(replace(self, points=points[group]), np.arange(len(group)), counts[group]) for group in groups]
        # Fold the phases into [0, π), using x(φ + π) = −x(φ).
        half_turns = np.floor(angles / np.pi + 1e-9)
        angles = angles - np.pi * half_turns
        x = np.where(half_turns % 2, -x, x)
        distinct, sector = np.unique(angles.round(9), return_inverse=True)
        if len(distinct) > self.sectors(dimension):
            sector = (angles / np.pi * self.sectors(dimension)).astype(int)
        groups = [np.flatnonzero(sector == index) for index in np.unique(sector)]
        return [(self._over(angles[group], counts[group]), x[group], counts[group]) for group in groups]

    def even_sectors(self, dimension: int) -> list["Homodyne"]:
        """The runs that ``split`` gives for phases that are spread evenly."""
        nodes, weights = np.polynomial.legendre.leggauss(12)
        count = self.sectors(dimension)
        return [self._over(np.pi * (index + (nodes + 1) / 2) / count, weights) for index in range(count)]

    def _over(self, angles: np.ndarray, weights: np.ndarray) -> "Homodyne":
        """This detector, averaged over the given phases."""
        return replace(self, phase=float(np.average(angles, weights=weights)), phases=(angles, weights))

    def draw(self, rng: np.random.Generator, density: np.ndarray, shots: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw ideal quadratures by inverting their cumulative distribution, then add the loss and its vacuum noise."""
        shift = fock.displacement(self.displacement, len(density))
        density = shift.conj().T @ density @ shift
        size = shift.shape[1]
        grid = (self._reach(len(shift)) + 5) * np.linspace(-1, 1, _GRID + 1)
        waves = fock.wavefunctions((grid[1:] + grid[:-1]) / 2, size)
        # p(x | φ) = Re Σ_k exp(ikφ) · harmonic_k(x)
        harmonics = []
        for k in range(size):
            weight = 2 if k else 1  # The k-th diagonal of ρ also stands for its conjugate.
            harmonics.append((waves[:, : size - k] * waves[:, k:]) @ np.diagonal(density, k) * weight)
        cumulative_harmonics = np.pad(np.cumsum(harmonics, 1), [(0, 0), (1, 0)])
        angles = rng.uniform(0, 2 * np.pi, shots) if isinstance(self.phase, str) else np.full(shots, self.phase)
        x = np.empty(shots)
        for start in range(0, shots, _DRAWS_AT_ONCE):
            batch = slice(start, start + _DRAWS_AT_ONCE)
            cumulative = (np.exp(1j * np.outer(angles[batch], np.arange(size))) @ cumulative_harmonics).real
            thresholds = rng.uniform(size=(len(cumulative), 1)) * cumulative[:, -1:]
            cells = (cumulative[:, 1:] < thresholds).sum(1)
            x[batch] = grid[cells] + (grid[1] - grid[0]) * rng.uniform(size=len(cells))
        x = self.unit * rng.normal(math.sqrt(self.efficiency) * x, math.sqrt((1 - self.efficiency) / 2))
        values = np.column_stack([angles, x]) if self.phase == "recorded" else x
        return values, np.ones(shots)

    def keys(self) -> dict[str, Any]:
        return {
            "measure": "homodyne",
            "phase": self.phase,
            "efficiency": self.efficiency,
            "displacement": complex_text(self.displacement),
            "vacuum_variance": self.vacuum_variance,
            **({"bins": self.bins} if self.bins else {}),
            **({"unbinned": True} if self.unbinned else {}),
        }

    @property
    def is_unbinned(self) -> bool:
        return self.unbinned

    @property
    def text(self) -> str:
        phase = self.phase if isinstance(self.phase, str) else f"{self.phase:.3f}"
        return f"homodyne, phase {phase}" + (f", at {self.displacement:.3g}" if self.displacement else "")
