"""Readouts that have a few non-negative parameters, and the Poisson one among them."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, diagonal, identity_like
from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.models.photons import detector_transition
from jaxtomo.models.readout import Readout, Response, curvature_blocks

_MOST_FLIPS = 4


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


@pytree
class PoissonReadout(ParametricReadout):
    """Poisson counts from ions that may flip while they are read.

    The parameters are each detector's background, each detector's counts from one bright ion, and the
    mean numbers of depumping and repumping flips, which all ions share.
    """

    name: ClassVar[str] = "poisson"
    has_rivals: ClassVar[bool] = True
    weights: tuple[Leaf, ...]  # for each detector, from ``photons.bin_weights``
    guess: Leaf
    ions: tuple[int, ...] = static()
    highest: Leaf = np.inf  # the backgrounds and the counts an ion up to which ``weights`` hold
    light_separation: Leaf = np.inf

    def ceiling(self) -> Array:
        """The ``weights`` hold only for counts near the guess, and bins that say little must not let a fit leave."""
        rates = jnp.broadcast_to(self.highest, 2 * len(self.ions))
        return jnp.append(rates, jnp.full(2, _MOST_FLIPS)).astype(self.guess.dtype)

    def separation(self, counts: Array) -> Array:
        return jnp.asarray(self.light_separation)

    def rivals(self, parameters: Array) -> Array:
        """With the brightest or the darkest peak taken for its neighbour, on every detector."""
        background, bright, flips = jnp.split(parameters, [len(self.ions), 2 * len(self.ions)])
        ions = np.array(self.ions, parameters.dtype)
        rates = [
            (background, bright * ions / (ions + 1)),
            (background, bright * ions / np.maximum(ions - 1, 0.5)),
            (background + bright, bright),
            (jnp.maximum(background - bright, 0.1 * background), bright),
        ]
        return jnp.stack([jnp.concatenate([*pair, flips]) for pair in rates])

    def transition(self, parameters: Array) -> Array:
        return _transition(self, parameters)

    def evaluated(self, parameters: Array) -> Array:
        count = len(self.ions)
        joint = jnp.ones((1, 1), parameters.dtype)
        for index, (ions, weights) in enumerate(zip(self.ions, self.weights, strict=True)):
            rates = parameters[index], parameters[count + index], parameters[-2], parameters[-1]
            joint = jnp.kron(joint, detector_transition(*rates, ions, weights))
        return joint

    def start(self, counts: Array) -> Array:
        return jnp.asarray(self.guess, counts.dtype)

    def describe(self, parameters: Array) -> dict[str, float | list[float]]:
        values = parameters.tolist()
        count = len(self.ions)
        return {"background": values[:count], "bright": values[count:-2], "depump": values[-2], "repump": values[-1]}


@jax.jit
def _with_jacobian(readout: PoissonReadout, parameters: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda moved: (readout.evaluated(moved),) * 2, has_aux=True)(parameters)


@jax.custom_jvp
def _transition(readout: PoissonReadout, parameters: Array) -> Array:
    """Every derivative in a solver's step goes through one Jacobian, which is then computed and compiled once."""
    return _with_jacobian(readout, parameters)[1]


@_transition.defjvp
def _transition_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    jacobian, transition = _with_jacobian(*primals)
    return transition, jacobian @ tangents[1]
