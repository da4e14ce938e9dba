"""Newton's method for the effects of a detector, with a log-det barrier.

With Π = T T†, a step is Π → T (1 + X) T†. The curvature is a block for each outcome, and only Σ Π = 1 and a profile's
constraint tie the blocks together. So the cost is linear in the number of outcomes.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import cholesky, dagger, identity_like, inner, lowest_eigenvalue_bound
from jaxtomo.algebra.vectors import as_operators, as_vectors
from jaxtomo.core.model import Model, Point
from jaxtomo.core.problem import Problem, interior_start, largest_barrier
from jaxtomo.core.solver import Solver, SolverState
from jaxtomo.solvers.cone import orthonormalise


class _Memory(NamedTuple):
    factors: Array  # T
    barrier: Array


def _newton_step(problem: Problem, state: SolverState) -> tuple[Array, Array, Array]:
    """X, the multiplier of the constraint, and the Newton decrement in units of the barrier."""
    model: Any = problem.model
    factors, barrier = state.memory
    size = model.space.dimension
    identity = jnp.eye(size**2, dtype=barrier.dtype)
    # Row i of an effect's frame is its change for the i-th coordinate of X.
    frames = as_vectors(factors[:, None] @ as_operators(identity, size) @ dagger(factors)[:, None])
    jacobians = frames @ model.measurement.inputs.T
    weights = (problem.counts / state.evaluation.probabilities**2).T
    curvatures = (jacobians * weights[:, None]) @ jacobians.mT + barrier * identity
    forces = jnp.einsum("kir,rk->ki", jacobians, state.evaluation.slope) + barrier * identity_like(factors).real.ravel()

    normals = frames
    missing = as_vectors(identity_like(factors) / size - state.point.states.sum(0))
    if problem.constraint is not None:
        operator, value = problem.constraint
        normals = jnp.concatenate([frames, frames @ as_vectors(operator)[..., None]], -1)
        missing = jnp.append(missing, value - inner(operator, state.point.states).sum())
    _, roots = cholesky(curvatures)
    whitened_forces = jnp.einsum("kij,kj->ki", roots, forces).ravel()
    whitened_normals = (roots @ normals).reshape(len(whitened_forces), -1)
    # The normals are as ill conditioned as the effects, so one pass does not make them orthonormal.
    rows, first = orthonormalise(whitened_normals.T)
    rows, second = orthonormalise(rows)
    lower = first @ second
    across = rows @ whitened_forces - _solved_forward(lower, missing)
    whitened_step = whitened_forces - across @ rows
    step = jnp.einsum("kij,ki->kj", roots, whitened_step.reshape(forces.shape))
    multiplier = jnp.zeros_like(barrier) if problem.constraint is None else across[-1] / lower[-1, -1]
    return as_operators(step, size), multiplier, whitened_step @ whitened_step / barrier


def _solved_forward(lower: Array, vector: Array) -> Array:
    """L⁻¹ · vector for a lower-triangular L, in plain array arithmetic."""
    rows = lower / jnp.diagonal(lower)[:, None]
    target = vector / jnp.diagonal(lower)
    return lax.fori_loop(0, len(vector) - 1, lambda _, guess: guess + target - rows @ guess, target)


@dataclass(frozen=True, kw_only=True)
class PovmNewton(Solver):
    name: ClassVar[str] = "newton"
    families: ClassVar[tuple[str, ...]] = ("povm",)
    handles_constraints: ClassVar[bool] = True
    is_second_order: ClassVar[bool] = True
    polish: ClassVar[float] = 1e-3

    def cost(self, model: Model) -> float:
        size = model.space.dimension**2
        return float(model.space.count * size**2 * (6 * size + 2 * model.shape[0]))

    def init(self, problem: Problem, start: Point, warm: Array) -> SolverState:
        space = problem.model.space
        barrier = jnp.where(warm, 3, 0.03 * problem.counts.sum() / space.barrier_gap + 1)
        point = interior_start(problem, start, barrier)
        memory = _Memory(cholesky(point.states)[0], barrier)
        return SolverState(point, problem.model.evaluate(problem.counts, point), jnp.zeros_like(barrier), memory)

    def step(self, problem: Problem, state: SolverState) -> SolverState:
        factors, barrier = state.memory
        step, multiplier, decrement = _newton_step(problem, state)
        length = 0.9 / jnp.maximum(-lowest_eigenvalue_bound(step).min(), 0.9)
        factors = factors @ cholesky(identity_like(step) + length * step)[0]
        point = state.point._replace(states=factors @ dagger(factors))
        floor = 0.3 * largest_barrier(problem, point.readout)
        barrier = jnp.maximum(barrier * jnp.where(decrement < 1, 0.1, 1), floor)
        return SolverState(point, problem.model.evaluate(problem.counts, point), multiplier, _Memory(factors, barrier))
