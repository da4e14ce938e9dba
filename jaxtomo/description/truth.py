"""What a scenario takes to be true: the states with their noise, and the readout."""

from dataclasses import dataclass, replace

import numpy as np

from jaxtomo.algebra.operators import PAULIS, on_every_site, on_site, qubit_indices, site_levels
from jaxtomo.notation import State


@dataclass(frozen=True, eq=False)
class TrueState:
    """A state and the noise on it, which acts in the order of the fields. The first four act on each ion.

    - ``leakage``: ρ → (1 − p) ρ + p |2><2|.
    - ``depolarising``: ρ → (1 − p) ρ + p 1/2.
    - ``dephasing``: ρ → (1 − p) ρ + p Z ρ Z.
    - ``damping``: |1> decays to |0> with probability p.
    - ``collective_dephasing``: Rz(α) on all ions, with α normal and of this rms.
    - ``white_noise``: ρ → (1 − w) ρ + w 1/d, with 1/d on the states in which no ion has leaked.

    The last five leave a leaked level alone, except that white noise replaces the whole state.
    """

    state: State
    leakage: float = 0.0
    depolarising: float = 0.0
    dephasing: float = 0.0
    damping: float = 0.0
    collective_dephasing: float = 0.0
    white_noise: float = 0.0

    def density(self) -> np.ndarray:
        """The noisy density matrix, (d, d)."""
        space = self.state.space
        density = self.state.density()
        for channel, probability in (
            (_leakage, self.leakage),
            (_depolarising, self.depolarising),
            (_dephasing, self.dephasing),
            (_damping, self.damping),
        ):
            if probability:
                density = on_every_site(channel(probability, space.levels), density, space)
        if self.collective_dephasing:
            levels = site_levels(space)
            spin = ((levels == 0).sum(axis=1) - (levels == 1).sum(axis=1)) / 2
            density = density * np.exp(-0.5 * (self.collective_dephasing * (spin[:, None] - spin)) ** 2)
        density = (1 - self.white_noise) * density
        inside = qubit_indices(space)
        density[inside, inside] += self.white_noise / len(inside)
        return density


def _leakage(p: float, levels: int) -> list[np.ndarray]:
    identity = np.eye(levels)
    return [np.sqrt(1 - p) * identity, *(np.sqrt(p) * np.outer(identity[2], level) for level in identity)]


def _depolarising(p: float, levels: int) -> list[np.ndarray]:
    keep = on_site(np.sqrt(1 - 0.75 * p) * PAULIS["I"], levels, leaked=1.0)
    return [keep, *(on_site(np.sqrt(p / 4) * PAULIS[letter], levels) for letter in "XYZ")]


def _dephasing(p: float, levels: int) -> list[np.ndarray]:
    return [np.sqrt(1 - p) * np.eye(levels), np.sqrt(p) * on_site(PAULIS["Z"], levels, leaked=1.0)]


def _damping(p: float, levels: int) -> list[np.ndarray]:
    keep = on_site(np.diag([1, np.sqrt(1 - p)]), levels, leaked=1.0)
    return [keep, on_site(np.array([[0, np.sqrt(p)], [0, 0]]), levels)]


@dataclass(frozen=True, eq=False)
class TrueReadout:
    """How an underlying outcome becomes the detectors' values. At most one of three descriptions is given.

    - ``poisson``, (K, detectors): the mean count of each outcome.
    - ``bright`` and ``background``: the mean counts a window of one bright ion and of none, as one number or one
      a detector. ``depump`` and ``repump`` are mean flips an ion a window, and ``crosstalk`` is the share of an
      ion's light on each neighbour's detector.
    - ``transition``, (K, columns): the probability of each column, for which the detectors report that row of
      ``values``, (columns, detectors).

    With none of them the readout is perfect: each detector reports its number of bright ions.
    """

    poisson: np.ndarray | None = None
    background: float | tuple[float, ...] = 0.0
    bright: float | tuple[float, ...] | None = None
    depump: float = 0.0
    repump: float = 0.0
    crosstalk: float = 0.0
    transition: np.ndarray | None = None
    values: np.ndarray | None = None
    drift: float = 0.0  # the share by which all mean counts grow from the first run to the last

    def during(self, run: int, runs: int) -> "TrueReadout":
        """The readout while one of the runs is taken. It is as described halfway through."""
        scale = 1 + self.drift * (run / max(runs - 1, 1) - 0.5)
        if self.poisson is not None:
            return replace(self, poisson=scale * self.poisson, drift=0.0)
        if self.bright is None:
            return self
        background, bright = (
            tuple(scale * rate for rate in rates) if isinstance(rates, tuple) else scale * rates
            for rates in (self.background, self.bright)
        )
        return replace(self, background=background, bright=bright, drift=0.0)

    @property
    def perfect(self) -> bool:
        return self.poisson is None and self.bright is None and self.transition is None

    @property
    def detectors(self) -> int | None:
        """The number of detectors, if this description fixes it."""
        for array in (self.poisson, self.values):
            if array is not None:
                return array.shape[1]
        return next((len(rates) for rates in (self.bright, self.background) if isinstance(rates, tuple)), None)


@dataclass(frozen=True, eq=False)
class Truth:
    """Every unknown state is in ``states``. A known one is there only if it is not what the analysis believes."""

    states: dict[str, TrueState]
    readout: TrueReadout
    over_rotation: float = 0.0  # the share by which the area of every R pulse is too large
