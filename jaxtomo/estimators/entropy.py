"""Maximum-likelihood maximum-entropy, and the evidence procedure.

Among the states with the ML fit's measured part m, the one nearest to σ in relative entropy is
ρ ∝ exp(ln σ + Σ y_i Γ_i), where the Γ_i are the measured operators. The y minimise the convex
ln Tr exp(ln σ + Σ y_i (Γ_i − m_i)), which Newton's method does. This is the limit λ → 0 of maximising L + λ S.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.hermitian import dagger, hermitian_part, identity_like, inner, to_real
from jaxtomo.algebra.vectors import RANK_TOLERANCE, as_operators
from jaxtomo.core.model import Model, Point
from jaxtomo.estimators.held import Estimate, at, held

_MAX_STEPS = 300
_MAX_HALVINGS = 40
_LARGEST_DIMENSION = 32


class _Nearest(NamedTuple):
    exponent: Array  # ln ρ, but for a multiple of the identity
    mismatch: Array  # between its measured part and the fit's, in the Hilbert–Schmidt norm
    steps: Array


def too_large(model: Model, counts: np.ndarray) -> str | None:
    if model.span is None and model.space.inputs > 1:
        return "it is limited to two qubits"
    if model.span is None and model.space.dimension > _LARGEST_DIMENSION:
        return f"it needs the measured operators as matrices, which are too large above dimension {_LARGEST_DIMENSION}"
    return None


def spanning_operators(model: Model) -> Array:
    """(states, n, d, d): orthonormal, with the identity first, and spanning at least what is measured."""
    if model.span is not None:
        return model.span.basis
    size = model.space.dimension
    real_type = model.measurement.known.dtype
    axes = jnp.eye(size**2, dtype=real_type)
    mirror = axes[0] + jnp.eye(size, dtype=real_type).ravel() / size**0.5  # swaps the first axis with the identity
    basis = as_operators(2 * jnp.outer(mirror, mirror) / (mirror @ mirror) - axes, size)  # type: ignore[arg-type]
    return jnp.broadcast_to(basis, (model.space.count, *basis.shape))


def measured_operators(model: Model, counts: Array, states: Array) -> tuple[Array, Array]:
    """What a held model's runs with shots see: orthonormal traceless operators (states, n, d, d), and how many.

    The rest of the n are zero. With an unknown rate they depend on ``states``, as only ratios are measured.
    """
    basis = spanning_operators(model)[:, model.space.equalities :]
    used = model.sampling.exposure(counts) > 0
    if not basis.shape[1]:
        return 0 * states[:, None], jnp.zeros(len(basis), int)
    _, response = jax.linearize(lambda moved: used * model.probabilities(at(moved)), states)

    def of_state(owner: Array, operators_of_state: Array) -> tuple[Array, Array]:
        rows = jax.vmap(lambda operator: response(model.resolved(owner[:, None, None] * operator)).ravel())(
            operators_of_state
        )
        directions, values, _ = jnp.linalg.svd(rows, full_matrices=False)
        eps = jnp.finfo(values.dtype).eps
        seen = values > jnp.maximum(max(RANK_TOLERANCE, 100 * eps) * values[0], 100 * eps)
        return jnp.einsum("ij,iab->jab", directions * seen, operators_of_state), seen.sum()

    return jax.vmap(of_state)(jnp.eye(len(basis), dtype=counts.dtype), basis)


def _function(matrices: Array, of_values: Callable[[Array], Array]) -> Array:
    values, vectors = jnp.linalg.eigh(matrices)
    return (vectors * of_values(values)[..., None, :]) @ dagger(vectors)


def _logarithm(states: Array) -> Array:
    return _function(states, lambda values: jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).eps)))


def _gibbs(exponent: Array) -> Array:
    return hermitian_part(_function(exponent, jax.nn.softmax))


def _accuracy(dtype: jnp.dtype) -> float:
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-3


def _nearest(operators: Array, rank: Array, fitted: Array, prior: Array) -> _Nearest:
    """For one state. ``prior`` is ln σ."""
    size = len(fitted)
    eps = jnp.finfo(fitted.dtype).eps
    goal = _accuracy(eps.dtype) / 30
    complete = rank == size**2 - 1
    # A trace of the fully mixed state keeps y finite when the fit lies on the boundary.
    shifted = operators - ((1 - goal) * inner(operators, fitted))[:, None, None] * identity_like(fitted)

    def step(carry: _Nearest) -> _Nearest:
        levels, vectors = jnp.linalg.eigh(carry.exponent)
        weights = jax.nn.softmax(levels)
        turned = dagger(vectors) @ shifted @ vectors
        slope = jnp.diagonal(turned, 0, -2, -1).real @ weights
        apart = jnp.maximum(jnp.abs(levels[:, None] - levels), eps)
        means = jnp.maximum(weights[:, None], weights) * -jnp.expm1(-apart) / apart  # logarithmic ones
        rows = to_real((turned - slope[:, None, None] * identity_like(fitted)) * jnp.sqrt(means))
        mismatch = jnp.linalg.norm(slope)
        damping = 10 * eps + 1e-3 * mismatch / (1 + jnp.ptp(levels))
        move = -jnp.linalg.solve(rows @ rows.T + damping * jnp.eye(len(rows), dtype=eps.dtype), slope)
        change = jnp.einsum("i,iab->ab", move, shifted)
        height = jax.nn.logsumexp(levels)

        def too_long(length: Array) -> Array:
            reached = jax.nn.logsumexp(jnp.linalg.eigvalsh(carry.exponent + length * change))
            allowed = height + 0.1 * length * move @ slope + 10 * eps * (1 + jnp.abs(levels).max())
            return ~(reached <= allowed) & (length > 0.5**_MAX_HALVINGS)

        length = lax.while_loop(too_long, lambda length: 0.5 * length, jnp.ones((), eps.dtype))
        return _Nearest(carry.exponent + jnp.where(mismatch > goal, length, 0) * change, mismatch, carry.steps + 1)

    first = _Nearest(prior, jnp.where(complete, 0, jnp.inf).astype(eps.dtype), jnp.zeros((), jnp.int32))
    last = lax.while_loop(lambda carry: (carry.mismatch > goal) & (carry.steps < _MAX_STEPS), step, first)
    exponent = jnp.where(complete, _logarithm(fitted), last.exponent)
    return _Nearest(exponent, jnp.linalg.norm(inner(operators, _gibbs(exponent) - fitted)), last.steps)


def _solved(model: Model, counts: Array, best: Point, prior: Array) -> tuple[Array, Array, Estimate]:
    """ln ρ, the number of measured operators, and ρ as an estimate."""
    operators, ranks = measured_operators(held(model, best), counts, best.states)
    # What the space fixes beyond the trace, such as a channel's partial trace, counts as measured.
    conserved = model.space.conserved()[1:].astype(operators.dtype)
    operators = jnp.concatenate([jnp.broadcast_to(conserved, (len(operators), *conserved.shape)), operators], 1)
    found = jax.vmap(_nearest, (0, 0, 0, None))(operators, ranks + len(conserved), best.states, prior)
    states = hermitian_part(model.space.normalised(_gibbs(found.exponent)))
    figures = {"steps": found.steps.max(), "mismatch": found.mismatch.max()}
    return (
        found.exponent,
        ranks,
        Estimate(states, figures["mismatch"] <= _accuracy(counts.dtype), figures),
    )


def mlme(model: Model, counts: Array, best: Point, tolerance: Array) -> Estimate:
    """The state of highest von Neumann entropy among those that maximise the likelihood."""
    return _solved(model, counts, best, jnp.zeros_like(best.states[0]))[2]


def evidence(
    model: Model, counts: Array, best: Point, tolerance: Array, *, target: Array | None, mixing: Array,
    mu: Array | None,
) -> Estimate:  # fmt: skip
    """ρ ∝ exp(w ln σ + (1 − w) ln ρ_data), with w = μ / (μ + shots) and ρ_data the ML state nearest to σ.

    In the Gaussian limit each of the r measured parameters scatters about σ with variance 1/μ + 1/shots, in the
    metric of the relative entropy S. So the evidence for μ peaks at w = r / (2 · shots · S(ρ_data ‖ σ)), or at 1.
    """
    centre = model.space.centre(counts.dtype)[0]
    prior = _logarithm(centre if target is None else (1 - mixing) * target + mixing * centre)
    exponent, ranks, data = _solved(model, counts, best, prior)
    shots = model.shots_on_states(counts)
    distance = inner(data.states, _logarithm(data.states) - prior)
    weight = ranks / jnp.maximum(2 * shots * distance, jnp.maximum(ranks, 1)) if mu is None else mu / (mu + shots)
    states = _gibbs(exponent + weight[:, None, None] * (prior - exponent))
    return Estimate(states, data.converged, data.figures | {"target_weight": weight})
