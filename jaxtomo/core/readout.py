"""The protocol of a readout: how an underlying outcome k turns into a bin, with probability Q[k, bin]."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, diagonal, identity_like
from jaxtomo.algebra.pytree import Leaf
from jaxtomo.core.protocol import required

Response = Callable[[Array], Array]
# In standard deviations. In simulations of two ions, no lower maximum trapped a fit above 5.5.
ENOUGH_SEPARATION = 7.0


def curvature_blocks(populations: Array, weights: Array) -> Array:
    """−∂²L/∂Q², which is one (outcomes, outcomes) block a bin, from the weights −∂²L/∂p²."""
    return jnp.einsum("rc,rkl->ckl", weights, populations[:, :, None] * populations[:, None, :])


class Readout:
    """A transition matrix that depends on one array of positive parameters.

    A subclass gives ``transition`` and ``start``, for a vector of parameters, and autodiff does the rest. The
    likelihood need not be concave in them, so the default gap is local: it is what the quadratic model of the
    likelihood can gain without leaving the feasible set.
    """

    name: ClassVar[str] = "custom"
    global_gap: ClassVar[bool] = False  # whether ``gap`` bounds the gain over all readouts of this kind
    # Whether the joint likelihood can have several maxima. Then ``separation`` and ``rivals`` serve to find the best.
    has_rivals: ClassVar[bool] = False
    is_fixed: ClassVar[bool] = False  # whether it has no parameters
    is_linear: ClassVar[bool] = True  # whether the probabilities are linear in the populations
    has_rates: ClassVar[bool] = False  # whether its parameters are the unknown rates of the states
    holds_all_bins: ClassVar[bool] = True  # false where only the bins that were seen are held
    has_unbiased_weights: ClassVar[bool] = False  # whether the linear interval applies: see ``weights_on_bins``
    needs_settling: ClassVar[bool] = False  # whether L-BFGS should end each step with a few of ``direction``
    _takes_empty_runs: ClassVar[bool] = False  # whether ``for_runs`` may repeat a run, which then gets no shots
    # For a model of photon counts: by what factor the light may grow before its probabilities are wrong.
    brightening_limit: ClassVar[float] = math.inf

    @required
    def transition(self, parameters: Array) -> Array:
        """Q, (outcomes, bins), whose rows sum to one."""
        raise NotImplementedError

    @required
    def start(self, counts: Array) -> Array:
        """A first guess of the parameters, in the float type of the counts (runs, bins)."""
        raise NotImplementedError

    def apply(self, parameters: Array, populations: Array) -> Array:
        """The probabilities (runs, bins). A readout with structure does this without forming Q."""
        return populations @ self.transition(parameters)

    def describe(self, parameters: Array) -> dict[str, Any] | None:
        """The parameters by name, for the result."""
        return {"parameters": parameters.tolist()}

    # The feasible set

    def ceiling(self) -> Array | None:
        """Upper limits on the parameters, for a readout whose barrier could otherwise push them out for ever."""
        return None

    def interior(self, parameters: Array, margin: Array) -> Array:
        """Parameters moved away from the boundary, at a cost of about ``margin`` in log-likelihood a shot."""
        return parameters + margin

    def project(self, parameters: Array) -> Array:
        """The nearest feasible parameters."""
        return jnp.maximum(parameters, 0)

    def scatter(self, key: Array, parameters: Array) -> Array:
        """A random start for a restart."""
        return parameters * jax.random.uniform(key, parameters.shape, parameters.dtype, 0.7, 1.3)

    # The gap and the preconditioners. ``information`` is −∂²L/∂p², (runs, bins): as observed for the gap, and
    # otherwise as expected, which is shots / p.

    def _curvature(self, parameters: Array, blocks: Array) -> Array:
        """The Gauss-Newton curvature, damped so that a parameter that the bins cannot see stays where it is."""
        jacobian = jax.jacfwd(self.transition)(parameters)
        curvature = jnp.einsum("kci,ckj->ij", jacobian, jnp.einsum("ckl,lcj->ckj", blocks, jacobian))
        damping = 1 / (1 + parameters) ** 2 + 100 * jnp.finfo(parameters.dtype).eps * diagonal(curvature)
        return curvature + damping * identity_like(curvature)

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """What the readout can still gain: the Newton decrement, with a multiplier for each parameter at zero."""
        curvature = self._curvature(parameters, curvature_blocks(populations, information))
        at_zero = parameters * diagonal(curvature) < -gradient  # A Newton step would take these below zero.
        whitened = cholesky(curvature)[1] @ jnp.where(at_zero, 0, gradient)
        return 0.5 * whitened @ whitened - jnp.where(at_zero, gradient * parameters, 0).sum()

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        """The map from forces (n, *parameters.shape) to feasible Newton steps.

        It inverts the curvature of the likelihood, given by ``blocks``, plus diag(stiffness).
        """
        curvature = self._curvature(parameters, blocks)
        _, root = cholesky(curvature + stiffness * identity_like(curvature))
        return lambda forces: (forces @ root.T) @ root

    def scaling(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Response:
        """Roughly the inverse curvature. Stiffening by |gradient| / parameter keeps a step from passing zero."""
        return self.response(parameters, curvature_blocks(populations, information), jnp.abs(gradient) / parameters)

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        """The gradient, scaled by the curvature so that a step of one is about right."""
        stiffness = jnp.abs(gradient) / parameters
        ceiling = self.ceiling()
        if ceiling is not None:
            stiffness += jnp.abs(gradient) / (ceiling - parameters)
        return self.response(parameters, curvature_blocks(populations, information), stiffness)(gradient[None])[0]

    def tangent(self, parameters: Array) -> "Readout | None":
        """One that is cheaper, and has the same Q, derivative and ``response`` at these parameters. None if none is."""
        return None

    @property
    def cost(self) -> float:
        """The multiplications in one ``transition``, where they are far more than its entries."""
        return 0.0

    # Weak references

    def separation(self, counts: Leaf) -> Array:
        """By how many standard deviations the references tell the least distinct outcomes apart."""
        return jnp.asarray(jnp.inf)

    def rivals(self, parameters: Array) -> Array:
        """Starts (n, *parameters.shape) that lead to the other maxima, such as with dark and bright exchanged."""
        return parameters[None]

    # The same readout in a related experiment

    def for_runs(self, runs: np.ndarray) -> "Readout":
        """For an experiment of only these runs, among which are all the references."""
        return self

    def for_references(self, populations: np.ndarray) -> "Readout":
        """For an experiment whose references have these populations, (runs, outcomes)."""
        return self

    def _with_more_bins(self) -> "tuple[Readout, np.ndarray, int] | None":
        """For a readout whose bins follow the data: itself with empty bins added, the others' places, and how many."""
        return None

    def parameters_for(self, transition: np.ndarray) -> np.ndarray | None:
        """Those that give this Q, where that takes no fit."""
        return None

    def weights_on_bins(self, parameters: Array, populations: Array, on_outcomes: Array) -> Array:
        """Weights on the bins whose mean is that of the weights ``on_outcomes``, for every state.

        That holds to first order for every readout near ``parameters``.
        """
        raise NotImplementedError


def fixed_transition(readout: Readout) -> np.ndarray:
    """Q of a readout that has no parameters."""
    return np.asarray(readout.transition(np.zeros(0)))  # type: ignore[arg-type]
