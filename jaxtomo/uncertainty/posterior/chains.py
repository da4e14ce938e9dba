"""Runs many chains at once until their draws of a figure of merit are good enough, or the budget is spent."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxtomo.schedule import Progress, Schedule
from jaxtomo.solvers.samplers import warmup
from jaxtomo.solvers.samplers.ensemble import advance, is_small
from jaxtomo.solvers.samplers.kernels import BLOCK, Block
from jaxtomo.solvers.samplers.posterior import Posterior
from jaxtomo.uncertainty.posterior.diagnostics import effective_samples, r_hat

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
_FIRST_BLOCKS = 4
_SLOW_AUTOCORRELATION = 4.0  # the autocorrelation time, in draws, above which more moves between draws are tried
_MOVES_GROWTH = 4  # the factor by which they are then raised, at most
_MOST_MOVES = 4096


@dataclass(frozen=True, eq=False)
class Draws:
    values: np.ndarray  # (chains, draws) of the figure of merit
    mean_states: np.ndarray  # (states, d, d)
    r_hat: float
    effective: float  # samples
    wanted: int  # effective samples
    acceptance: float
    step: float
    moves: int  # between two draws
    warmup: int  # draws of each chain that were discarded
    steps: int  # moves of all chains since the first warm-up

    @property
    def converged(self) -> bool:
        return self.r_hat < LARGEST_R_HAT and self.effective >= FEWEST_EFFECTIVE


class _KeptBlock(NamedTuple):
    values: np.ndarray  # (chains, draws) of the figure of merit
    mean_states: np.ndarray
    acceptance: float


class _Run:
    """The chains, the work that they have done, and their draws since the tuning last changed."""

    def __init__(self, posterior: Posterior, sampler: str, chain_count: int, seed: int) -> None:
        self.posterior = posterior
        self.sampler = sampler
        self.chain_count = chain_count
        self.stages = int(warmup.stages(posterior.counts))
        self.rng = np.random.default_rng(seed)
        noise = self.rng.normal(size=(chain_count, warmup.position_size(posterior, sampler)))
        self.ensemble = warmup.start(posterior, sampler, noise, self._seeds())
        self.blocks = 0
        self.steps = 0
        self.kept: list[_KeptBlock] = []

    @property
    def moves(self) -> int:
        return int(self.ensemble.tuning.moves)

    @property
    def steps_per_block(self) -> int:
        return self.chain_count * BLOCK * self.moves

    def _seeds(self) -> np.ndarray:
        return self.rng.integers(2**32, size=(self.chain_count, 2), dtype=np.uint32)

    def _advance(self, stage: int, most_moves: int) -> Block:
        self.blocks += 1
        self.steps += self.steps_per_block
        limit = np.int32(most_moves)
        self.ensemble, block = advance(self.posterior, self.sampler, self.ensemble, stage, limit, self._seeds())
        return block

    def tune(self, stage: int, most_moves: int) -> None:
        self._advance(stage, most_moves)
        self.kept = []

    def raise_moves(self) -> None:
        """Repeat the last stage of warm-up with more moves between draws."""
        most_moves = _MOVES_GROWTH * self.moves
        moves = np.int32(min(most_moves, self.ensemble.crossing_moves))
        self.ensemble = self.ensemble._replace(tuning=self.ensemble.tuning._replace(moves=moves))
        self.tune(self.stages - 1, most_moves)

    def draw(self, merit: Callable[[np.ndarray], np.ndarray]) -> None:
        block = self._advance(self.stages, self.moves)
        real, imaginary = np.split(block["states"], 2, -1)
        states = (real + 1j * imaginary).reshape(-1, *self.posterior.state_shape)
        values = merit(states).reshape(self.chain_count, BLOCK)
        self.kept.append(_KeptBlock(values, states.mean(0), block["acceptance"].mean()))

    def summary(self, wanted: int) -> Draws:
        values = np.concatenate([block.values for block in self.kept], 1)
        return Draws(
            values=values,
            mean_states=np.mean([block.mean_states for block in self.kept], 0),
            r_hat=r_hat(values),
            effective=effective_samples(values),
            wanted=wanted,
            acceptance=float(np.mean([block.acceptance for block in self.kept])),
            step=float(self.ensemble.chains.step[0, 0]),
            moves=self.moves,
            warmup=BLOCK * self.blocks - values.shape[1],
            steps=self.steps,
        )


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
    small = is_small(posterior)
    wanted = samples or int(np.clip(round(4e8 / posterior.cost, -3), 2000, 100_000))
    budget = max_steps or int(min(1e12 / posterior.cost, 1e8))
    chain_count = chains or (64 if small else 16)
    most_moves = (16 if small else 6) * (4 if sampler == "walk" else 1)

    run = _Run(posterior, sampler, chain_count, seed)
    for stage in range(run.stages):
        report("warming up", stage, run.stages)
        run.tune(stage, most_moves)
    run.steps = 0  # The first warm-up does not count against the budget.

    fewest_blocks = wanted // (chain_count * BLOCK)
    planned_blocks = _FIRST_BLOCKS
    while True:
        while len(run.kept) < planned_blocks and (run.steps < budget or not run.kept):
            report("sampling", len(run.kept), max(planned_blocks, fewest_blocks) + _FIRST_BLOCKS)
            run.draw(merit)
        draws = run.summary(wanted)
        if (draws.converged and draws.effective >= wanted) or run.steps >= budget:
            report.finish()
            return draws

        mixes_slowly = draws.values.size > _SLOW_AUTOCORRELATION * draws.effective
        more_moves_help = 1.5 * run.moves <= min(run.ensemble.crossing_moves, _MOST_MOVES)
        restart_steps = _MOVES_GROWTH * _FIRST_BLOCKS * run.steps_per_block
        affordable = budget - run.steps > 4 * restart_steps
        if mixes_slowly and more_moves_help and affordable:
            run.raise_moves()
            planned_blocks = _FIRST_BLOCKS
        elif draws.r_hat > 1.05:  # The chains may not have been in equilibrium, so the older half is discarded.
            run.kept = run.kept[len(run.kept) // 2 :]
            planned_blocks *= 2
        else:  # The effective samples grow in proportion to the draws, and R-hat − 1 falls so.
            growth = max(wanted / draws.effective, (draws.r_hat - 1) / (LARGEST_R_HAT - 1), 1.1)
            planned_blocks = math.ceil(planned_blocks * min(1.05 * growth, 16))
