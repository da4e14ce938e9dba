"""Maximum likelihood over density matrices and measurements together, from a good start.

A state is F F†, normalised. A measurement is a stack of matrices T_k with E_k = T_k† T_k, normalised to sum to the
identity. If T_k has as many rows as E_k has rank, and the ranks sum to d, the effects are orthogonal projectors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, dagger, to_real, trace

_MOST_STEPS = 5000
# The fit stops when ``_WINDOW`` steps together gain less log-likelihood than ``_LEAST_GAIN``.
_WINDOW = 25
_LEAST_GAIN = 0.01


class Refined(NamedTuple):
    states: np.ndarray
    effects: np.ndarray  # (measurements, outcomes, d, d)
    probabilities: np.ndarray
    deviance: float
    converged: bool  # to a local maximum, by the gain of the last steps: the problem is not convex


class _Scales(NamedTuple):
    """What the optimiser's variables are multiplied by. A zero removes a row of T_k."""

    states: Array  # in the shape of the factors F
    effects: Array  # in the shape of the T_k


@jax.jit
def _model(flat: Array, scales: _Scales) -> tuple[Array, Array, Array]:
    """The states, effects and probabilities. ``flat`` holds all real parts, and then all imaginary parts."""
    numbers = jax.lax.complex(*flat.reshape(2, -1))
    factors = numbers[: scales.states.size].reshape(scales.states.shape) * scales.states
    roots = numbers[scales.states.size :].reshape(scales.effects.shape) * scales.effects
    states = factors @ dagger(factors)
    effects = dagger(roots) @ roots
    _, inverse = cholesky(effects.sum(1))
    inverse = inverse[:, None]
    states = states / trace(states)[:, None, None]
    effects = inverse @ effects @ dagger(inverse)
    return states, effects, jnp.einsum("wi,vki->wvk", to_real(states), to_real(effects))


@jax.jit
@jax.value_and_grad
def _half_deviance(flat: Array, scales: _Scales, counts: Array) -> Array:
    """The multinomial log-likelihood of the frequencies less that of the model, summed from non-negative terms."""
    _, _, probabilities = _model(flat, scales)
    floor = jnp.finfo(probabilities.dtype).tiny ** 0.5
    expected = counts.sum(-1, keepdims=True) * jnp.maximum(probabilities, floor)
    seen = counts > 0
    ratio = jnp.where(seen, expected / jnp.where(seen, counts, 1), 1)
    return jnp.where(seen, counts * (ratio - 1 - jnp.log(ratio)), expected).sum()


def _roots(matrices: np.ndarray, floor: float) -> np.ndarray:
    """F with F F† the positive part, largest eigenvalue first. Without ``floor``, a zero column would stay zero."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(np.maximum(values, floor))[..., None, :])[..., ::-1]


def refine(states: np.ndarray, effects: np.ndarray, ranks: np.ndarray, counts: np.ndarray, floor: float) -> Refined:
    """``ranks`` (measurements, outcomes) limits each effect's rank: d leaves it free, and 0 marks padding."""
    from scipy.optimize import OptimizeResult, minimize

    factors = _roots(states, floor)
    roots = np.swapaxes(_roots(effects, floor), -1, -2).conj()[:, :, : ranks.max()]
    # In these units the curvature is about 1 in every direction.
    state_unit = counts.sum((1, 2))[:, None, None] ** -0.5
    effect_unit = counts.sum((0, 2))[:, None, None, None] ** -0.5
    kept_rows = np.arange(ranks.max())[:, None] < ranks[..., None, None]
    scales = _Scales(
        states=jnp.asarray(np.broadcast_to(state_unit, factors.shape)),
        effects=jnp.asarray(np.broadcast_to(effect_unit * kept_rows, roots.shape)),
    )
    start = np.concatenate([(factors / state_unit).ravel(), (roots / effect_unit).ravel()])
    device_counts = jnp.asarray(counts)
    history: list[float] = []

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _half_deviance(flat, scales, device_counts)
        return float(value), np.asarray(gradient)

    def settled() -> bool:
        return history[-1] < _LEAST_GAIN or (len(history) > _WINDOW and history[-_WINDOW] - history[-1] < _LEAST_GAIN)

    def watch(intermediate_result: OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if settled():
            raise StopIteration

    flat = np.concatenate([start.real, start.imag])
    history.append(objective(flat)[0])
    options = {"maxiter": _MOST_STEPS, "ftol": 0, "gtol": 1e-6}
    found = minimize(objective, flat, jac=True, method="L-BFGS-B", callback=watch, options=options)
    converged = bool(np.isfinite(found.fun) and (settled() or np.linalg.norm(found.jac) < _LEAST_GAIN))
    states, effects, probabilities = map(np.asarray, _model(found.x, scales))
    return Refined(states, effects, probabilities, 2 * float(found.fun), converged)
