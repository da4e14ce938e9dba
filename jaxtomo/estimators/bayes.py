"""The Bayesian mean estimate, as a pure function."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import from_real
from jaxtomo.batching.chunks import batched
from jaxtomo.core.model import Model, Point
from jaxtomo.estimators.held import Estimate
from jaxtomo.solvers.samplers import warmup
from jaxtomo.solvers.samplers.kernels import BLOCK, chain_kernel
from jaxtomo.solvers.samplers.posterior import LARGEST_DIMENSION, Posterior

_CHAINS = 32
_MOST_MOVES = 128
_LARGEST_R_HAT = 1.1


def posterior_mean(
    model: Model, counts: Array, best: Point, tolerance: Array, *, prior: str, samples: int, seed: int
) -> Estimate:
    """∫ ρ L(ρ) dρ / ∫ L(ρ) dρ, over the readout's parameters too. It has converged if the chains agree.

    ``samples`` draws are averaged, so the error is about the posterior's spread over their square root.
    """
    blocks = max(-(-samples // (_CHAINS * BLOCK)), 2)
    posterior = Posterior.around(model, counts, best, prior)
    stages = warmup.stages(counts)
    for_start, for_blocks = jax.random.split(jax.random.key(seed))

    def seeds(index: Any) -> Array:
        return jax.random.bits(jax.random.fold_in(for_blocks, index), (_CHAINS, 2), jnp.uint32)

    def advance(index: Array, carry: tuple) -> tuple:
        """One loop serves warm-up and sampling, so that the sampler is compiled once."""
        chains, tuning, sums = carry
        warming = index < stages
        shared = (
            replace(posterior, power=warmup.power_at(index, counts)),
            tuning._replace(adapting=warming * tuning.adapting),
        )
        block = batched(chain_kernel, warmup.suits_lanes(posterior), shared, chains, sampler="gradient")
        most = jnp.where(index < stages - 2, 16, _MOST_MOVES).astype(jnp.int32)
        chains, tuning = lax.cond(
            warming,
            lambda: warmup.retuned("gradient", block, tuning, seeds(index + 1), most)[:2],
            lambda: (warmup.continued(chains, block, seeds(index + 1)), tuning),
        )
        offsets = from_real(block["states"]) - best.states
        moments = offsets.mean(1), (jnp.abs(offsets) ** 2).sum((-2, -1)).mean(1)
        return (
            chains,
            tuning,
            tuple(total + jnp.where(warming, 0, new / blocks) for total, new in zip(sums, moments, strict=True)),
        )

    start = warmup.start(
        posterior, "gradient", jax.random.normal(for_start, (_CHAINS, posterior.size), counts.dtype), seeds(0)
    )
    zeros = jnp.zeros((_CHAINS, *best.states.shape), best.states.dtype)
    means, squares = lax.fori_loop(0, stages + blocks, advance, (*start, (zeros, zeros.real[..., 0, 0])))[2]
    # R-hat, with the variances summed over each state's entries.
    within = (squares - (jnp.abs(means) ** 2).sum((-2, -1))).mean(0)
    between = means.var(0).sum((-2, -1))
    r_hat = jnp.sqrt(1 + between / within)
    return Estimate(best.states + means.mean(0), (r_hat < _LARGEST_R_HAT).all(), {"r_hat": r_hat})


def too_large(model: Model, counts: Any) -> str | None:
    if model.space.dimension > LARGEST_DIMENSION:
        return f"states are sampled up to dimension {LARGEST_DIMENSION}, and this one has {model.space.dimension}"
    return None
