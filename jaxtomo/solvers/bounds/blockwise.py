"""Bounds on an observable over all spin blocks that the measurements cannot tell from given ones, in NumPy.

It follows the central path of  minimise t · Tr(O ρ) − ln det ρ,  one block at a time. After each step the variables
are changed so that the present state is the identity, which copes with a feasible set that has almost no interior.
"""

import numpy as np

from jaxtomo.algebra.vectors import as_operators, as_vectors
from jaxtomo.models.spaces.blocks import Blocks

ACCURACY = 1e-5
_MIXING = 1e-12
_MAX_STEPS = 300


class _Frame:
    """The constraints and the objective, in variables X with ρ = L X L†."""

    def __init__(self, constraints: Blocks, objective: Blocks, step: Blocks) -> None:
        self.sizes = [len(block) for block in step]
        rows = np.concatenate([as_vectors(_turned(block, by)) for block, by in zip(constraints, step, strict=True)], 1)
        # Combining rows keeps their tiny entries accurate, which QR's own Q would not.
        self.rows = np.linalg.inv(np.linalg.qr(rows.T, mode="r")).T @ rows
        self.rows = np.linalg.inv(np.linalg.cholesky(self.rows @ self.rows.T)) @ self.rows
        self.objective = np.concatenate(
            [as_vectors(_turned(block, by)) for block, by in zip(objective, step, strict=True)]
        )
        self.identity = np.concatenate([np.eye(size).ravel() for size in self.sizes])

    def blocks(self, vectors: np.ndarray) -> Blocks:
        parts = np.split(vectors, np.cumsum(np.square(self.sizes))[:-1], -1)
        return [as_operators(part, size) for part, size in zip(parts, self.sizes, strict=True)]

    def free(self, vector: np.ndarray) -> np.ndarray:
        return vector - self.rows @ vector @ self.rows

    def stepped(self, weight: float) -> tuple["_Frame", float, float]:
        """After a Newton step with an exact line search; with the step's decrement and the objective's change."""
        self.objective = self.free(self.objective)
        direction = self.free(self.identity - weight * self.objective)
        moves = self.blocks(direction)
        values = np.concatenate([np.linalg.eigvalsh(move) for move in moves])
        slope = self.objective @ direction
        lengths = np.linspace(0, 1, 200)[1:] * 0.95 / max(-values.min(), 0.2)
        length = lengths[(np.log1p(np.outer(lengths, values)).sum(1) - weight * slope * lengths).argmax()]
        step = [np.linalg.cholesky(np.eye(len(move)) + length * move) for move in moves]
        following = _Frame(self.blocks(self.rows), self.blocks(self.objective), step)
        return following, float(np.linalg.norm(direction)), float(length * slope)


def _turned(operators: np.ndarray, by: np.ndarray) -> np.ndarray:
    return by.conj().T @ (operators.reshape(-1, len(by)) @ by).reshape(operators.shape)


def _descend(frame: _Frame, sign: int) -> float:
    """The furthest change of the objective against ``sign``, erring outwards by at most ACCURACY, or NaN."""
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
    roots = [vectors * np.sqrt(np.maximum(values, 0) + _MIXING) for values, vectors in map(np.linalg.eigh, state)]
    value = float(np.sum([np.vdot(part, block).real for part, block in zip(operator, state, strict=True)]))
    try:
        frame = _Frame(basis, operator, roots)
        for _ in range(_MAX_STEPS):
            frame, decrement, moved = frame.stepped(0.0)
            value += moved
            if decrement < 0.8:
                return value + np.array([_descend(frame, 1), _descend(frame, -1)])
    except np.linalg.LinAlgError:
        pass
    return np.full(2, np.nan)
