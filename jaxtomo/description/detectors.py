"""Measurements that belong to one run: a POVM, a photon counter, or one projector of coincidence counting."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxtomo.algebra import fock
from jaxtomo.errors import InputError


class Detector:
    """Turns the values of a run's shots into outcomes, each with a known effect."""

    is_unknown: ClassVar[bool] = False  # whether its effects are what the analysis estimates
    has_unknown_rate: ClassVar[bool] = False  # whether its count is Poissonian, with no set number of shots
    is_continuous: ClassVar[bool] = False  # whether its values are real numbers, and not outcomes

    @property
    def background(self) -> float:
        """The mean count that no state causes."""
        return 0.0

    @property
    def is_unbinned(self) -> bool:
        """Whether each sample is an outcome of its own."""
        return False

    def effects(self, dimension: int) -> np.ndarray:
        """(outcomes, d, d)."""
        raise NotImplementedError

    def outcomes(self, values: np.ndarray, dimension: int) -> np.ndarray:
        """The outcome of each of the ``values``, (n,)."""
        return values.astype(np.int64)

    def draw(self, rng: np.random.Generator, density: np.ndarray, shots: int) -> tuple[np.ndarray, np.ndarray]:
        """Values, and how often each was seen."""
        chances = np.einsum("kab,ba->k", self.effects(len(density)), density).real.clip(0)
        return np.arange(len(chances)), rng.multinomial(shots, chances / chances.sum())

    def keys(self) -> dict[str, Any]:
        """The keys of a [[run]] that give this detector."""
        raise NotImplementedError

    @property
    def text(self) -> str:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Povm(Detector):
    """A value is the index of an effect."""

    name: str
    array: np.ndarray

    def effects(self, dimension: int) -> np.ndarray:
        if self.array.shape[-1] != dimension:
            raise InputError(f"the effects have dimension {self.array.shape[-1]}, not {dimension}. Keep the cutoff.")
        return self.array

    def outcomes(self, values: np.ndarray, dimension: int) -> np.ndarray:
        if (values >= len(self.array)).any():
            raise InputError(
                f"it has the outcome {values.max():g}, but the measurement has {len(self.array)} effects. "
                f"Number the outcomes from 0 to {len(self.array) - 1}."
            )
        return values.astype(np.int64)

    def keys(self) -> dict[str, Any]:
        return {"povm": self.array}

    @property
    def text(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class Counter(Detector):
    """Photon counting with loss and Poissonian dark counts, of the mode displaced by −``displacement``.

    The effects are D(α) Π D(α)†. A ``click`` detector only tells none from some.
    """

    click: bool = False
    efficiency: float = 1.0
    displacement: complex = 0
    dark_counts: float = 0.0

    def _highest(self, dimension: int) -> int:
        """The last outcome, which stands for this many photons or more."""
        if self.click or not (self.displacement or self.dark_counts):
            return 1 if self.click else dimension - 1
        return math.ceil((math.sqrt(dimension + self.dark_counts) + abs(self.displacement) + 1) ** 2)

    def effects(self, dimension: int) -> np.ndarray:
        shift = fock.displacement(self.displacement, dimension)
        highest = self._highest(dimension)
        dark = np.abs(fock.coherent(math.sqrt(self.dark_counts), highest)) ** 2
        seen = fock.survival(max(shift.shape[1], highest), self.efficiency)[: shift.shape[1]]
        chances = np.array([np.convolve(row, dark)[:highest] for row in seen])
        rest = 1 - chances.sum(1)
        chances = np.column_stack([chances, np.where(rest > 1e-14, rest, 0)])
        if not (self.click or self.displacement or self.dark_counts):
            chances = seen  # The difference from one would lose a small efficiency^cutoff.
        return (shift * chances.T[:, None, :]) @ shift.conj().T

    def outcomes(self, values: np.ndarray, dimension: int) -> np.ndarray:
        if not (self.click or self.displacement or self.dark_counts) and (values >= dimension).any():
            raise InputError(
                f"it saw {values.max():g} photons, above the cutoff of {dimension - 1}. "
                "Raise the cutoff, or give `dark_counts`."
            )
        return np.minimum(values, self._highest(dimension)).astype(np.int64)

    def keys(self) -> dict[str, Any]:
        return {
            "measure": "click" if self.click else "photons",
            "efficiency": self.efficiency,
            "displacement": complex_text(self.displacement),
            "dark_counts": self.dark_counts,
        }

    @property
    def text(self) -> str:
        return ("click" if self.click else "photons") + (f" at {self.displacement:.3g}" if self.displacement else "")


@dataclass(frozen=True, eq=False)
class Coincidence(Detector):
    """One Poissonian count, with the mean rate · weight · Tr(effect · ρ) + accidentals. The rate is unknown."""

    has_unknown_rate: ClassVar[bool] = True

    name: str
    effect: np.ndarray
    weight: float = 1.0  # integration time × efficiency
    accidentals: float = 0.0

    def effects(self, dimension: int) -> np.ndarray:
        return self.weight * self.effect[None]

    @property
    def background(self) -> float:
        return self.accidentals

    def draw(self, rng: np.random.Generator, density: np.ndarray, shots: int) -> tuple[np.ndarray, np.ndarray]:
        """The weight of a scenario's run already holds its shots."""
        mean = max(self.weight * np.vdot(self.effect, density).real, 0) + self.accidentals
        return np.zeros(1), rng.poisson([mean])

    def keys(self) -> dict[str, Any]:
        return {"projector": self.effect, "time": self.weight, "accidentals": self.accidentals}

    @property
    def text(self) -> str:
        return self.name


class UnknownDetector(Detector):
    """The POVM that detector tomography estimates. All runs share it."""

    is_unknown: ClassVar[bool] = True

    def effects(self, dimension: int) -> np.ndarray:
        raise InputError("the detector is unknown, so there is no model of states. Use `analyze` to estimate it.")

    def keys(self) -> dict[str, Any]:
        return {"measure": "unknown"}

    @property
    def text(self) -> str:
        return ""


def complex_text(value: complex) -> str:
    """Text that the notation reads back exactly."""
    return f"{complex(value).real!r} + {complex(value).imag!r}i"
