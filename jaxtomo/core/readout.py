"""x"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, diagonal, identity_like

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


class ParametricReadout(Readout):
    """A subclass gives ``transition`` and ``start``, for a vector of parameters. Autodiff does the rest.

    The likelihood need not be concave in the parameters, so the gap is only local: it is what the
    quadratic model of the likelihood can gain without leaving the feasible set.
    """

    global_gap: ClassVar[bool] = False

    def interior(self, parameters: Array, margin: Array) -> Array:
        return parameters + margin

    def scatter(self, key: Array, parameters: Array) -> Array:
        return parameters * jax.random.uniform(key, parameters.shape, parameters.dtype, 0.7, 1.3)

    def _curvature(self, parameters: Array, blocks: Array) -> Array:
        """The Gauss-Newton curvature, damped so that a parameter that the bins cannot see stays where it is."""
        jacobian = jax.jacfwd(self.transition)(parameters)
        curvature = jnp.einsum("kci,ckj->ij", jacobian, jnp.einsum("ckl,lcj->ckj", blocks, jacobian))
        damping = 1 / (1 + parameters) ** 2 + 100 * jnp.finfo(parameters.dtype).eps * diagonal(curvature)
        return curvature + damping * identity_like(curvature)

    def _quadratic_model(
        self, parameters: Array, gradient: Array, populations: Array, information: Array
    ) -> tuple[Array, Array]:
        """The curvature, and which parameters a Newton step would take below zero."""
        curvature = self._curvature(parameters, curvature_blocks(populations, information))
        return curvature, parameters * diagonal(curvature) < -gradient

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """The Newton decrement, with a multiplier for each parameter that rests on zero."""
        curvature, resting = self._quadratic_model(parameters, gradient, populations, information)
        whitened = cholesky(curvature)[1] @ jnp.where(resting, 0, gradient)
        return 0.5 * whitened @ whitened - jnp.where(resting, gradient * parameters, 0).sum()

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        curvature = self._curvature(parameters, blocks)
        _, root = cholesky(curvature + stiffness * identity_like(curvature))
        return lambda forces: (forces @ root.T) @ root

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        # Stiffening by |gradient| / parameter keeps a step towards zero from overshooting it.
        stiffness = jnp.abs(gradient) / parameters
        if (ceiling := self.ceiling()) is not None:
            stiffness += jnp.abs(gradient) / (ceiling - parameters)
        return self.response(parameters, curvature_blocks(populations, information), stiffness)(gradient[None])[0]

    def project(self, parameters: Array) -> Array:
        import optax  # Only the first-order solvers need it, and it is slow to import.

        return optax.projections.projection_non_negative(parameters)


# In standard deviations. In simulations of two ions, no lower maximum trapped a fit above 5.5.
ENOUGH_SEPARATION = 7.0
