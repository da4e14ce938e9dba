"""The protocol of a solver. ``solvers/loop.py`` runs its steps until the certificate holds."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import inner
from jaxtomo.core.model import Evaluation, Model, Point
from jaxtomo.core.problem import Problem
from jaxtomo.core.protocol import required
from jaxtomo.errors import InputError


class SolverState(NamedTuple):
    """What ``init`` and ``step`` return. Any pytree with the first three fields will do."""

    point: Point
    evaluation: Evaluation  # ``problem.model.evaluate`` at the point
    multiplier: Array | float = 0.0  # of the constraint: ∂L/∂value
    memory: Any = None  # whatever else the solver carries from step to step


@dataclass(frozen=True, kw_only=True)
class Solver:
    """A method that maximises the likelihood, with its options. They are compiled in, so it must be hashable."""

    name: ClassVar[str] = "custom"
    families: ClassVar[tuple[str, ...]] = ("matrix",)  # of the state spaces that it can walk
    handles_constraints: ClassVar[bool] = False  # If not, the default solver serves the profile's fits.
    is_second_order: ClassVar[bool] = False  # whether a further digit takes only a step or two
    suits_lanes: ClassVar[bool] = True  # whether small fits gain from running with the batch on the last axis
    # The fit of the data aims at this share of the tolerance. On a ridge, a gap of 0.01 still leaves the estimate a
    # twentieth of an error bar off.
    polish: ClassVar[float] = 0.01

    _resumes: ClassVar[bool] = False  # whether it has ``_resumed``

    max_iterations: int = 10_000

    def __post_init__(self) -> None:
        if not isinstance(self.max_iterations, Integral) or not 0 < self.max_iterations < 2**31:
            raise InputError(f"`max_iterations` is {self.max_iterations!r}. Give a positive whole number.")

    @required
    def init(self, problem: Problem, start: Point, warm: Array) -> Any:
        """The state at or near ``start``. If ``warm``, that is the fit of similar data, and may be of low rank."""
        raise NotImplementedError

    @required
    def step(self, problem: Problem, state: Any) -> Any:
        """The next state."""
        raise NotImplementedError

    def _resumed(self, problem: Problem, state: Any) -> Any:
        """A state that steps in single precision have reached, made consistent in double."""
        raise NotImplementedError

    def suited_to(self, model: Model) -> "Solver":
        """The variant of this method for the model's state space."""
        return self

    def obstacle(self, model: Model, constrained: bool = False) -> str | None:
        """Why it cannot fit the model, or None if it can."""
        if model.space.family not in self.families:
            return f"it is not for a state space of the family {model.space.family}"
        return "it takes no constraint" if constrained and not self.handles_constraints else None

    def cost(self, model: Model) -> float:
        """The multiplications in a tenth of a fit. Each of a first-order method's small operations has an overhead."""
        return 100 * (2 * model.measurement.cost + 60 * model.space.cost + 100 * math.prod(model.shape) + 2e5)

    def gaps(self, problem: Problem, state: Any) -> tuple[Array, Array]:
        """What the states can still gain with the readout held, and what the readout can with the states held."""
        model = problem.model
        gradient, violation = lagrangian(problem, state)
        state_gap = jnp.maximum(model.space.gap(state.point.states, gradient), 0) + violation
        return state_gap, model.readout_gap(problem.counts, state.point, state.evaluation)

    def is_certified(self, problem: Problem, state: Any) -> Array:
        """Whether both gaps are within their tolerances."""
        model = problem.model
        gradient, violation = lagrangian(problem, state)
        states_done = model.space.gap_is_below(state.point.states, gradient, problem.tolerance[0] - violation)
        return states_done & (model.readout_gap(problem.counts, state.point, state.evaluation) <= problem.tolerance[1])


def lagrangian(problem: Problem, state: Any) -> tuple[Array, Array]:
    """The Lagrangian's gradient in the states, and the log-likelihood that the constraint's violation may be worth."""
    gradient = state.evaluation.gradient.states
    if problem.constraint is None:
        return gradient, jnp.zeros((), problem.counts.dtype)
    operator, value = problem.constraint
    missing = jnp.abs(value - inner(operator, state.point.states).sum())
    # A multiplier that is still zero must not excuse a violation.
    worth = missing * jnp.maximum(jnp.abs(state.multiplier), jnp.sqrt(problem.counts.sum()))
    return gradient - state.multiplier * operator, worth
