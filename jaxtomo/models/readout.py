"""Readouts: how an underlying outcome k turns into a bin, with probability Q[k, bin].

A readout owns one array of non-negative parameters, and knows the little that solvers need of them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, identity_like
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.models.rivals import blurred, relabelled, table_separation

Response = Callable[[Array], Array]


def curvature_blocks(populations: Array, weights: Array) -> Array:
    """−∂²L/∂Q², which is one (outcomes, outcomes) block a bin, from the weights −∂²L/∂p²."""
    return jnp.einsum("rc,rkl->ckl", weights, populations[:, :, None] * populations[:, None, :])


class Readout:
    name: ClassVar[str]
    # Whether ``gap`` bounds the gain over all readouts of this kind, or only over nearby ones.
    global_gap: ClassVar[bool] = True
    # Whether the joint likelihood can have several maxima. Then ``separation`` and ``rivals`` serve to find the best.
    has_rivals: ClassVar[bool] = False
    can_drop_runs: ClassVar[bool] = True  # whether ``for_runs`` works

    def transition(self, parameters: Array) -> Array:
        """Q, (outcomes, bins)."""
        raise NotImplementedError

    def apply(self, parameters: Array, populations: Array) -> Array:
        """The probabilities (runs, bins). A readout with structure does this without forming Q."""
        return populations @ self.transition(parameters)

    def for_runs(self, runs: np.ndarray) -> "Readout":
        """The same readout for an experiment of only these runs, among which are all the references."""
        return self

    def ceiling(self) -> Array | None:
        """Upper limits on the parameters, for a readout whose barrier could otherwise push them out for ever."""
        return None

    def scaling(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Response:
        """Roughly the inverse curvature. Stiffening by |gradient| / parameter keeps a step from passing zero."""
        return self.response(parameters, curvature_blocks(populations, information), jnp.abs(gradient) / parameters)

    def start(self, counts: Array) -> Array:
        """A feasible first guess."""
        raise NotImplementedError

    def interior(self, parameters: Array, margin: Array) -> Array:
        """Parameters moved away from the boundary, at a cost of about ``margin`` in log-likelihood a shot."""
        raise NotImplementedError

    def scatter(self, key: Array, parameters: Array) -> Array:
        """A random start for a restart."""
        raise NotImplementedError

    def separation(self, counts: Array) -> Array:
        """By how many standard deviations the references tell the least distinct outcomes apart."""
        raise NotImplementedError

    def rivals(self, parameters: Array) -> Array:
        """Starts (n, *parameters.shape) that lead to the other maxima, such as with dark and bright exchanged."""
        raise NotImplementedError

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """How much log-likelihood the readout can still gain. ``information`` is shots / p, (runs, bins)."""
        raise NotImplementedError

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        """The map from forces (n, *parameters.shape) to feasible Newton steps.

        It inverts the curvature of the likelihood, given by ``blocks``, plus diag(stiffness).
        """
        raise NotImplementedError

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """The gradient, scaled by the curvature so that a step of one is about right."""
        raise NotImplementedError

    def project(self, parameters: Array) -> Array:
        """The nearest feasible parameters."""
        raise NotImplementedError

    def describe(self, parameters: Array) -> dict[str, float | list[float]] | None:
        """The parameters by name, where they are more than the entries of Q."""
        return None


@pytree
class FixedReadout(Readout):
    """A calibrated or perfect readout. It has no parameters."""

    name: ClassVar[str] = "fixed"
    matrix: Leaf

    def transition(self, parameters: Array) -> Array:
        return self.matrix

    def start(self, counts: Array) -> Array:
        return jnp.zeros(0, counts.dtype)

    def interior(self, parameters: Array, margin: Array) -> Array:
        return parameters

    def scatter(self, key: Array, parameters: Array) -> Array:
        return parameters

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        return jnp.zeros((), parameters.dtype)

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        return lambda forces: forces

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        return gradient

    def project(self, parameters: Array) -> Array:
        return parameters


@pytree
class PerfectReadout(FixedReadout):
    """Each outcome has a bin of its own, so there is nothing to multiply."""

    def apply(self, parameters: Array, populations: Array) -> Array:
        return populations

    def scaling(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Response:
        return lambda forces: forces


@pytree
class FreeReadout(Readout):
    """Any transition matrix. The parameters are Q itself."""

    name: ClassVar[str] = "free"
    has_rivals: ClassVar[bool] = True
    unmixing: Leaf  # (outcomes, runs): the pseudo-inverse of the references' populations

    def transition(self, parameters: Array) -> Array:
        return parameters

    def for_runs(self, runs: np.ndarray) -> Readout:
        return replace(self, unmixing=self.unmixing[..., runs])

    def unmixed(self, frequencies: Array) -> Array:
        """The references' estimate of the parameters, which is linear and unbiased."""
        return self.unmixing @ frequencies

    def start(self, counts: Array) -> Array:
        """The pseudo-inverse estimate, with its negative entries cut off and every bin left possible."""
        frequencies = counts / jnp.maximum(counts.sum(-1, keepdims=True), 1e-30)
        return self.interior(jnp.maximum(self.unmixed(frequencies), 0), jnp.asarray(1e-3, counts.dtype))

    def interior(self, parameters: Array, margin: Array) -> Array:
        raised = parameters + margin
        return raised / raised.sum(-1, keepdims=True)

    def scatter(self, key: Array, parameters: Array) -> Array:
        flat = jax.random.dirichlet(key, jnp.ones_like(parameters), dtype=parameters.dtype)
        return 0.5 * (parameters + flat)

    def separation(self, counts: Array) -> Array:
        return table_separation(jnp.linalg.pinv(self.unmixing), counts, min(len(self.unmixing), counts.shape[1]))

    def rivals(self, parameters: Array) -> Array:
        return jnp.concatenate([relabelled(parameters), blurred(parameters)])

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """Σ_k max_c G[k, c] − Σ Q·G, the closed form of the linear program over transition matrices."""
        return (parameters * (gradient.max(-1, keepdims=True) - gradient)).sum()

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        """Bins are coupled only by the sums of Q's rows, so the cost is linear in their number."""
        # The damping keeps a bin that nobody saw from being infinitely soft.
        _, root = cholesky(blocks + (stiffness.T + 1)[:, :, None] * identity_like(blocks))
        compliance = jnp.einsum("cjk,cjl->ckl", root, root)
        _, root = cholesky(compliance.sum(0))
        shares = compliance @ (root.T @ root)

        def respond(forces: Array) -> Array:
            loose = jnp.einsum("ckl,nlc->nkc", compliance, forces)
            return loose - jnp.einsum("ckl,nl->nkc", shares, loose.sum(-1))

        return respond

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """The curvature in an entry is about (shots with outcome k) / Q[k, c], and entries span many decades."""
        shots = populations.T @ (information * (populations @ parameters)).sum(-1, keepdims=True)
        return parameters * (gradient - (parameters * gradient).sum(-1, keepdims=True)) / shots

    def project(self, parameters: Array) -> Array:
        import optax  # Only the first-order solvers need it, and it is slow to import.

        return jax.vmap(optax.projections.projection_simplex)(parameters)
