"""Readouts: how an underlying outcome k turns into a bin, with probability Q[k, bin].

A readout owns one array of non-negative parameters, and knows the little that solvers need of them.
"""

from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, identity_like
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.readout import Readout, Response
from jaxtomo.models.readouts.rivals import blurred, relabelled, table_separation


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
