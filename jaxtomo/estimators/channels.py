"""Linear inversion, raw and projected, and maximum entropy, for a channel.

They take what the estimators of states take, and hold the readout at its ML value as those do.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, from_real, hermitian_part, identity_like, to_real
from jaxtomo.core.model import Model, Point
from jaxtomo.estimators import entropy
from jaxtomo.estimators.held import Estimate, frequencies, held
from jaxtomo.models.readouts.fixed import PostselectedReadout
from jaxtomo.models.spaces.channels import Channels

_MAX_STEPS = 20_000


def _space(model: Model) -> Channels:
    assert isinstance(model.space, Channels)
    return model.space


def linear(model: Model, counts: Array, best: Point, tolerance: Array) -> Estimate:
    """The trace-preserving map that minimises Σ shots · (p − frequency)². It need not be completely positive.

    What the design does not see is left as in the fully depolarising channel.
    """
    space = _space(model)
    exposure = model.sampling.exposure(counts)
    centre = space.centre(counts.dtype)
    weights = exposure / exposure.sum()
    transition = model.readout.transition(best.readout)

    def residual(change: Array) -> Array:
        """The gradient of the sum of squares, along the maps that preserve the trace."""
        misfit = model.measurement.apply(centre + from_real(change)) @ transition - frequencies(model, counts)
        pulled = model.measurement.adjoint((weights * misfit) @ transition.T)
        return to_real(pulled - space.lifted(space.marginal(pulled)) / space.dimension)

    start, normal = jax.linearize(residual, jnp.zeros_like(to_real(centre)))
    eps = jnp.finfo(counts.dtype).eps
    goal = jnp.maximum(eps**0.75 * jnp.linalg.norm(start), 10 * eps)
    change, _ = jax.scipy.sparse.linalg.cg(normal, -start, tol=0, atol=goal, maxiter=_MAX_STEPS)
    converged = jnp.linalg.norm(residual(change)) <= 100 * goal
    return Estimate(space.normalised(hermitian_part(centre + from_real(change))), converged, {})


def nearest_channels(space: Channels, matrices: Array) -> tuple[Array, Array]:
    """The channel nearest to a Hermitian M in the Hilbert–Schmidt norm, and whether it was found.

    It is the positive part of M + Λ ⊗ 1, for the Λ that makes this preserve the trace. That Λ maximises a smooth
    concave dual, which Nesterov's method climbs.
    """
    goal = jnp.finfo(matrices.dtype).eps ** 0.65

    def positive_part(multipliers: Array) -> Array:
        values, vectors = jnp.linalg.eigh(matrices + space.lifted(multipliers))
        return (vectors * jnp.maximum(values, 0)[:, None]) @ dagger(vectors)

    def step(carry: Any) -> Any:
        multipliers, ahead, streak, _, steps = carry
        slope = identity_like(ahead) - space.marginal(positive_part(ahead))
        moved = ahead + slope / space.dimension
        streak = jnp.where(jnp.vdot(slope, moved - multipliers).real > 0, streak + 1, 0)
        return moved, moved + streak / (streak + 3) * (moved - multipliers), streak, jnp.abs(slope).max(), steps + 1

    zero = 0 * space.marginal(matrices)
    scalar = jnp.zeros((), matrices.real.dtype)
    last = lax.while_loop(lambda c: (c[3] > goal) & (c[4] < _MAX_STEPS), step, (zero, zero, scalar, scalar + 1, scalar))
    return hermitian_part(space.normalised(positive_part(last[0]))), last[3] <= goal


def projected(model: Model, counts: Array, best: Point, tolerance: Array) -> Estimate:
    raw = linear(model, counts, best, tolerance)
    states, converged = nearest_channels(_space(model), raw.states)
    return Estimate(states, raw.converged & converged, {})


def mlme(model: Model, counts: Array, best: Point, tolerance: Array) -> Estimate:
    """The channel of highest process entropy among those that maximise the likelihood.

    That is the state of highest entropy, with the H ⊗ 1 counted among the measured operators.
    """
    space = _space(model)
    span = model.span
    assert span is not None
    rest = replace(held(model, best), span=replace(span, basis=span.basis[:, space.pinned - 1 :]))
    operators, ranks = entropy.measured_operators(rest, counts, best.states)
    fixed = jnp.concatenate([span.basis[0, 1 : space.pinned], operators[0]])
    found = entropy._nearest(fixed, ranks[0] + space.pinned - 1, best.states[0], jnp.zeros_like(best.states[0]))
    states = hermitian_part(space.normalised(entropy._gibbs(found.exponent)[None]))
    return Estimate(states, found.mismatch <= entropy._accuracy(counts.dtype), {})


ESTIMATORS = {"linear": linear, "projected": projected, "mlme": mlme}


def obstacle(name: str, model: Model) -> str | None:
    """Why an estimator other than ML does not apply to this channel, or None if it does."""
    if name not in ESTIMATORS:
        return f"it is for states, and a process takes ml, {', '.join(ESTIMATORS)}"
    if isinstance(model.readout, PostselectedReadout):
        return "with the lost shots not counted, the probabilities are not linear in the channel"
    return "it is limited to two qubits" if name == "mlme" and model.span is None else None


def channel_kernel(shared: tuple, job: tuple, name: str) -> dict[str, Array]:
    """For ``run_jobs``, with the model and the tolerance shared, and counts with their ML point as the job."""
    model, tolerance = shared
    counts, best = job
    with jax.default_matmul_precision("highest"):
        found = ESTIMATORS[name](model, counts, best, tolerance)
    return {"states": found.states, "converged": found.converged}
