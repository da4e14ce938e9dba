"""Fits one state: several starts, then the ansatz that best predicts held-out shots, and then all shots."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxtomo import policy
from jaxtomo.batching.threads import with_these_settings
from jaxtomo.device import current
from jaxtomo.mps import starts
from jaxtomo.mps.ansatz import ChainPoint
from jaxtomo.mps.contraction import FittedChain
from jaxtomo.mps.crossing import held_out
from jaxtomo.mps.fitting import MOST_ROUNDS, Effort, usual_tolerance
from jaxtomo.mps.jobs import BY_ION, COMMON, HELD, Done, Job, Size, effort
from jaxtomo.mps.model import ChainShots
from jaxtomo.mps.penalty import strength_for
from jaxtomo.mps.splicing import agreement, spliced

BONDS = (4, 6, 8, 12, 16, 24, 32)
PURIFICATIONS = (1, 2, 4)
NOISE_MODELS = {"none": HELD, "common": COMMON, "by ion": BY_ION}
_SAME_MAXIMUM = 0.95  # in fidelity
_TRIAL_ROUNDS = 10
_NOISE_FROM_GAIN = 4.0  # of log-likelihood, by the four rates that all ions share
_MIMICKED_GAIN = 0.2  # for each ion: the faint entanglement that the penalty drops looks like a little noise
_PROBED_UP_TO_BOND = 6
IN_USE_FROM_SHOTS = 10  # A place of a bond is in use from a Schmidt weight of so many shots.
_FULL_FROM_SHOTS = 60  # Below this in its last place, the penalty would empty a further one.


class Ansatz(NamedTuple):
    bond: int
    purification: int
    noise: str  # one of ``NOISE_MODELS``

    def exceeds(self, other: "Ansatz") -> bool:
        """Whether it is richer in some respect."""
        noises = list(NOISE_MODELS)
        is_noisier = noises.index(self.noise) > noises.index(other.noise)
        return self.bond > other.bond or self.purification > other.purification or is_noisier


class Wanted(NamedTuple):
    """None leaves a choice to the held-out shots."""

    bond: int | None = None
    purification: int | None = None
    is_noisy: bool | None = None
    starts: int = policy.CHAIN_STARTS
    tolerance: float | None = None


class Trial(NamedTuple):
    ansatz: Ansatz
    done: Done  # on the shots that were not held out


class Lead(NamedTuple):
    """By how much log-likelihood one trial predicts better than another."""

    gain: float
    error: float

    @property
    def is_clear(self) -> bool:
        return self.gain > self.error + 2


class Selected(NamedTuple):
    ansatz: Ansatz
    done: Done  # on all shots
    noisy: Done | None  # the same with common noise, where the ansatz has none
    tested: Done  # the one that is held to the shots: that with noise, unless noise was ruled out
    effort: Effort  # for a replicate
    leads: list[tuple[Ansatz, Lead]]  # of each trial over the chosen one
    starts_agreeing: int
    is_cut_short: bool  # whether a larger bond was called for, and would have taken too long

    @property
    def parent(self) -> ChainPoint:
        """From which replicates are drawn. It has the noise that is too weak to be kept."""
        return (self.noisy or self.done).fit.point


def gain_of_noise(noisy: Done, quiet: Done) -> float:
    """Beyond what a pure state may show."""
    return max(float(noisy.fit.objective - quiet.fit.objective) - _MIMICKED_GAIN * len(quiet.fit.point.tensors), 0)


@dataclass(eq=False)
class Selection:
    size: Size
    shots: ChainShots
    wanted: Wanted
    rng: np.random.Generator
    progress: Callable[[int, int], None]
    trials: list[Trial] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.held_out = held_out(self.shots, self.rng)
        self.training = self.shots.with_counts(self.shots.tiles.counts - self.held_out)
        self.rough = 5 * usual_tolerance(self.size.ions)

    def run(self) -> Selected:
        wanted = self.wanted
        bond = min(wanted.bond or starts.FIRST_BOND, starts.FIRST_BOND)
        point, agreeing = self._best_start(bond)
        (best,) = self._tried(starts.with_noise(point, starts.USUAL_NOISE, 3e-4, np), [Ansatz(bond, 1, "common")])
        forced = Ansatz(wanted.bond or bond, wanted.purification or 1, "common")
        if forced != best.ansatz:
            (best,) = self._tried(best.done.fit.point, [forced])
        best, is_cut_short = self._grown(best)
        best = self._with_best_noise(best)
        ansatz = best.ansatz
        tolerance = wanted.tolerance or usual_tolerance(self.size.ions)
        freedom = BY_ION if ansatz.noise == "by ion" else COMMON
        final = effort(freedom, tolerance, MOST_ROUNDS, strength_for(ansatz.bond))
        point = best.done.fit.point
        jobs = [Job(self.shots, point, final)]
        if ansatz.noise != "by ion" and not wanted.is_noisy:
            jobs.append(Job(self.shots, point.without_noise(), final._replace(freedom=np.array(HELD))))
        found = self.size.fit(jobs)
        # So few rates cannot overfit, and all shots tell more of them than those that were held out.
        gain = gain_of_noise(found[0], found[-1])
        is_quiet = len(found) > 1 and (wanted.is_noisy is False or gain < _NOISE_FROM_GAIN)
        leads = [(trial.ansatz, self._lead(trial, best)) for trial in self.trials]
        final = final._replace(tolerance=5 * final.tolerance)
        about = final, leads, agreeing, is_cut_short
        if not is_quiet:
            return Selected(ansatz, found[0], None, found[0], *about)
        tested = found[1] if wanted.is_noisy is False else found[0]
        return Selected(ansatz._replace(noise="none"), found[1], found[0], tested, *about)

    # Starts

    def _widened(self, point: ChainPoint, bond: int, purification: int) -> ChainPoint:
        normal = self.rng.standard_normal((self.size.ions, bond, 2, purification, bond, 2)) @ [1, 1j]
        return starts.widened(point, normal / 2**0.5, np)

    def _unpenalised(self, points: Sequence[ChainPoint], rounds: int) -> list[Done]:
        return self.size.fit([Job(self.training, point, effort(HELD, 10 * self.rough, rounds, 0)) for point in points])

    def _values(self, points: Sequence[ChainPoint]) -> np.ndarray:
        counts = self.training.tiles.counts
        return np.array([(counts * each.log_probabilities).sum() for each in self._unpenalised(points, 0)])

    def _best_start(self, bond: int) -> tuple[ChainPoint, int]:
        """With it, how many starts ended there."""
        first = starts.first_point(self.size.model, self.training, np)
        points = [self._widened(first, bond, 1) for _ in range(self.wanted.starts)]
        for stage, (noise, rounds) in enumerate(starts.ANNEALING, 1):
            found = self._unpenalised([starts.with_noise(point, noise, 0, np) for point in points], rounds)
            points = [each.fit.point for each in found]
            self.progress(stage, 6)
        best, *others = sorted((each.fit for each in found), key=lambda fit: -np.nan_to_num(fit.objective, nan=-np.inf))
        for other in others:
            if agreement(best.point, other.point) < _SAME_MAXIMUM:
                (joined,) = self._unpenalised([spliced(best.point, other.point, self._values)], 2)
                best = max(best, joined.fit, key=lambda fit: fit.objective)
        return best.point, sum(agreement(best.point, point) >= _SAME_MAXIMUM for point in points)

    # The ansatz

    def _trial(self, point: ChainPoint, ansatz: Ansatz, is_new: bool) -> Trial:
        freedom = NOISE_MODELS[ansatz.noise]
        if is_new:  # The penalty would empty new places before they had found their use.
            point = self.size.fit([Job(self.training, point, effort(freedom, 0, 1, 0))])[0].fit.point
        trying = effort(freedom, self.rough, _TRIAL_ROUNDS, strength_for(ansatz.bond))
        return Trial(ansatz, self.size.fit([Job(self.training, point, trying)])[0])

    def _tried(self, point: ChainPoint, rivals: Sequence[Ansatz]) -> list[Trial]:
        """Side by side, so that their programs compile side by side too."""
        are_new = [rival[:2] != (point.tensors.shape[1], point.tensors.shape[3]) for rival in rivals]
        points = [
            self._widened(point, *rival[:2]) if new else point for rival, new in zip(rivals, are_new, strict=True)
        ]
        for place, rival in enumerate(rivals):
            if rival.noise == "none":
                points[place] = points[place].without_noise()
        with ThreadPoolExecutor(current().workers) as pool:
            found = list(pool.map(with_these_settings(self._trial), points, rivals, are_new))
        self.trials += found
        self.progress(2 + len(self.trials), 5 + len(self.trials))
        return found

    def _lead(self, trial: Trial, over: Trial) -> Lead:
        """The references count in full, as they fix few numbers. The error is that of the held-out shots."""
        differences = trial.done.log_probabilities.astype(float) - over.done.log_probabilities
        gain = (self.held_out * differences).sum()
        variance = (self.held_out * differences**2).sum() - gain**2 / max(self.held_out.sum(), 1)
        return Lead(gain + trial.done.of_references - over.done.of_references, np.sqrt(max(variance, 0)))

    def _is_full(self, trial: Trial) -> bool:
        """Whether some cut uses every place of the bond, and could use more."""
        bond, purification, _ = trial.ansatz
        lowest = FittedChain.schmidt_weights(trial.done.fit.point)[:, -1].max()
        has_room = bond < (2 * purification) ** (self.size.ions // 2)
        return has_room and lowest * self.training.tiles.counts.sum() > _FULL_FROM_SHOTS

    def _grown(self, best: Trial) -> tuple[Trial, bool]:
        """Takes a larger bond or purification for as long as one predicts better. A small fixed bond is only tested."""
        tries_purifying = self.wanted.purification is None
        while True:
            bond, purification, noise = best.ansatz
            is_open = self.wanted.bond is None
            rivals = []
            is_cut_short = False
            if (is_open or bond <= _PROBED_UP_TO_BOND) and self._is_full(best):
                larger = next((each for each in BONDS if each > bond), None)
                if larger is None or self.size.seconds(larger) > policy.LONGEST_CHAIN_ROUND:
                    is_cut_short = is_open
                else:
                    rivals.append(Ansatz(larger, purification, noise))
            if tries_purifying and purification < PURIFICATIONS[-1]:
                rivals.append(Ansatz(bond, 2 * purification, noise))
            better = []
            for trial in self._tried(best.done.fit.point, rivals):
                lead = self._lead(trial, best)
                if lead.is_clear and (is_open or trial.ansatz.bond == bond):
                    better.append((lead.gain, trial))
                if trial.ansatz.bond == bond and self._lead(best, trial).is_clear:
                    tries_purifying = False  # It overfits, and would do so the more with a larger bond.
            if not better:
                return best, is_cut_short
            best = max(better, key=lambda pair: pair[0])[1]

    def _with_best_noise(self, common: Trial) -> Trial:
        is_barred = self.wanted.is_noisy is False
        (rival,) = self._tried(common.done.fit.point, [common.ansatz._replace(noise="none" if is_barred else "by ion")])
        return rival if is_barred or self._lead(rival, common).is_clear else common
