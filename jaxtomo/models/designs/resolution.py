"""What a design's shots resolve, as opposed to what its matrices span to rounding.

An angle typed as 1.5708 lifts a direction that π/2 does not measure to a few millionths. No number of shots that a
lab takes sees that, yet a numerical rank counts it, and a fit then sets the state along it by noise alone.
"""

import math

import numpy as np

from jaxtomo.algebra.vectors import RANK_TOLERANCE, as_vectors, extend_basis

# Along a unit operator states differ by at most √2. With less Fisher information, 95 % error bars span all of that.
_LEAST_INFORMATION = 4.0
# Sensitivities that fall off smoothly, as towards high photon numbers, are all kept: there positivity does much.
_GAP = 100.0
_SHARE_OF_SHOT_NOISE = 0.2
_COARSEST = 0.01


def is_resolved(information: np.ndarray) -> np.ndarray:
    """Which directions count, from their Fisher informations in falling order along the last axis."""
    faint = information[..., 1:] < np.minimum(_LEAST_INFORMATION, information[..., :-1] / _GAP)
    return np.concatenate([np.ones_like(information[..., :1], bool), np.cumsum(faint, -1) == 0], -1)


def resolved_rank(singular_values: np.ndarray, shots: float) -> int:
    """For a design whose best direction has about as much information as it has shots."""
    relative = singular_values / singular_values[0]
    relative = relative[relative > RANK_TOLERANCE]
    return int(is_resolved(shots * relative**2).sum())


def negligible_share(shots: float) -> float:
    """The share of its range by which an observable may depend on unmeasured directions, and still have a value."""
    return float(np.clip(_SHARE_OF_SHOT_NOISE / math.sqrt(max(shots, 1)), 10 * RANK_TOLERANCE, _COARSEST))


def told_apart(transition: np.ndarray) -> np.ndarray:
    """The combinations of outcomes that a readout tells apart, as orthonormal columns."""
    directions, values, _ = np.linalg.svd(transition, full_matrices=False)
    return directions[:, values > 100 * RANK_TOLERANCE]


def resolved_and_faint(
    fixed: np.ndarray, effects: np.ndarray, shots: np.ndarray, transition: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of what the effects measure, split by the Fisher information at the fully mixed state.

    Args:
        fixed: orthonormal operators (n, d, d) whose values need no shots, such as the identity. They come first.
        effects: (runs, outcomes, d, d).
        shots: (runs,).
        transition: a readout that may merge some of the outcomes.
    """
    size = effects.shape[-1]
    chances = np.einsum("rkaa->rk", effects).real / size
    if transition is not None:
        combinations = told_apart(transition)
        effects = np.einsum("rkab,kl->rlab", effects, combinations @ combinations.T)
    basis = extend_basis(fixed, effects.reshape(-1, size, size))
    added = basis[len(fixed) :]
    weights = np.sqrt(shots[:, None] / np.where(chances > 1e-14, chances, np.inf))
    scores = weights.reshape(-1, 1) * (as_vectors(effects).reshape(-1, size**2) @ as_vectors(added).T)
    information, directions = np.linalg.eigh(scores.T @ scores)
    along_identity = size * shots @ chances.sum(1)
    kept = is_resolved(np.append(along_identity, information[::-1]))[1:]
    if kept.all():
        return basis, basis[:0]
    turned = np.tensordot(directions.T[::-1], added, 1)
    return np.concatenate([fixed, turned[kept]]), turned[~kept]


def tells_all_apart(transition: np.ndarray) -> bool:
    values = np.linalg.svd(transition, compute_uv=False)
    return bool(len(values) == len(transition) and values[-1] > 1e-4)
