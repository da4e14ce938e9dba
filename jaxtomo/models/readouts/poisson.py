"""Poisson counts from ions that may flip while they are read."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.core.readout import Readout
from jaxtomo.description.binning import Edges, Sample
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import outcome_shape
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.readouts.brightness import bright_ions, light_errors, light_separation
from jaxtomo.models.readouts.photon_kind import FIRST_FLIPS, PhotonKind, light_guess
from jaxtomo.models.readouts.photons import bin_weights, detector_transition

_MOST_FLIPS = 4
_ERRORS_OF_ROOM = 8


@pytree
class PoissonReadout(Readout):
    """The parameters are each detector's background, each detector's counts from one bright ion, and the
    mean numbers of depumping and repumping flips, which all ions share.
    """

    name: ClassVar[str] = "poisson"
    has_rivals: ClassVar[bool] = True
    brightening_limit: ClassVar[float] = 1.5
    weights: tuple[Leaf, ...]  # for each detector, from ``photons.bin_weights``
    guess: Leaf
    ions: tuple[int, ...] = static()
    highest: Leaf = np.inf  # the backgrounds and the counts an ion up to which ``weights`` hold
    light_separation: Leaf = np.inf

    def ceiling(self) -> Array:
        """The ``weights`` hold only for counts near the guess, and bins that say little must not let a fit leave."""
        rates = jnp.broadcast_to(self.highest, 2 * len(self.ions))
        return jnp.append(rates, jnp.full(2, _MOST_FLIPS)).astype(self.guess.dtype)

    @property
    def cost(self) -> float:
        """It evaluates a generating function, with complex exponentials, at many points."""
        return 300.0 * sum(map(len, self.weights))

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


class PoissonKind(PhotonKind):
    name = "poisson"

    def default_edges(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges | None:
        return None if experiment.readout.bins else _even_edges(experiment, light_guess(experiment, design, samples))

    def bin_warnings(self, edges: Edges, outcomes: int) -> list[str]:
        warnings = super().bin_warnings(edges, outcomes)
        if min(map(len, edges)) < 2:
            warnings.append("Two bins a detector do not determine the Poisson model's parameters. Use more bins.")
        return warnings

    def readout(
        self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges
    ) -> PoissonReadout:
        guess = light_guess(experiment, design, samples)
        ions = np.array(outcome_shape(experiment)) - 1
        lit = bright_ions(experiment, design)
        assert lit is not None
        shots = design.shots[design.references]
        # The 1 allows for a reference whose few shots happen to hold no photon.
        variances = guess[0] + lit * guess[1] + 1 / shots[:, None]
        errors = np.array([light_errors(lit[:, i], shots, variances[:, i]) for i in range(len(ions))])
        # Flips make the references look less different than the ions are, and few shots make any guess rough.
        plausible = guess + _ERRORS_OF_ROOM * errors.T
        highest = np.maximum(1.75 * guess + 0.5, plausible)
        means = np.maximum(1.2 * (guess[0] + ions * guess[1]), plausible[0] + ions * plausible[1])
        return PoissonReadout(
            weights=tuple(map(bin_weights, edges, means)),
            guess=np.array([*guess.ravel(), FIRST_FLIPS, FIRST_FLIPS]),
            ions=tuple(ions.tolist()),
            highest=highest.ravel(),
            light_separation=np.float64(min(map(light_separation, guess[1], ions, errors))),
        )


def _even_edges(experiment: Experiment, guess: np.ndarray) -> Edges:
    """Bins about one standard deviation wide, which is even in √count, and up to a few hundred of them in all."""
    outcomes = outcome_shape(experiment)
    edges = []
    for size, background, bright in zip(outcomes, *guess, strict=True):
        low = max(math.sqrt(background) - 1, 0)
        high = math.sqrt(background + (size - 1) * bright) + 1
        count = min(math.ceil(2 * (high - low)), max(int(100 ** (1 / len(outcomes))), size, 3) - 1)
        steps = np.linspace(low, high, count + 2)[1:-1] if count < 6 else np.linspace(low, high, count)
        edges.append(tuple(np.unique(np.floor(steps**2)).tolist()))
    return tuple(edges)
