"""Maximum likelihood by diluted RρR from the fully mixed state, with a choice of step rule."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import hermitian_part
from jaxtomo.core.model import Model, Point
from jaxtomo.core.problem import Problem
from jaxtomo.core.solver import Solver
from jaxtomo.estimators.held import Estimate, held
from jaxtomo.solvers import diluted as method


def diluted(
    model: Model, counts: Array, best: Point, tolerance: Array, *, step: str, epsilon: Array, max_steps: int,
    seed: int, history: int,
) -> Estimate:  # fmt: skip
    """``figures["history"]`` is the log-likelihood at the start and after the first ``history`` steps, then NaN."""
    model = held(model, best)
    problem = Problem(model, counts, tolerance)
    key = jax.random.key(seed)

    def noted(record: Array, index: Array | int, state: method.State) -> Array:
        return record.at[index].set(model.sampling.log_likelihood(counts, state.evaluation.probabilities), mode="drop")

    def going(carry: tuple) -> Array:
        state, converged, steps, _ = carry
        return ~converged & (steps < max_steps) & jnp.isfinite(state.loss)

    def advance(carry: tuple) -> tuple:
        state, _, steps, record = carry
        state = method.step(problem, state, step, epsilon, jax.random.fold_in(key, steps))
        return (
            state,
            Solver().is_certified(problem, state),
            steps + 1,
            noted(record, steps + 1, state) if history else record,
        )

    state = method.init(problem, model.start(counts))
    record = noted(jnp.full(history + 1, jnp.nan, counts.dtype), 0, state)
    state, converged, steps, record = lax.while_loop(
        going, advance, (state, jnp.asarray(False), jnp.zeros((), jnp.int32), record)
    )
    figures = {
        "steps": steps,
        "gap": jnp.maximum(model.space.gap(state.point.states, state.evaluation.gradient.states), 0),
    }
    return Estimate(hermitian_part(state.point.states), converged, figures | ({"history": record} if history else {}))
