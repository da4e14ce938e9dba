"""The quasi-Newton method of ``gradient`` for channels.

It walks over all density matrices ρ, and the likelihood sees each through the channel (A ⊗ 1) ρ (A ⊗ 1)†,
where A is the inverse Cholesky factor of d · Tr_out ρ. So every point that it reports preserves the trace.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, dagger, hermitian_part, identity_like
from jaxtomo.algebra.pytree import pytree
from jaxtomo.core.model import Evaluation, Model, Point
from jaxtomo.core.problem import Problem
from jaxtomo.models.spaces.channels import Channels
from jaxtomo.solvers import lbfgs

POLISH = 1.0


@pytree
class _Retracted(Model):
    space: Channels

    def evaluate(self, counts: Array, point: Point) -> Evaluation:
        space = self.space
        _, inverse = cholesky(space.marginal(point.states))
        channel = space.conjugated(inverse, point.states)
        evaluation = Model.evaluate(self, counts, Point(channel, point.readout))
        # The derivative of a Cholesky factor is triangular, so only one triangle of Tr_out(J G) counts.
        product = space.marginal_of_product(channel, evaluation.gradient.states)
        multipliers = hermitian_part(2 * jnp.triu(product, 1) + product * identity_like(product))
        pulled = space.conjugated(dagger(inverse), evaluation.gradient.states - space.lifted(multipliers))
        return evaluation._replace(gradient=Point(pulled, evaluation.gradient.readout))


class State(NamedTuple):
    point: Point
    evaluation: Evaluation
    multiplier: Array
    free: Any  # the state of the walk over density matrices


def _free(problem: Problem) -> Problem:
    assert problem.constraint is None, "constrained fits of a channel take Newton's method"
    return problem._replace(model=_Retracted(**vars(problem.model)))


def _observed(problem: Problem, free: Any) -> State:
    point = Point(problem.model.space.normalised(free.point.states), free.point.readout)
    return State(point, problem.model.evaluate(problem.counts, point), free.multiplier, free)


def init(problem: Problem, start: Point, warm: Array) -> State:
    return _observed(problem, lbfgs.init(_free(problem), start, warm))


def step(problem: Problem, state: State) -> State:
    return _observed(problem, lbfgs.step(_free(problem), state.free))
