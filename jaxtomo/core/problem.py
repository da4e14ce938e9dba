"""What every solver is given, and how it starts."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtomo.algebra.pytree import Leaf
from jaxtomo.core.model import Model, Point
from jaxtomo.core.readout import Readout


class Constraint(NamedTuple):
    """Σ_state Tr(operator[state] · ρ[state]) = value. An operator of zeros constrains nothing."""

    operator: Array  # (states, d, d), within the model's span
    value: Array


class Problem(NamedTuple):
    """Maximise the likelihood of ``counts`` (runs, bins) under ``model``."""

    model: Model
    counts: Array
    tolerance: Array  # for the states' gap and the readout's
    constraint: Constraint | None = None
    # None unless weak references may leave the likelihood a long and curved ridge. True in a search for other maxima.
    damped: Array | bool | None = None


def resolution(counts: Leaf) -> Leaf:
    """The smallest gap that rounding lets one certify: a gap is a difference of sums the size of the counts."""
    return 8 * jnp.finfo(counts.dtype).eps * counts.sum((-2, -1))


def interior_start(problem: Problem, start: Point, barrier: Array | float, mixing: Array | float = 0.3) -> Point:
    """``start`` moved off the boundary, by about what a log barrier of this weight would move it.

    The states get a share ``mixing`` / √shots of their centre.
    """
    model = problem.model
    counts = problem.counts
    shots = jnp.maximum(counts.sum(), 1)
    mixing = mixing / jnp.sqrt(shots)
    states = (1 - mixing) * start.states + mixing * model.space.centre(counts.dtype)
    outcomes = model.measurement.known.shape[-1]
    readout = model.readout.interior(start.readout, jnp.minimum(barrier * outcomes / shots, 0.03))
    ceiling = model.readout.ceiling()
    return start._replace(states=states, readout=readout if ceiling is None else jnp.minimum(readout, 0.99 * ceiling))


def starts_near(problem: Problem, warm: Array) -> Array:
    """Whether the maximum lies close to the start. A search starts from rivals too, and calls those warm."""
    return warm if problem.damped is None else warm & jnp.logical_not(problem.damped)


def is_constrained(problem: Problem) -> Array | bool:
    return problem.constraint is not None and problem.constraint.operator.any()


def largest_barrier(problem: Problem, readout: Array) -> Array:
    """The weight of log barriers at which their maximum has both gaps just within the tolerances."""
    space = problem.model.space
    for_states, for_readout = jnp.maximum(problem.tolerance, 0.1 * resolution(problem.counts))
    return jnp.minimum(for_states / space.barrier_gap, for_readout / max(readout.size, 1))


def with_tangent(problem: Problem, tangent: Readout | None) -> Problem:
    """The same problem at the point of ``Readout.tangent``, and to first order around it."""
    return problem if tangent is None else problem._replace(model=replace(problem.model, readout=tangent))
