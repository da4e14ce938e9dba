"""The maximum-likelihood POVM for counts on known states, by a barrier method in NumPy, for a batch of data sets.

L = Σ n[j, k] ln Tr(ρ_j Π_k) is concave. With R_k = ∂L/∂Π_k and Λ the Hermitian part of Σ R_k Π_k, no POVM has a
log-likelihood higher by more than d · max_k λmax(R_k − Λ).
"""

from typing import NamedTuple

import numpy as np

from jaxtomo.models.designs.bases import as_operators, as_vectors

MAX_ITERATIONS = 200


class PovmFit(NamedTuple):
    effects: np.ndarray  # (n, outcomes, d, d)
    probabilities: np.ndarray  # (n, states, outcomes)
    gap: np.ndarray
    iterations: np.ndarray


def _dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _probabilities(states: np.ndarray, effects: np.ndarray) -> np.ndarray:
    return np.maximum(as_vectors(states) @ as_vectors(effects).swapaxes(-1, -2), 1e-100)


def gap(states: np.ndarray, counts: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The certificate of each of the POVMs (n, outcomes, d, d)."""
    slopes = np.tensordot(counts / _probabilities(states, effects), states, (1, 0))
    level = (slopes @ effects).sum(1, keepdims=True)
    return states.shape[-1] * np.linalg.eigvalsh(slopes - (level + _dagger(level)) / 2)[..., -1].max(1).clip(0)


def _step(states: np.ndarray, counts: np.ndarray, roots: np.ndarray, barrier: np.ndarray) -> tuple[np.ndarray, ...]:
    """A Newton step Π → T (1 + X) T†, with Π = T T†. Returns the new T and the decrement in units of the barrier."""
    size = states.shape[-1]
    effects = roots @ _dagger(roots)
    identity = np.eye(size)
    weight = barrier[:, None, None, None]
    frame = as_vectors(roots[:, :, None] @ as_operators(np.eye(size**2), size) @ _dagger(roots)[:, :, None])
    probabilities = _probabilities(states, effects).swapaxes(1, 2)[:, :, None]
    loadings = frame @ as_vectors(states).T / probabilities
    seen = counts.swapaxes(1, 2)[:, :, None]
    curvature = (loadings * seen) @ _dagger(loadings) + weight * np.eye(size**2)
    # Taking off each run's total changes no feasible direction, and keeps the force small.
    excess = seen - probabilities * counts.sum(-1)[:, None, None]
    force = (loadings * excess).sum(-1, keepdims=True) + weight * identity.reshape(-1, 1)
    solved = np.linalg.solve(curvature, np.concatenate([force, frame], -1))
    coupled = (_dagger(frame) @ solved).sum(1)
    missing = as_vectors(identity - effects.sum(1))[..., None]
    multiplier = np.linalg.solve(coupled[..., 1:], coupled[..., :1] - missing)
    change = solved[..., :1] - solved[..., 1:] @ multiplier[:, None]
    decrement = (change * (curvature @ change)).sum((1, 2, 3)) / barrier
    values, vectors = np.linalg.eigh(as_operators(change[..., 0], size))
    length = 0.9 / np.maximum(-values.min((1, 2)), 0.9)
    return roots @ (vectors * np.sqrt(1 + length[:, None, None] * values)[:, :, None]), decrement


def _advance(states: np.ndarray, counts: np.ndarray, roots: np.ndarray, barrier: np.ndarray) -> tuple[np.ndarray, ...]:
    """As ``_step``, and the new gaps. A data set whose system is singular keeps its T, and has the decrement NaN."""
    try:
        moved, decrement = _step(states, counts, roots, barrier)
        return moved, decrement, gap(states, counts, moved @ _dagger(moved))
    except np.linalg.LinAlgError:  # NumPy does not say which one is singular, so halve the batch until it is alone.
        if len(counts) == 1:
            return roots, np.full(1, np.nan), gap(states, counts, roots @ _dagger(roots))
    middle = len(counts) // 2
    halves = [_advance(states, counts[half], roots[half], barrier[half]) for half in np.s_[:middle, middle:]]
    return tuple(np.concatenate(parts) for parts in zip(*halves, strict=True))


def fit_povm(states: np.ndarray, counts: np.ndarray, tolerance: float) -> PovmFit:
    """For ``states`` (runs, d, d) and ``counts`` (n, runs, outcomes). Read ``gap`` to see whether a fit is done."""
    batch, _, outcomes = counts.shape
    size = states.shape[-1]
    roots = np.tile(np.eye(size, dtype=complex) / np.sqrt(outcomes), (batch, outcomes, 1, 1))
    barrier = 0.03 * counts.sum((1, 2)) / (outcomes * size) + 1
    floor = 0.3 * tolerance / (outcomes * size)
    gaps = np.full(batch, np.inf)
    iterations = np.zeros(batch, int)
    stuck = np.zeros(batch, bool)  # Rounding has ended their progress, and their gaps say so.
    for _ in range(MAX_ITERATIONS):
        if not len(going := np.flatnonzero((gaps > tolerance) & ~stuck)):
            break
        roots[going], decrement, gaps[going] = _advance(states, counts[going], roots[going], barrier[going])
        stuck[going] = np.isnan(decrement)
        barrier[going] = np.maximum(barrier[going] * np.where(decrement < 1, 0.1, 1), floor)
        iterations[going] += 1
    effects = roots @ _dagger(roots)
    return PovmFit(effects, _probabilities(states, effects), gaps, iterations)
