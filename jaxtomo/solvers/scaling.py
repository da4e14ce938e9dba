"""A preconditioner: the approximate inverse curvature of the likelihood in a factor T of the states, ρ = T T†.

In the eigenbases of ρ and of the gradient G, the curvature in the entry T[i, j] has two terms: 2 |G[i]| from the
factorisation, and the Fisher information. The second varies by orders of magnitude between entries, most of all
between spin blocks. It equals the variance of the gradient under shot noise, so the gradients for a few random
noise vectors estimate it for all entries at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, eigensystem, identity_like, inner
from jaxtomo.core.model import Evaluation, Point
from jaxtomo.core.problem import Problem

_NOISE_SAMPLES = 4
# Found by trial on spin blocks and on Pauli bases.
_FISHER_WEIGHT = 0.4
_GAP_WEIGHT = 2.0


class FactorScaling(NamedTuple):
    left: Array
    scale: Array  # for each entry in the two eigenbases
    right: Array

    def _in_eigenbases(self, gradient: Array) -> Array:
        return dagger(self.left) @ gradient.astype(self.left.dtype) @ self.right

    def apply(self, gradient: Array) -> Array:
        return (self.left @ (self.scale * self._in_eigenbases(gradient)) @ dagger(self.right)).astype(gradient.dtype)

    def squared_norm(self, gradient: Array) -> Array:
        """The inner product of a gradient with its scaled self."""
        turned = self._in_eigenbases(gradient)
        return inner(turned, self.scale * turned).sum()


def total(left: Array, right: Array) -> Array:
    """The inner product for each state, shaped to broadcast against states."""
    return inner(left, right).reshape(len(left), -1).sum(1).reshape(-1, *[1] * (left.ndim - 1))


def factor_scaling(
    problem: Problem, point: Point, evaluation: Evaluation, gradient: Array, factor: Array, key: Array
) -> FactorScaling:
    """The preconditioner for a gradient in T.

    ``gradient`` is that of the Lagrangian with respect to the states, and ``factor`` is T, with any norm.
    """
    model = problem.model
    counts = problem.counts
    norm = total(factor, factor)
    identity = model.space.restricted(jnp.broadcast_to(identity_like(gradient), gradient.shape))

    def centred(matrices: Array) -> Array:
        return matrices - total(matrices, point.states) * identity

    _, right = eigensystem(dagger(factor) @ factor / norm)
    columns = factor @ right * lax.rsqrt(norm)
    _, pull_back = jax.vjp(lambda populations: model.readout.apply(point.readout, populations), evaluation.populations)

    def noise_gradient(signs: Array) -> Array:
        """The change of the gradient when each count changes by ±√count."""
        (on_populations,) = pull_back(signs * jnp.sqrt(counts) / evaluation.probabilities)
        return centred(model.measurement.adjoint(on_populations)) @ columns

    signs = jax.random.rademacher(key, (_NOISE_SAMPLES, *counts.shape), counts.dtype)
    noise = lax.map(noise_gradient, signs)
    typical_variance = jax.vmap(total)(noise, noise).mean(0) / total(identity, identity)
    gradient = centred(gradient)
    # At the maximum ρ and G commute, and this combination has the eigenvectors of both.
    _, left = eigensystem(typical_variance * point.states - gradient)
    gradient_diagonal = (left.conj() * (gradient @ left)).real.sum(-2)
    # Far from the maximum a flat direction must not get a huge step, so the optimality gap sets a least curvature.
    tolerance = problem.tolerance[0]
    gap = jnp.maximum(gradient_diagonal.reshape(len(gradient_diagonal), -1).max(1), 0).reshape(norm.shape)
    floor = tolerance + _GAP_WEIGHT * gap
    variances = (jnp.abs(dagger(left) @ noise) ** 2).mean(0)
    curvature = 2 * jnp.abs(gradient_diagonal)[..., None] + _FISHER_WEIGHT * variances + floor
    scale = norm / curvature

    # It only has to be roughly right, and single precision takes half the time.
    return FactorScaling(left.astype(jnp.complex64), scale.astype(jnp.float32), right.astype(jnp.complex64))
