"""The linear system of a Newton step, in the n coordinates of the states' span, with the readout eliminated.

With few states it is one matrix. With many, it is a block for each state, less a term of the readout's rank. Solving
it in that form takes a time that is linear in the number of states.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtomo import policy
from jaxtomo.algebra.hermitian import cholesky, identity_like
from jaxtomo.core.model import Evaluation, Model
from jaxtomo.core.readout import Response
from jaxtomo.solvers.cone import held, orthonormalise


class Root(NamedTuple):
    """S with Sᵀ S = H⁻¹, as its action on a vector. It gives NaN unless the Hessian H is positive."""

    apply: Callable[[Array], Array]
    transposed: Callable[[Array], Array]

    def widened(self, shape: tuple[int, ...], rank: int) -> "Root":
        """For vectors of ``shape`` (states, coordinates), with the identity on the coordinates beyond ``rank``."""

        def on_the_first(action: Callable[[Array], Array], vector: Array) -> Array:
            first, rest = jnp.split(vector.reshape(shape), [rank], 1)
            return jnp.concatenate([action(first.ravel()).reshape(first.shape), rest], 1).ravel()

        return self if rank == shape[1] else Root(*(partial(on_the_first, action) for action in self))


def _costs(model: Model, readout_size: int) -> tuple[float, float]:
    """The multiplications of the system as one matrix, and by states."""
    assert model.span is not None
    probes, outcomes, states, rank = model.span.loadings.shape
    bins = model.shape[1]
    joint = (probes + outcomes) * bins * (states * rank) ** 2
    by_states = probes * rank * (rank + outcomes) * (bins + states) + 4 * states * rank * readout_size**2
    return joint, by_states + 2 * readout_size**3 if states >= policy.ELIMINATE_STATES_FROM else math.inf


def step_cost(model: Model) -> float:
    """The multiplications in one Newton step."""
    assert model.span is not None
    _, outcomes, states, rank = model.span.loadings.shape
    size = model.space.dimension
    most_parameters = 0 if model.readout.is_fixed else outcomes * model.shape[1]
    return float(states * rank * (8 * size**3 + 4 * rank * size**2) + min(_costs(model, most_parameters)))


class Joint:
    """The likelihood's gradient and curvature in the span's coordinates, and their coupling to Q.

    ``weights`` is −∂²L/∂p². Unless ``exact``, the coupling is the Gauss-Newton one.
    """

    def __init__(self, model: Any, evaluation: Evaluation, transition: Array, weights: Array, exact: Array) -> None:
        self.rows = model.measurement.rows
        loadings = model.span.loadings.reshape(*model.span.loadings.shape[:2], -1)
        weights = self.rows.T @ weights
        weighted = jnp.einsum("pki,kc->ipc", loadings, transition) * weights
        slope = self.rows.T @ evaluation.slope
        self.loadings = loadings
        self.transition = transition
        self.gradient = jnp.einsum("pki,pk->i", loadings, slope @ transition.T)
        # Summing over the bins first leaves a small matrix for each run.
        by_outcomes = jnp.einsum("pkc,lc->pkl", weights[:, None] * transition, transition)
        self.curvature = jnp.einsum("pki,pkj->ij", loadings, by_outcomes @ loadings)
        self.coupling = jnp.einsum("ipc,pk->ikc", weighted, self.rows.T @ evaluation.populations)
        self.coupling -= jnp.einsum("pki,pc->ikc", loadings, jnp.where(exact, slope, 0))

    def probabilities(self, shift: Array) -> Array:
        """Their change for a change of the coordinates."""
        return self.rows @ (self.loadings @ shift) @ self.transition

    def factorised(self, scale: Array, coupling: Array, response: Array, respond: Response) -> Root:
        """Along the frame that ``scale`` (states, rank, rank) gives, with the barrier's curvature added."""
        shape = scale.shape[:2]
        curvature = held(self.curvature - held(coupling.reshape(response.shape)) @ held(response).T)
        curvature = jnp.einsum("sitj,tjl->sitl", curvature.reshape(*shape, *shape), scale)
        curvature = jnp.einsum("sik,sitl->sktl", scale, curvature).reshape(self.curvature.shape)
        _, root = cholesky(curvature + identity_like(curvature))
        return Root(lambda vector: root @ vector, lambda vector: vector @ root)


class ByStates:
    """The same, using that each run measures one state."""

    def __init__(self, model: Any, evaluation: Evaluation, transition: Array, weights: Array, exact: Array) -> None:
        self.rows = model.measurement.rows
        self.owners = model.measurement.owners
        loadings = model.span.loadings.sum(2).mT  # (probes, rank, outcomes)
        self.jacobian = loadings @ transition
        weighted = self.jacobian * (self.rows.T @ weights)[:, None]
        slope = self.rows.T @ evaluation.slope
        populations = self.rows.T @ evaluation.populations
        coupling = weighted[:, :, None] * populations[:, None, :, None]
        coupling -= loadings[..., None] * jnp.where(exact, slope, 0)[:, None, None]
        self.gradient = self._summed((self.jacobian * slope[:, None]).sum(-1)).ravel()
        self.curvature = self._summed(weighted @ self.jacobian.mT)
        self.coupling = self._summed(coupling).reshape(-1, *transition.shape)

    def _summed(self, by_probe: Array) -> Array:
        """Over each state's runs."""
        return jax.ops.segment_sum(by_probe, self.owners.argmax(1), self.owners.shape[1])

    def probabilities(self, shift: Array) -> Array:
        by_probe = self.owners @ shift.reshape(self.owners.shape[1], -1)
        return self.rows @ jnp.einsum("pic,pi->pc", self.jacobian, by_probe)

    def factorised(self, scale: Array, coupling: Array, response: Array, respond: Response) -> Root:
        """Once each block is whitened, the system is the identity less Oᵀ M O, for a few orthonormal rows O."""
        shape = scale.shape[:2]
        blocks = scale.mT @ self.curvature @ scale
        _, roots = cholesky(blocks + identity_like(blocks))
        size = response.shape[1]  # of the readout
        rows = jnp.zeros((0, len(response)), response.dtype)
        correction = jnp.zeros((0, 0), response.dtype)
        if size:
            whitened = (roots @ scale.mT @ coupling.reshape(*shape, size)).reshape(-1, size).T
            rows, forces = orthonormalise(whitened)
            forces = forces.T * (whitened != 0).any(1)
            reduced = forces @ respond(forces.reshape(size, *coupling.shape[1:])).reshape(size, size).T
            correction = cholesky(identity_like(reduced) - reduced)[1] - identity_like(reduced)

        def apply(vector: Array) -> Array:
            vector = jnp.einsum("sij,sj->si", roots, vector.reshape(shape)).ravel()
            return vector + (correction @ (rows @ vector)) @ rows

        def transposed(vector: Array) -> Array:
            vector += ((rows @ vector) @ correction) @ rows
            return jnp.einsum("sij,si->sj", roots, vector.reshape(shape)).ravel()

        return Root(apply, transposed)


def quadratic_model(
    model: Model, evaluation: Evaluation, transition: Array, weights: Array, exact: Array, readout_size: int
) -> Joint | ByStates:
    joint, by_states = _costs(model, readout_size)
    return (ByStates if by_states < joint else Joint)(model, evaluation, transition, weights, exact)
