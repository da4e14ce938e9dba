"""Advances many chains by one block of draws: with tuning during warm-up, and without it afterwards.

NumPy arrays run in chunks on all cores. With JAX arrays ``advance`` is pure, so it works under ``jit`` and ``vmap``.
"""

from dataclasses import replace

import numpy as np
from jax import lax

from jaxtomo import policy
from jaxtomo.algebra.pytree import Leaf
from jaxtomo.batching.chunks import run_jobs
from jaxtomo.batching.programs import batched
from jaxtomo.device import current
from jaxtomo.solvers.samplers import warmup
from jaxtomo.solvers.samplers.kernels import BLOCK, Block, Chain, chain_kernel
from jaxtomo.solvers.samplers.posterior import Posterior
from jaxtomo.solvers.samplers.warmup import Ensemble


def is_small(posterior: Posterior) -> bool:
    return posterior.cost <= policy.SAMPLER_LANES_BELOW_COST


def _suits_lanes(posterior: Posterior, sampler: str) -> bool:
    """Putting the batch axis last is faster for small matrices, and finds eigenvalues without LAPACK."""
    needs_eigenvalues = posterior.prior == "bures" or (sampler == "walk" and posterior.inputs > 1)
    return is_small(posterior) or needs_eigenvalues


def advance(
    posterior: Posterior, sampler: str, ensemble: Ensemble, stage: Leaf, most_moves: Leaf, seeds: Leaf
) -> tuple[Ensemble, Block]:
    """The ensemble after one more block, and the draws of that block.

    Args:
        stage: below ``warmup.stages``, the block is that stage of warm-up, and its draws must be discarded.
            From there on the tuning is fixed, and the draws are from the posterior.
        most_moves: the limit on the moves between two draws that warm-up may choose.
        seeds: (chains, 2) of uint32, for the block after this one.
    """
    warming_up = stage < warmup.stages(posterior.counts)
    tempered = replace(posterior, power=warmup.power_at(stage, posterior.counts))
    tuning = ensemble.tuning._replace(adapting=warming_up * ensemble.tuning.adapting)
    lanes = _suits_lanes(posterior, sampler)

    def retuned(block: Block) -> Ensemble:
        return warmup.retuned(sampler, block, ensemble.tuning, seeds, most_moves)

    def continued(block: Block) -> Ensemble:
        chains = Chain(position=block["position"][:, -1], step=ensemble.chains.step, seed=seeds)
        return ensemble._replace(chains=chains)

    if isinstance(ensemble.chains.position, np.ndarray):
        chunk = 32 if is_small(posterior) else 4
        if current().batches_large:
            kept = 8 * BLOCK * ensemble.chains.position[0].size  # the draws of a block
            chunk = current().batch(BLOCK * posterior.cost, 8 * kept + 64 * posterior.counts.size)
        block: Block = run_jobs(chain_kernel, (tempered, tuning), ensemble.chains, chunk, lanes, sampler=sampler)
        return retuned(block) if warming_up else continued(block), block
    block = batched(chain_kernel, lanes, (tempered, tuning), ensemble.chains, sampler=sampler)
    return lax.cond(warming_up, retuned, continued, block), block
