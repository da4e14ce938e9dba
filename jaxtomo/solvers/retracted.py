"""A solver of density matrices, made to keep further equalities, such as that a channel preserves the trace.

It walks over all density matrices, and the likelihood sees each through the space's ``normalised``. So every point
that it reports meets the equalities.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from jaxtomo.algebra.pytree import pytree
from jaxtomo.core.model import Evaluation, Model, Point
from jaxtomo.core.problem import Problem
from jaxtomo.core.solver import Solver, SolverState


@pytree
class _RetractedModel(Model):
    def evaluate(self, counts: Array, point: Point) -> Evaluation:
        states, pull_back = self.space.retracted(point.states)
        evaluation = Model.evaluate(self, counts, Point(states, point.readout))
        return evaluation._replace(gradient=Point(pull_back(evaluation.gradient.states), evaluation.gradient.readout))


def _unconstrained(problem: Problem) -> Problem:
    return problem._replace(model=_RetractedModel(**vars(problem.model)))


def _observed(problem: Problem, walk: Any) -> SolverState:
    point = Point(problem.model.space.normalised(walk.point.states), walk.point.readout)
    return SolverState(point, problem.model.evaluate(problem.counts, point), walk.multiplier, walk)


@dataclass(frozen=True, kw_only=True)
class Retracted(Solver):
    name: ClassVar[str] = "gradient"
    suits_lanes: ClassVar[bool] = False
    polish: ClassVar[float] = 1.0

    inner: Solver

    def init(self, problem: Problem, start: Point, warm: Array) -> SolverState:
        return _observed(problem, self.inner.init(_unconstrained(problem), start, warm))

    def step(self, problem: Problem, state: SolverState) -> SolverState:
        return _observed(problem, self.inner.step(_unconstrained(problem), state.memory))
