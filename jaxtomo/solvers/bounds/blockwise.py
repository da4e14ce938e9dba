"""Bounds on an observable over all spin-block states with the same outcome probabilities as a given one, in NumPy.

It follows the central path of  minimise t · Tr(O ρ) − ln det ρ,  one block at a time. After each step the variables
are changed so that the present state is the identity, which copes with a feasible set that has almost no interior.
"""

import numpy as np

from jaxtomo.algebra.vectors import as_operators, as_vectors
from jaxtomo.models.spaces.blocks import Blocks

ACCURACY = 1e-5
_MIXING = 1e-12  # added to the eigenvalues of the state, to give it full rank
_MAX_STEPS = 300


class _Frame:
    """The constraints and the objective, in variables X with ρ = L X L†."""

    def __init__(self, constraints: Blocks, objective: Blocks, step: Blocks) -> None:
        self.sizes = [len(block) for block in step]
        rows = _transformed_vectors(constraints, step)
        # Orthonormalise twice, as R⁻ᵀ · rows. That keeps tiny entries accurate, which the Q of the QR would not.
        self.rows = np.linalg.inv(np.linalg.qr(rows.T, mode="r")).T @ rows
        self.rows = np.linalg.inv(np.linalg.cholesky(self.rows @ self.rows.T)) @ self.rows
        self.objective = _transformed_vectors(objective, step)
        self.identity = np.concatenate([np.eye(size).ravel() for size in self.sizes])

    def blocks(self, vectors: np.ndarray) -> Blocks:
        parts = np.split(vectors, np.cumsum(np.square(self.sizes))[:-1], -1)
        return [as_operators(part, size) for part, size in zip(parts, self.sizes, strict=True)]

    def free(self, vector: np.ndarray) -> np.ndarray:
        """The part of ``vector`` that is orthogonal to the constraints."""
        return vector - self.rows @ vector @ self.rows

    def stepped(self, weight: float) -> tuple["_Frame", float, float]:
        """One Newton step at t = ``weight``. Returns the new frame, the Newton decrement and the objective's change."""
        self.objective = self.free(self.objective)
        direction = self.free(self.identity - weight * self.objective)
        moves = self.blocks(direction)
        values = np.concatenate([np.linalg.eigvalsh(move) for move in moves])
        slope = self.objective @ direction
        # Line search on a grid that stops short of the boundary of the positive matrices.
        lengths = np.linspace(0, 1, 200)[1:] * 0.95 / max(-values.min(), 0.2)
        log_determinants = np.log1p(np.outer(lengths, values)).sum(1)
        gains = log_determinants - weight * slope * lengths
        length = lengths[gains.argmax()]
        step = [np.linalg.cholesky(np.eye(len(move)) + length * move) for move in moves]
        following = _Frame(self.blocks(self.rows), self.blocks(self.objective), step)
        return following, float(np.linalg.norm(direction)), float(length * slope)


def _transformed_vectors(operators: Blocks, factors: Blocks) -> np.ndarray:
    """L† A L in each block, as real vectors that are joined along the last axis."""
    vectors = []
    for block, factor in zip(operators, factors, strict=True):
        times_factor = (block.reshape(-1, len(factor)) @ factor).reshape(block.shape)
        vectors.append(as_vectors(factor.conj().T @ times_factor))
    return np.concatenate(vectors, -1)


def _descend(frame: _Frame, sign: int) -> float:
    """The change of the objective from here to its minimum (``sign`` = 1) or maximum (−1), or NaN on failure.

    The result is a dual bound: it lies beyond the true extreme, by at most ACCURACY.
    """
    size = sum(frame.sizes)
    change = 0.0
    weight = 1 / max(float(np.linalg.norm(frame.free(frame.objective))), ACCURACY / size / 4)
    for _ in range(_MAX_STEPS):
        direction = frame.free(frame.identity - sign * weight * frame.objective)
        highest = max(np.linalg.eigvalsh(block)[-1] for block in frame.blocks(direction))
        if highest < 1:  # (1 − direction) / weight is then a feasible dual point.
            gap = (size - frame.identity @ direction) / weight
            if gap < ACCURACY:
                return change - sign * gap
            weight *= 8
        frame, _, moved = frame.stepped(sign * weight)
        change += moved
    return np.nan


def bounds(basis: Blocks, state: Blocks, operator: Blocks) -> np.ndarray:
    """The lowest and highest Tr(O ρ), for an operator of norm at most one, and NaN where there is no certificate."""
    roots = []
    for block in state:
        values, vectors = np.linalg.eigh(block)
        roots.append(vectors * np.sqrt(np.maximum(values, 0) + _MIXING))
    traces = [np.vdot(observable, block).real for observable, block in zip(operator, state, strict=True)]
    value = float(np.sum(traces))
    try:
        frame = _Frame(basis, operator, roots)
        for _ in range(_MAX_STEPS):
            frame, decrement, moved = frame.stepped(0.0)
            value += moved
            if decrement < 0.8:  # Near enough to the analytic centre, where the central path starts.
                return value + np.array([_descend(frame, 1), _descend(frame, -1)])
    except np.linalg.LinAlgError:
        pass
    return np.full(2, np.nan)
