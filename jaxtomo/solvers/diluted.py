"""Diluted RρR as Řeháček, Hradil, Knill and Lvovsky give it, for a fixed readout: no momentum and no barrier.

With ρ = T T†, a step is T → (1 + εR) T / (1 + ε) = T + t (R − 1) T, where t = ε / (1 + ε). Plain RρR has t = 1.
With an unknown total, R − 1 is R − G / Tr(G ρ), the gradient of the extended likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import cholesky, dagger, inner
from jaxtomo.core.model import Evaluation, Point
from jaxtomo.core.problem import Problem

RULES = ("adaptive", "fixed", "line-search", "random")
_TRIALS = 30
_STAGNANT = 0.1  # a step that gains less than this share of what its slope promised has overshot


class State(NamedTuple):
    point: Point
    evaluation: Evaluation
    multiplier: Array
    factor: Array  # T
    loss: Array  # L(frequencies) − L


def _state(problem: Problem, factor: Array, readout: Array) -> State:
    point = Point(factor @ dagger(factor), readout)
    evaluation = problem.model.evaluate(problem.counts, point)
    loss = problem.model.sampling.half_deviance(problem.counts, evaluation.probabilities).sum()
    return State(point, evaluation, jnp.zeros_like(loss), factor, loss)


def _climb(state: State) -> Array:
    """shots · (R − 1) T, which is half the gradient in T."""
    pushed = state.evaluation.gradient.states @ state.factor
    return pushed - inner(state.factor, pushed)[:, None, None] * state.factor


def init(problem: Problem, start: Point) -> State:
    return _state(problem, cholesky(start.states)[0], start.readout)


def step(problem: Problem, state: State, rule: str, epsilon: Array | float, key: Array) -> State:
    """One step. ``epsilon`` is that of the fixed rule, and the largest that the others try."""
    model = problem.model
    counts = problem.counts
    shots = model.shots_on_states(counts)
    direction = _climb(state) / shots[:, None, None]
    longest = jnp.asarray(1 / (1 + 1 / epsilon), counts.dtype)
    promise = 2 * inner(_climb(state), direction).sum()
    sizes = jnp.abs(state.evaluation.slope * state.evaluation.probabilities).sum() + state.loss + 1

    def trial(length: Array) -> tuple[State, Array, Array]:
        """The state at t = ``length``, with ∂L/∂t there and the gain."""
        factor = state.factor + length * direction
        scale = lax.rsqrt(inner(factor, factor))[:, None, None]
        moved = _state(problem, factor * scale, state.point.readout)
        slope = 2 * inner(_climb(moved), direction * scale).sum()
        gain = state.loss - moved.loss
        # Rounding hides a small gain long before it hides the slopes.
        hidden = jnp.abs(gain) < 100 * jnp.finfo(counts.dtype).eps * sizes
        return moved, slope, jnp.where(hidden, 0.5 * length * (promise + slope), gain)

    if rule == "fixed":
        return trial(longest)[0]

    def attempt(carry: tuple) -> tuple:
        _, _, low, high, tries = carry
        if rule == "random":
            length = longest * jax.random.uniform(jax.random.fold_in(key, tries), dtype=counts.dtype)
        else:
            length = jnp.where(tries == 0, longest, 0.5 * (low + high))
        moved, slope, gain = trial(length)
        rising = (slope > 0) & (gain >= 0) & (rule == "line-search")
        done = {
            "adaptive": gain >= _STAGNANT * length * promise,
            "random": gain >= 0,
            "line-search": (rising & (tries == 0)) | ((gain >= 0) & (jnp.abs(slope) <= 1e-4 * promise)),
        }[rule]
        return moved, done, jnp.where(rising, length, low), jnp.where(rising, high, length), tries + 1

    first = (state, jnp.asarray(False), jnp.zeros_like(longest), longest, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda carry: ~carry[1] & (carry[4] < _TRIALS), attempt, first)[0]
