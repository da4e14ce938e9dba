"""Takes independent chains from the prior to the posterior, and tunes them on the way.

The likelihood is turned on in stages, so directions that the data do not see start as widely spread as they should
end. All of this works on NumPy's arrays and on JAX's, with the chains on the first axis.
"""

import math
from typing import Any

from jaxtomo import policy
from jaxtomo.solvers.samplers.kernels import BLOCK, Chain, Tuning
from jaxtomo.solvers.samplers.posterior import Posterior

Block = dict[str, Any]  # what ``chain_kernel`` gives, (chains, draws, ...)

SETTLING_STAGES = 3  # with the whole likelihood
_GROWTH = 4.0  # of the power, a stage
_FIRST_SHOTS = 16.0


def is_small(posterior: Posterior) -> bool:
    return posterior.cost <= policy.SAMPLER_LANES_BELOW_COST


def suits_lanes(posterior: Posterior, sampler: str = "gradient") -> bool:
    """Lanes are faster for small matrices, and keep a batch away from LAPACK where eigenvalues are needed."""
    return is_small(posterior) or posterior.prior == "bures" or (sampler == "walk" and posterior.inputs > 1)


def stages(counts: Any) -> Any:
    xp = counts.__array_namespace__()
    rising = xp.ceil(xp.log(xp.maximum(counts.sum() / _FIRST_SHOTS, 1)) / math.log(_GROWTH))
    return rising.astype("int32") + SETTLING_STAGES


def power_at(stage: Any, counts: Any) -> Any:
    xp = counts.__array_namespace__()
    return xp.asarray(_GROWTH ** xp.minimum(stage + SETTLING_STAGES - stages(counts), 0), counts.dtype)


def position_size(posterior: Posterior, sampler: str) -> int:
    return posterior.size + (math.prod(posterior.state_shape) if sampler == "walk" else 0)


def start(posterior: Posterior, sampler: str, noise: Any, seeds: Any) -> tuple[Chain, Tuning]:
    """Chains near the prior, from standard normal ``noise`` (chains, ``position_size``)."""
    xp = noise.__array_namespace__()
    real_type = noise.dtype
    count, size, _ = posterior.state_shape
    anchor = posterior.anchor.ravel()
    cut = noise.shape[1] - anchor.size
    entries = noise[:, :cut]
    spread = xp.full(anchor.size, 0.1)
    step = [0.5 / size, 0.5]
    if sampler == "gradient":
        # |L_jk|² is about 1, and L_jj² about d − j, in units of L_00² or of the trace of a channel's input.
        unit = size if posterior.inputs == 1 else size**2 / posterior.inputs
        shares = xp.arange(size, 0, -1)
        widths = xp.where(xp.eye(size) > 0, 0.5 / xp.sqrt(shares), (2 * unit) ** -0.5)
        centre, widths = (xp.tile(part.ravel(), count) for part in (xp.diag(0.5 * xp.log(shares / unit)), widths))
        entries = centre + widths * entries
        spread = xp.concatenate([widths, spread])
        step = [0.2, 0.2]
    position = xp.concatenate([entries, anchor + 0.1 * noise[:, cut:]], 1).astype(real_type)
    root = xp.diag(spread) if len(spread) <= policy.DENSE_STEP_SIZES_UP_TO else spread
    chains = Chain(position, xp.tile(xp.asarray(step, real_type), (len(noise), 1)), seeds)
    return chains, Tuning(root.astype(real_type), xp.asarray(4, "int32"), xp.ones((), real_type))


def continued(chains: Chain, block: Block, seeds: Any) -> Chain:
    return Chain(block["position"][:, -1], chains.step, seeds)


def retuned(sampler: str, block: Block, tuning: Tuning, seeds: Any, most_moves: Any) -> tuple[Chain, Tuning, Any]:
    """The chains and their tuning after a block of warm-up, and the moves that would cross the whole posterior."""
    xp = block["height"].__array_namespace__()
    real_type = block["height"].dtype
    heights = block["height"][:, -1]
    size = block["position"].shape[-1]
    # A chain that was left far behind starts again from a typical one.
    typical = xp.argsort(xp.nan_to_num(heights, nan=-xp.inf))[len(heights) // 2]
    kept = xp.where(heights > heights[typical] - 15 - 6 * size**0.5, xp.arange(len(heights)), typical)
    late = {name: block[name][kept, BLOCK // 4 :] for name in ("position", "gradient", "step") if name in block}
    step = xp.exp(xp.median(xp.log(late["step"][:, BLOCK // 4 :]).mean(1), axis=0))
    positions = late["position"].reshape(-1, size)
    positions = positions - positions.mean(0)
    if sampler == "gradient":
        # The gradient's covariance is the mean curvature, also where the chains have not yet crossed the posterior.
        gradients = late["gradient"].reshape(-1, size)
        if tuning.root.ndim == 1:
            root = 1 / xp.sqrt((gradients**2).mean(0))
            whitened = positions / root
        else:
            lower = _covariance_root(gradients)
            root = xp.linalg.inv(lower).T
            whitened = positions @ lower
        wanted = 1.3 * xp.sqrt((whitened**2).mean(0).max()) / step[0]
    else:
        dense_part = positions[:, size - len(tuning.root) :]
        root = dense_part.std(0) if tuning.root.ndim == 1 else _covariance_root(dense_part)
        wanted = xp.maximum(1 / step[0], 4)
    wanted = xp.ceil(xp.clip(xp.nan_to_num(wanted), 2, 2**20)).astype("int32")
    chains = Chain(late["position"][:, -1], xp.tile(step, (len(heights), 1)), seeds)
    return chains, Tuning(root.astype(real_type), xp.minimum(wanted, most_moves), tuning.adapting), wanted


def _covariance_root(rows: Any) -> Any:
    """The Cholesky factor of the second moments, with their diagonal raised by about their noise."""
    xp = rows.__array_namespace__()
    moments = rows.T @ rows / len(rows)
    return xp.linalg.cholesky(moments + xp.diag(xp.diag(moments) * (0.5 * rows.shape[1] / len(rows)) + 1e-30))
