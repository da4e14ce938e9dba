"""Hedged ML and low-rank estimates: L-BFGS on a factor T of each state, ρ = T T† / Tr(T T†)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, hermitian_part, identity_like, inner
from jaxtomo.core.model import Model, Point
from jaxtomo.estimators.held import Estimate, at, frequencies, held
from jaxtomo.estimators.inversion import linear

LOSSES = ("squares", "likelihood")
_ROUNDS = 5  # of L-BFGS between two looks at the stopping rule


def _factor(place: Array) -> Array:
    factor = lax.complex(place[0], place[1])
    return factor * lax.rsqrt(inner(factor, factor))[:, None, None]


def _product(factor: Array) -> Array:
    return factor @ dagger(factor)


def _minimise(
    loss: Callable[[Array], Array], start: Array, error: Callable[[Array, Array], Array], goal: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    """The factor, its ``error(factor, slope)`` and the steps. It stops when that error is within the goal."""
    import optax

    def objective(place: Array) -> Array:
        return loss(_factor(place))

    search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one", approx_dec_rtol=1e-6)
    method = optax.lbfgs(linesearch=search)
    evaluate = optax.value_and_grad_from_state(objective)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        place, memory = carry
        value, slope = evaluate(place, state=memory)
        move, after = method.update(slope, memory, place, value=value, grad=slope, value_fn=objective)
        after = jax.tree.map(lambda new, old: new.astype(old.dtype), after, memory)
        return (place + move.astype(place.dtype), after), None

    def advance(carry: tuple) -> tuple:
        (place, memory), _ = lax.scan(step, carry[0], length=_ROUNDS)
        slope = optax.tree.get(memory, "grad") * jnp.sqrt((place**2).sum((0, 2, 3), keepdims=True))
        return (place, memory), error(_factor(place), slope), carry[2] + _ROUNDS

    place = jnp.stack([start.real, start.imag])
    memory = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, place.dtype if leaf.dtype.kind == "f" else leaf.dtype), method.init(place)
    )
    first = ((place, memory), jnp.asarray(jnp.inf, place.dtype), jnp.zeros((), jnp.int32))
    (place, _), reached, steps = lax.while_loop(lambda c: (c[1] > goal) & (c[2] < max_steps), advance, first)
    return _factor(place), reached, steps


def _shortfall(model: Model, counts: Array, factor: Array) -> Array:
    return model.sampling.half_deviance(counts, model.probabilities(at(_product(factor)))).sum()


def hedged(model: Model, counts: Array, best: Point, tolerance: Array, *, beta: Array, max_steps: int) -> Estimate:
    """Maximise L + β ln det ρ. That is concave, so the gap of the shared solvers bounds what is left to gain."""
    model = held(model, best)

    def loss(factor: Array) -> Array:
        return _shortfall(model, counts, factor) - 2 * beta * jnp.linalg.slogdet(factor)[1].sum()

    def gap(factor: Array, _: Array) -> Array:
        states = _product(factor)
        inverse = jnp.linalg.inv(factor)
        gradient = model.evaluate(counts, at(states)).gradient.states + beta * dagger(inverse) @ inverse
        return jnp.maximum(model.space.gap(states, gradient), 0)

    centre = model.space.centre(counts.dtype)
    start = jnp.broadcast_to(identity_like(centre), centre.shape)
    factor, reached, steps = _minimise(loss, start, gap, 0.1 * tolerance[0], max_steps)
    return Estimate(hermitian_part(_product(factor)), reached <= tolerance[0], {"steps": steps, "gap": reached})


def low_rank(
    model: Model, counts: Array, best: Point, tolerance: Array, *, rank: int, loss: str, max_steps: int
) -> Estimate:
    """The best fit with T of ``rank`` columns, from the leading eigenvectors of the linear estimate.

    The problem is not convex, so the stopping rule is local. ``figures["slope"]`` is the norm of the gradient in T
    over √(shots / d), roughly the distance to the stationary point in standard errors. It must be below the tolerance.
    """
    values, vectors = jnp.linalg.eigh(linear(model, counts, best, tolerance).states)
    start = vectors[..., -rank:] * jnp.sqrt(jnp.maximum(values[:, None, -rank:], 0.01 / rank))
    # A symmetric start may be a saddle, or give an outcome that was seen no probability.
    start += 0.01 * jax.random.normal(jax.random.key(0), start.shape, start.dtype) / start[0].size ** 0.5
    model, seen = held(model, best), frequencies(model, counts)
    weights = 0.5 * counts.shape[1] * model.sampling.exposure(counts)
    scale = jnp.sqrt(model.space.dimension / model.shots_on_states(counts))[:, None, None]

    def misfit(factor: Array) -> Array:
        if loss == "likelihood":
            return _shortfall(model, counts, factor)
        return (weights * (model.probabilities(at(_product(factor))) - seen) ** 2).sum()

    def steepness(_: Array, slope: Array) -> Array:
        return jnp.sqrt(((scale * slope) ** 2).sum())

    factor, reached, steps = _minimise(misfit, start, steepness, 0.1 * tolerance[0], max_steps)
    return Estimate(hermitian_part(_product(factor)), reached <= tolerance[0], {"steps": steps, "slope": reached})
