"""The noise of a scenario's true state, on spin blocks. Noise that is the same on each ion keeps the symmetry."""

import math

import numpy as np

from jaxtomo.algebra.spin import multiplicities
from jaxtomo.description.truth import TrueState
from jaxtomo.models.spaces.blocks import Blocks
from jaxtomo.models.spaces.symmetric import absorbed, singled_out, state_blocks

_FOR_EVER = 70.0  # a time after which even a coherence, which decays at half the rate, is gone

# One step of each process on one ion, as [a, b, c, d] from ρ[c, d] to ρ[a, b].
_REPLACE = 0.5 * np.einsum("ab,cd->abcd", np.eye(2), np.eye(2))
_MEASURE = np.diag([1.0, 0, 0, 1]).reshape(2, 2, 2, 2)
_DECAY = np.array([[1, 0, 0, 1], [0, 0.5, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, 0]]).reshape(2, 2, 2, 2)


def _on_every_ion(blocks: Blocks, step: np.ndarray, probability: float) -> Blocks:
    """exp(t (step − 1)) on each ion, with 1 − exp(−t) = ``probability``.

    That is a Poisson number of steps, each on an ion drawn at random. All weights are positive, so nothing cancels.
    """
    if not probability:
        return blocks
    mean = (len(blocks[0]) - 1) * (-math.log1p(-probability) if probability < 1 else _FOR_EVER)
    total = [math.exp(-mean) * block for block in blocks]
    for steps in range(1, math.ceil(mean + 9 * math.sqrt(mean) + 12)):
        parts = (part.reshape(len(part) // 2, 2, -1, 2) for part in singled_out(blocks))
        blocks = absorbed([np.einsum("abcd,icjd->iajb", step, part).reshape(2 * len(part), -1) for part in parts])
        weight = math.exp(steps * math.log(mean) - mean - math.lgamma(steps + 1))
        total = [summed + weight * block for summed, block in zip(total, blocks, strict=True)]
    return total


def noisy_blocks(true: TrueState) -> Blocks:
    """The blocks of ``true.density()``, for ions with no leaked level."""
    ions = true.state.space.sites
    blocks = _on_every_ion(state_blocks(true.state), _REPLACE, true.depolarising)
    blocks = _on_every_ion(blocks, _MEASURE, 2 * min(true.dephasing, 1 - true.dephasing))
    blocks = _on_every_ion(blocks, _DECAY, true.damping)
    noisy = []
    for block, copies in zip(blocks, multiplicities(ions), strict=True):
        distance = np.subtract.outer(*[np.arange(len(block))] * 2)
        # Dephasing beyond one half is Z on every ion, and the rest of the way back.
        block = block * np.exp(-0.5 * (true.collective_dephasing * distance) ** 2)
        block = block * (-1.0) ** distance if true.dephasing > 0.5 else block
        noisy.append((1 - true.white_noise) * block + true.white_noise * copies / 2**ions * np.eye(len(block)))
    return noisy
