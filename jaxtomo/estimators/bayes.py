"""The Bayesian mean estimate, as a pure function."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import from_real
from jaxtomo.errors import InputError
from jaxtomo.estimators.likelihood import checked_counts, fit
from jaxtomo.models.model import Model, Point
from jaxtomo.solvers.batching import batched
from jaxtomo.solvers.sampling import warmup
from jaxtomo.solvers.sampling.kernels import BLOCK, chain_kernel
from jaxtomo.solvers.sampling.posterior import Posterior, check_dimension, checked_prior

_CHAINS = 32
_MOST_MOVES = 128
_LARGEST_R_HAT = 1.1


def posterior_mean(
    model: Model, counts: ArrayLike, prior: str = "hilbert-schmidt", samples: int = 4096, key: Array | None = None
) -> Array:
    """∫ ρ L(ρ) dρ / ∫ L(ρ) dρ, (unknown states, d, d), or NaN if the chains disagree.

    Args:
        model: from ``prepare`` or ``simulate``. A readout with parameters is integrated over too.
        counts: (runs, bins).
        prior: ``"hilbert-schmidt"`` or ``"bures"``.
        samples: the draws to average. The error is about the posterior's spread over their square root.
        key: for the draws. The default is always the same one.
    """
    if isinstance(samples, bool) or not isinstance(samples, Integral) or not 1 <= samples <= 10**8:
        raise InputError(f"samples is {samples!r}. Give a whole number from 1 to 100,000,000, such as 4096.")
    counts = checked_counts(model, counts)
    check_dimension(model.space.dimension, "the Bayesian estimate")
    blocks = max(-(-samples // (_CHAINS * BLOCK)), 2)
    return _mean(model, counts, jax.random.key(0) if key is None else key, blocks, checked_prior(prior))


@partial(jax.jit, static_argnames="prior")
def _mean(model: Model, counts: Array, key: Array, blocks: Array, prior: str) -> Array:
    best = fit(model, counts)
    posterior, stages = Posterior.around(model, counts, Point(best.states, best.readout), prior), warmup.stages(counts)
    for_start, for_blocks = jax.random.split(key)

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
            tuple(own + jnp.where(warming, 0, new / blocks) for own, new in zip(sums, moments, strict=True)),
        )

    start = warmup.start(
        posterior, "gradient", jax.random.normal(for_start, (_CHAINS, posterior.size), counts.dtype), seeds(0)
    )
    zeros = jnp.zeros((_CHAINS, *best.states.shape), best.states.dtype)
    means, squares = lax.fori_loop(0, stages + blocks, advance, (*start, (zeros, zeros.real[..., 0, 0])))[2]
    # R-hat, with the variances summed over each state's entries.
    within, between = (squares - (jnp.abs(means) ** 2).sum((-2, -1))).mean(0), means.var(0).sum((-2, -1))
    return jnp.where((between < (_LARGEST_R_HAT**2 - 1) * within).all(), best.states + means.mean(0), jnp.nan)
