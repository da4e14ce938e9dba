"""Readouts that have a few non-negative parameters, and the Poisson one among them."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.core.readout import ParametricReadout
from jaxtomo.models.readouts.photons import detector_transition

_MOST_FLIPS = 4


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
