"""Takes independent chains from the prior to the posterior, and tunes them on the way.

The likelihood is turned on in stages, so directions that the data do not see start as widely spread as they should
end. All of this works on NumPy's arrays and on JAX's, with the chains on the first axis.
"""

import math
from typing import Any, NamedTuple

from jaxtomo import policy
from jaxtomo.algebra.pytree import Leaf
from jaxtomo.solvers.samplers.kernels import BLOCK, Block, Chain, Tuning
from jaxtomo.solvers.samplers.posterior import Posterior

SETTLING_STAGES = 3  # the last ones, which have the whole likelihood
_GROWTH = 4.0  # the factor by which the likelihood's power rises in each earlier stage
_FIRST_SHOTS = 16.0  # The first stage weighs the data as at most this many shots.


class Ensemble(NamedTuple):
    """All chains, between two blocks."""

    chains: Chain  # with the chains on the first axis
    tuning: Tuning
    crossing_moves: Leaf  # how many moves would cross the whole posterior, as warm-up last estimated it


def stages(counts: Any) -> Any:
    """The number of blocks of warm-up."""
    xp = counts.__array_namespace__()
    rising = xp.ceil(xp.log(xp.maximum(counts.sum() / _FIRST_SHOTS, 1)) / math.log(_GROWTH))
    return rising.astype("int32") + SETTLING_STAGES


def power_at(stage: Any, counts: Any) -> Any:
    """The power to which the likelihood is raised. It is 1 in the settling stages, and after them."""
    xp = counts.__array_namespace__()
    return xp.asarray(_GROWTH ** xp.minimum(stage + SETTLING_STAGES - stages(counts), 0), counts.dtype)


def position_size(posterior: Posterior, sampler: str) -> int:
    """The walk moves a full complex T, which has twice as many real numbers as a triangular one."""
    return posterior.size + (math.prod(posterior.state_shape) if sampler == "walk" else 0)


def start(posterior: Posterior, sampler: str, noise: Any, seeds: Any) -> Ensemble:
    """Chains near the prior, from standard normal ``noise`` (chains, ``position_size``)."""
    xp = noise.__array_namespace__()
    real_type = noise.dtype
    state_count, dimension, _ = posterior.state_shape
    anchor = posterior.anchor.ravel()
    readout_start = noise.shape[1] - anchor.size
    entries = noise[:, :readout_start]
    log_readout = anchor + 0.1 * noise[:, readout_start:]
    spread = xp.full(anchor.size, 0.1)
    step = [0.5 / dimension, 0.5]
    if sampler == "gradient":
        # |L_jk|² is about 1, and L_jj² about d − j, in units of L_00² or of the trace of a channel's input.
        unit = dimension if posterior.inputs == 1 else dimension**2 / posterior.inputs
        diagonal_squares = xp.arange(dimension, 0, -1)
        centre = xp.diag(0.5 * xp.log(diagonal_squares / unit))
        widths = xp.where(xp.eye(dimension) > 0, 0.5 / xp.sqrt(diagonal_squares), (2 * unit) ** -0.5)
        centre = xp.tile(centre.ravel(), state_count)
        widths = xp.tile(widths.ravel(), state_count)
        entries = centre + widths * entries
        spread = xp.concatenate([widths, spread])
        step = [0.2, 0.2]
    position = xp.concatenate([entries, log_readout], 1).astype(real_type)
    root = xp.diag(spread) if len(spread) <= policy.DENSE_STEP_SIZES_UP_TO else spread
    chains = Chain(position, xp.tile(xp.asarray(step, real_type), (len(noise), 1)), seeds)
    tuning = Tuning(root.astype(real_type), moves=xp.asarray(4, "int32"), adapting=xp.ones((), real_type))
    return Ensemble(chains, tuning, crossing_moves=xp.asarray(0, "int32"))


def retuned(sampler: str, block: Block, tuning: Tuning, seeds: Any, most_moves: Any) -> Ensemble:
    """The chains after a block of warm-up, with the step size, covariance and moves that its draws suggest."""
    xp = block["position"].__array_namespace__()
    real_type = block["log_density"].dtype
    chain_count, _, size = block["position"].shape

    # A chain whose log density is far below the median is replaced by a copy of the median chain.
    log_densities = block["log_density"][:, -1]
    median_chain = xp.argsort(xp.nan_to_num(log_densities, nan=-xp.inf))[chain_count // 2]
    lowest = log_densities[median_chain] - 15 - 6 * size**0.5
    kept = xp.where(log_densities > lowest, xp.arange(chain_count), median_chain)

    # The first quarter of the block is still on its way from the last stage. For the step sizes, the first half is.
    late_positions = block["position"][kept, BLOCK // 4 :]
    late_steps = block["step"][kept, BLOCK // 2 :]
    step = xp.exp(xp.median(xp.log(late_steps).mean(1), axis=0))
    positions = late_positions.reshape(-1, size)
    deviations = positions - positions.mean(0)
    diagonal_only = tuning.root.ndim == 1
    if sampler == "gradient":
        # The gradient's covariance is the mean curvature, also where the chains have not yet crossed the posterior.
        gradients = block["gradient"][kept, BLOCK // 4 :].reshape(-1, size)
        if diagonal_only:
            root = 1 / xp.sqrt((gradients**2).mean(0))
            whitened = deviations / root
        else:
            lower = _covariance_root(gradients)
            root = xp.linalg.inv(lower).T
            whitened = deviations @ lower
        largest_sd = xp.sqrt((whitened**2).mean(0).max())
        crossing_moves = 1.3 * largest_sd / step[0]
    else:
        readout_deviations = deviations[:, size - len(tuning.root) :]
        root = readout_deviations.std(0) if diagonal_only else _covariance_root(readout_deviations)
        crossing_moves = xp.maximum(1 / step[0], 4)
    crossing_moves = xp.ceil(xp.clip(xp.nan_to_num(crossing_moves), 2, 2**20)).astype("int32")
    chains = Chain(late_positions[:, -1], xp.tile(step, (chain_count, 1)), seeds)
    tuning = tuning._replace(root=root.astype(real_type), moves=xp.minimum(crossing_moves, most_moves))
    return Ensemble(chains, tuning, crossing_moves)


def _covariance_root(rows: Any) -> Any:
    """The Cholesky factor of the second moments, with their diagonal raised by about their noise."""
    xp = rows.__array_namespace__()
    moments = rows.T @ rows / len(rows)
    ridge = xp.diag(moments) * (0.5 * rows.shape[1] / len(rows)) + 1e-30
    return xp.linalg.cholesky(moments + xp.diag(ridge))
