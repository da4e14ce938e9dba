"""Runs many chains at once until their draws of a figure of merit are good enough, or the budget is spent."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxtomo.batching.chunks import run_jobs
from jaxtomo.schedule import Progress, Schedule
from jaxtomo.solvers.samplers import warmup
from jaxtomo.solvers.samplers.kernels import BLOCK, chain_kernel
from jaxtomo.solvers.samplers.posterior import Posterior
from jaxtomo.uncertainty.posterior.diagnostics import effective_samples, r_hat

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
_FIRST_BLOCKS = 4
_SLOW = 4.0  # An autocorrelation time, in draws, above which more moves between draws are tried.
_MOST_MOVES = 4096


@dataclass(frozen=True, eq=False)
class Draws:
    values: np.ndarray  # (chains, draws) of the figure of merit
    mean_states: np.ndarray  # (states, d, d)
    r_hat: float
    effective: float
    wanted: int  # effective samples
    acceptance: float
    step: float
    moves: int  # between two draws
    warmup: int  # draws of each chain that were discarded
    steps: int  # moves of all chains since the first warm-up

    @property
    def converged(self) -> bool:
        return self.r_hat < LARGEST_R_HAT and self.effective >= FEWEST_EFFECTIVE


class _Ensemble:
    """The chains, their tuning, and the draws since that last changed."""

    def __init__(self, posterior: Posterior, sampler: str, count: int, seed: int) -> None:
        self.posterior = posterior
        self.sampler = sampler
        self.count = count
        self.rng = np.random.default_rng(seed)
        noise = self.rng.normal(size=(count, warmup.position_size(posterior, sampler)))
        self.chains, self.tuning = warmup.start(posterior, sampler, noise, self._seeds())
        self.wanted_moves = self.blocks = self.steps = 0
        self.kept: list[tuple[np.ndarray, np.ndarray, float]] = []  # values, mean states and acceptance of each block

    def _seeds(self) -> np.ndarray:
        return self.rng.integers(2**32, size=(self.count, 2), dtype=np.uint32)

    def _advance(self, power: np.ndarray, adapting: bool) -> warmup.Block:
        shared = replace(self.posterior, power=power), self.tuning._replace(adapting=np.asarray(float(adapting)))
        lanes = warmup.suits_lanes(self.posterior, self.sampler)
        chunk = 32 if warmup.is_small(self.posterior) else 4
        self.blocks += 1
        self.steps += self.count * BLOCK * int(self.tuning.moves)
        return run_jobs(chain_kernel, shared, self.chains, chunk, lanes, sampler=self.sampler)

    def tune(self, power: np.ndarray, most_moves: int) -> None:
        block = self._advance(power, True)
        most = np.int32(most_moves)
        self.chains, self.tuning, self.wanted_moves = warmup.retuned(
            self.sampler, block, self.tuning, self._seeds(), most
        )
        self.kept = []

    def draw(self, merit: Callable[[np.ndarray], np.ndarray]) -> None:
        block = self._advance(np.ones(()), False)
        self.chains = warmup.continued(self.chains, block, self._seeds())
        real, imaginary = np.split(block["states"], 2, -1)
        states = (real + 1j * imaginary).reshape(-1, *self.posterior.state_shape)
        self.kept.append((merit(states).reshape(self.count, BLOCK), states.mean(0), block["acceptance"].mean()))

    def summary(self, wanted: int) -> Draws:
        blocks, states, acceptances = zip(*self.kept, strict=True)
        values = np.concatenate(blocks, 1)
        return Draws(
            values, np.mean(states, 0), r_hat(values), effective_samples(values), wanted, float(np.mean(acceptances)),
            float(self.chains.step[0, 0]), int(self.tuning.moves), BLOCK * self.blocks - values.shape[1], self.steps,
        )  # fmt: skip


def sample(
    posterior: Posterior,
    merit: Callable[[np.ndarray], np.ndarray],
    *,
    sampler: str = "gradient",
    samples: int | None = None,
    chains: int | None = None,
    max_steps: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Draws:
    """``merit`` takes states (n, states, d, d) to values (n,). ``samples`` is how many effective ones to aim for.

    The posterior's arrays are NumPy's, in double precision. What is left open is chosen from its cost.
    """
    report = Schedule(progress, {"warming up": 1, "sampling": 4})
    small = warmup.is_small(posterior)
    wanted = samples or int(np.clip(round(4e8 / posterior.cost, -3), 2000, 100_000))
    budget = max_steps or int(min(1e12 / posterior.cost, 1e8))
    ensemble = _Ensemble(posterior, sampler, chains or (64 if small else 16), seed)
    most_moves = (16 if small else 6) * (4 if sampler == "walk" else 1)
    stages = int(warmup.stages(posterior.counts))
    for stage in range(stages):
        report("warming up", stage, stages)
        ensemble.tune(warmup.power_at(stage, posterior.counts), most_moves)
    ensemble.steps = 0
    planned = _FIRST_BLOCKS
    while True:
        moves = int(ensemble.tuning.moves)
        block_steps = ensemble.count * BLOCK * moves
        while len(ensemble.kept) < planned and (ensemble.steps < budget or not ensemble.kept):
            report("sampling", len(ensemble.kept), max(planned, wanted // (ensemble.count * BLOCK)) + _FIRST_BLOCKS)
            ensemble.draw(merit)
        draws = ensemble.summary(wanted)
        if (draws.converged and draws.effective >= wanted) or ensemble.steps >= budget:
            report.finish()
            return draws
        affordable = budget - ensemble.steps > 4 * 4 * _FIRST_BLOCKS * block_steps
        slow = draws.values.size > _SLOW * draws.effective
        if slow and affordable and 1.5 * moves <= min(ensemble.wanted_moves, _MOST_MOVES):
            ensemble.tuning = ensemble.tuning._replace(moves=np.int32(min(4 * moves, ensemble.wanted_moves)))
            ensemble.tune(np.ones(()), 4 * moves)
            planned = _FIRST_BLOCKS
            continue
        if draws.r_hat > 1.05:  # The chains may still have been on their way.
            ensemble.kept = ensemble.kept[len(ensemble.kept) // 2 :]
            planned *= 2
        else:
            half_deviance = max(wanted / draws.effective, (draws.r_hat - 1) / (LARGEST_R_HAT - 1), 1.1)
            planned = math.ceil(planned * min(1.05 * half_deviance, 16))
