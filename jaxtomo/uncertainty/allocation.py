"""Pulse angles and shares of the shots that minimise the Cramér–Rao variance of some observables."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.core.model import Point
from jaxtomo.models.apparatus import AdjustableModel
from jaxtomo.uncertainty.information import column_scales, unit_scores

_STEPS = 500
# A direction that no run sees gets this much information, so losing sight of an observable costs dearly but smoothly.
_RIDGE = 1e-9
_PRUNING_LOSS = 1.003


@partial(jax.jit, static_argnames=("free", "states"))
def optimised_angles(
    model: AdjustableModel, point: Point, gradients: Array, movable: Array, free: tuple[str, ...], states: int
) -> Array:
    """Adam on the angles of the ``movable`` runs and on all shares together. ``gradients`` are the observables'."""
    import optax

    scales = column_scales(unit_scores(model, point, free).reshape(-1, gradients.shape[1]), states)

    def loss(parameters: tuple[Array, Array]) -> Array:
        turns, logits = parameters
        rows = unit_scores(model.adjusted(angles=model.angles + movable[:, None, None] * turns), point, free) * scales
        information = jnp.einsum("r,rci,rcj->ij", jax.nn.softmax(logits), rows, rows) + _RIDGE * jnp.eye(len(scales))
        return jnp.log(jnp.vdot(gradients * scales, jnp.linalg.solve(information, (gradients * scales).T).T))

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, _STEPS, 0.02))

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        parameters, state = carry
        updates, state = optimiser.update(jax.grad(loss)(parameters), state)
        turns, logits = optax.apply_updates(parameters, updates)
        # Ever longer pulses would calibrate a free pulse area ever better, but no lab trusts them.
        return ((jnp.clip(turns, -jnp.pi, jnp.pi), logits), state), None

    first = jnp.zeros_like(model.angles), jnp.zeros(len(movable), scales.dtype)
    ((turns, _), _), _ = lax.scan(step, (first, optimiser.init(first)), length=_STEPS)
    return model.angles + movable[:, None, None] * turns


class Shares:
    """The split of the shots over fixed runs, given the ``scores`` of one shot of each."""

    def __init__(self, scores: np.ndarray, gradients: np.ndarray, states: int, least: float) -> None:
        """A run that is used at all gets the share ``least`` or more."""
        scales = np.asarray(column_scales(jnp.asarray(scores.reshape(-1, scores.shape[-1])), states))
        self.rows = scores * scales
        self.gradients = gradients * scales
        self.least = least

    def _solved(self, shares: np.ndarray) -> np.ndarray:
        used = shares > 0
        rows = (self.rows[used] * np.sqrt(shares[used])[:, None, None]).reshape(-1, self.rows.shape[-1])
        return np.linalg.solve(rows.T @ rows + _RIDGE * np.eye(rows.shape[1]), self.gradients.T)

    def variance(self, shares: np.ndarray) -> float:
        """For one shot in all, summed over the observables."""
        return float(np.vdot(self.gradients.T, self._solved(shares)))

    def balanced(self, shares: np.ndarray, steps: int = 200, floor: bool = True) -> np.ndarray:
        """The multiplicative algorithm: at its fixed point every run that is used gains as much from a further shot."""
        used = shares > 0
        for _ in range(steps):
            gains = shares * np.linalg.norm(self.rows @ self._solved(shares), axis=(1, 2))
            shares = used * np.maximum(gains / gains.sum(), self.least if floor else 1e-6)
            shares /= shares.sum()
        return shares

    def pruned(self, admissible: Callable[[np.ndarray], bool]) -> np.ndarray:
        """The best shares, after dropping each run that adds next to nothing, for as long as they are admissible."""
        shares = self.balanced(np.full(len(self.rows), 1 / len(self.rows)), floor=False)
        best = self.variance(shares)
        for run in np.argsort(shares, kind="stable")[:-1]:
            fewer = np.where(np.arange(len(shares)) == run, 0, shares)
            if admissible(fewer):
                fewer = self.balanced(fewer / fewer.sum(), 1 if shares[run] < 1e-4 else 15, floor=False)
                if (variance := self.variance(fewer)) < _PRUNING_LOSS * best:
                    shares = fewer
                    best = min(best, variance)
        return self.balanced(shares)
