"""The Bayesian mean estimate, as a pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import from_real
from jaxtomo.core.model import Model, Point
from jaxtomo.estimators.held import Estimate
from jaxtomo.solvers.samplers import warmup
from jaxtomo.solvers.samplers.ensemble import advance
from jaxtomo.solvers.samplers.kernels import BLOCK
from jaxtomo.solvers.samplers.posterior import LARGEST_DIMENSION, Posterior

_CHAINS = 32
_MOST_EARLY_MOVES = 16  # between two draws, before the last two stages of warm-up
_MOST_MOVES = 128
_LARGEST_R_HAT = 1.1


class _Run(NamedTuple):
    """The chains, and each one's moments so far of the offset ρ − ρ_best."""

    ensemble: warmup.Ensemble
    mean: Array  # (chains, states, d, d)
    mean_square: Array  # (chains, states), of the Frobenius norm


def posterior_mean(
    model: Model, counts: Array, best: Point, tolerance: Array, *, prior: str, samples: int, seed: int
) -> Estimate:
    """∫ ρ L(ρ) dρ / ∫ L(ρ) dρ, over the readout's parameters too. It has converged if the chains agree.

    ``samples`` draws are averaged, so the error is about the posterior's spread over their square root.
    """
    blocks = max(-(-samples // (_CHAINS * BLOCK)), 2)
    posterior = Posterior.around(model, counts, best, prior)
    stages = warmup.stages(counts)
    start_key, blocks_key = jax.random.split(jax.random.key(seed))

    def seeds(index: Any) -> Array:
        return jax.random.bits(jax.random.fold_in(blocks_key, index), (_CHAINS, 2), jnp.uint32)

    def add_block(stage: Array, run: _Run) -> _Run:
        most_moves = jnp.where(stage < stages - 2, _MOST_EARLY_MOVES, _MOST_MOVES).astype(jnp.int32)
        ensemble, block = advance(posterior, "gradient", run.ensemble, stage, most_moves, seeds(stage + 1))
        offsets = from_real(block["states"]) - best.states
        squares = (jnp.abs(offsets) ** 2).sum((-2, -1))
        warming_up = stage < stages
        mean = run.mean + jnp.where(warming_up, 0, offsets.mean(1) / blocks)
        mean_square = run.mean_square + jnp.where(warming_up, 0, squares.mean(1) / blocks)
        return _Run(ensemble, mean, mean_square)

    noise = jax.random.normal(start_key, (_CHAINS, posterior.size), counts.dtype)
    zeros = jnp.zeros((_CHAINS, *best.states.shape), best.states.dtype)
    run = _Run(warmup.start(posterior, "gradient", noise, seeds(0)), mean=zeros, mean_square=zeros.real[..., 0, 0])
    # One loop serves warm-up and sampling, so that the sampler is compiled once.
    run = lax.fori_loop(0, stages + blocks, add_block, run)

    # R-hat, with the variances summed over each state's entries.
    within = (run.mean_square - (jnp.abs(run.mean) ** 2).sum((-2, -1))).mean(0)
    between = run.mean.var(0).sum((-2, -1))
    r_hat = jnp.sqrt(1 + between / within)
    return Estimate(best.states + run.mean.mean(0), (r_hat < _LARGEST_R_HAT).all(), {"r_hat": r_hat})


def too_large(model: Model, counts: Any) -> str | None:
    if model.space.dimension > LARGEST_DIMENSION:
        return f"states are sampled up to dimension {LARGEST_DIMENSION}, and this one has {model.space.dimension}"
    return None
