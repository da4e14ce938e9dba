"""Roughly the inverse curvature of the likelihood in a factor T of the states, ρ = T T†.

In the eigenbases of ρ and of the gradient G, the curvature in the entry T[i, j] is 2 |G[i]| from the factoring, plus
the likelihood's own. That one differs by decades from entry to entry, most of all between spin blocks. It is the
variance of the gradient under the noise of the counts, so a few gradients of random noise estimate all entries at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, eigensystem, identity_like, inner
from jaxtomo.core.model import Evaluation, Point
from jaxtomo.core.problem import Problem

_PROBES = 4


def total(left: Array, right: Array) -> Array:
    """The inner product for each state, shaped to broadcast against states."""
    return inner(left, right).reshape(len(left), -1).sum(1).reshape(-1, *[1] * (left.ndim - 1))


def factor_scaling(
    problem: Problem, point: Point, evaluation: Evaluation, gradient: Array, factor: Array, key: Array
) -> Callable[[Array], Array]:
    """``gradient`` is that of the Lagrangian in the states, and ``factor`` may have any norm."""
    model = problem.model
    counts = problem.counts
    norm = total(factor, factor)
    identity = model.space.restricted(jnp.broadcast_to(identity_like(gradient), gradient.shape))

    def centred(matrices: Array) -> Array:
        return matrices - total(matrices, point.states) * identity

    _, right = eigensystem(dagger(factor) @ factor / norm)
    columns = factor @ right * lax.rsqrt(norm)
    _, pull_back = jax.vjp(lambda populations: model.readout.apply(point.readout, populations), evaluation.populations)

    def push(signs: Array) -> Array:
        (on_populations,) = pull_back(signs * jnp.sqrt(counts) / evaluation.probabilities)
        return centred(model.measurement.adjoint(on_populations)) @ columns

    pushes = lax.map(push, jax.random.rademacher(key, (_PROBES, *counts.shape), counts.dtype))
    typical = jax.vmap(total)(pushes, pushes).mean(0) / total(identity, identity)
    gradient = centred(gradient)
    _, left = eigensystem(typical * point.states - gradient)
    rises = (left.conj() * (gradient @ left)).real.sum(-2)
    # Far from the maximum, a direction that looks flat is not to be trusted further than the gap.
    floor = problem.tolerance[0] + 0.3 * jnp.maximum(rises.reshape(len(rises), -1).max(1), 0).reshape(norm.shape)
    variances = (jnp.abs(dagger(left) @ pushes) ** 2).mean(0)
    scale = norm / (2 * jnp.abs(rises)[..., None] + 1.5 * variances + floor)
    return lambda force: model.space.restricted(left @ (scale * (dagger(left) @ force @ right)) @ dagger(right))
