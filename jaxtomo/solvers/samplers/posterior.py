"""The density that is sampled: the likelihood times a prior, in coordinates without constraints.

A state is ρ = T T† / Tr(T T†), and T uniform on the unit sphere gives the Hilbert–Schmidt measure. T and T U purify
the same state, so the gradient sampler keeps one of each family: T = V L, with L lower triangular and V a fixed
unitary. The measure is then Π L_jj^(2(d−j)−1) / Tr(L L†)^(d²), for j from 0, with L_00 held at 1.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.hermitian import cholesky, dagger, diagonal, eigensystem, eigenvalues, identity_like, inner, trace
from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.core.model import Model, Point
from jaxtomo.errors import InputError

PRIORS = ("hilbert-schmidt", "bures")
LARGEST_DIMENSION = 64
_TETHER_PRECISION = 4.0  # of the Gaussian that holds the logarithms of the readout near their fit during warm-up
# The likelihood does not see the sum of a row of the readout before it is normalised. A Gaussian of this precision
# keeps the logarithm of that sum from drifting.
_ROW_SUM_PRECISION = 25.0


def checked_prior(prior: str) -> str:
    name = str(prior).strip().lower().replace("_", "-")
    if name not in (*PRIORS, "hs"):
        raise InputError(f"prior is {prior!r}. Choose {' or '.join(PRIORS)}.")
    return PRIORS[0] if name == "hs" else name


def check_dimension(dimension: int, source: str) -> None:
    if dimension > LARGEST_DIMENSION:
        raise InputError(
            f"{source}: the dimension is {dimension}, and states are sampled up to {LARGEST_DIMENSION} (six qubits). "
            "Use `jaxtomo analyze` with maximum likelihood."
        )


def input_marginal(matrices: Array, inputs: int) -> Array:
    """The partial trace of Choi matrices (n, D, D) over their output."""
    outputs = matrices.shape[-1] // inputs
    blocks = matrices.reshape(-1, inputs, outputs, inputs, outputs)
    return (blocks * jnp.eye(outputs, dtype=matrices.real.dtype)[:, None, :]).sum((2, 4))


def on_input(operators: Array, matrices: Array) -> Array:
    """(operator ⊗ 1) · matrix."""
    return (operators @ matrices.reshape(*operators.shape[:2], -1)).reshape(matrices.shape)


@pytree
class Posterior:
    """With ``inputs`` above 1, the states are Choi matrices over that input dimension, and their prior is flat."""

    model: Model
    counts: Leaf
    frame: Leaf  # (states, 2d, 2d): V as a real matrix. Its columns are a fit's eigenvectors, the largest first.
    anchor: Leaf  # the logarithms of the fitted readout parameters
    power: Leaf  # The likelihood is raised to this power, which warm-up takes to 1.
    prior: str = static()
    inputs: int = static()

    @classmethod
    def around(cls, model: Model, counts: Any, fit: Point, prior: str = PRIORS[0]) -> "Posterior":
        """``fit`` shapes the coordinates and the warm-up. A rough one only slows the chains."""
        xp = counts.__array_namespace__()
        _, vectors = np.linalg.eigh(fit.states) if xp is np else eigensystem(fit.states)
        vectors = vectors[..., ::-1]
        frame = xp.block([[vectors.real, -vectors.imag], [vectors.imag, vectors.real]])
        anchor = xp.log(fit.readout + 1 / (1 + counts.sum()))
        power = xp.ones((), counts.dtype)
        return cls(replace(model, span=None), counts, frame, anchor, power, prior, model.space.inputs)

    @property
    def state_shape(self) -> tuple[int, int, int]:
        dimension = self.frame.shape[1] // 2
        return self.frame.shape[0], dimension, dimension

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(np.prod(self.state_shape)) + self.anchor.size

    @property
    def cost(self) -> float:
        """The multiplications in one evaluation, roughly."""
        populations = self.model.measurement.cost + 8 * self.model.space.cost
        return populations + 20 * (self.counts.size + self.size) + self.model.readout.cost

    def readout(self, logarithms: Array) -> tuple[Array, Array]:
        """The readout's parameters, and the logarithm of their prior in these coordinates.

        The prior is flat on a row of probabilities. A rate has an exponential one, with a mean far above the fit.
        """
        logarithms = logarithms.reshape(self.anchor.shape)
        if not logarithms.size:
            return logarithms, jnp.zeros((), logarithms.dtype)
        parameters = self.model.readout.interior(jnp.exp(logarithms), jnp.zeros((), logarithms.dtype))
        log_parameters = jnp.log(parameters)  # also the Jacobian of the change to logarithms
        prior_mean = 10 + 10 * jnp.exp(self.anchor.max())
        log_prior = log_parameters - parameters / prior_mean
        # Large rates are held more tightly, since a photon model is valid only near the fitted ones.
        precision = _TETHER_PRECISION * (1 + 5 * jnp.exp(self.anchor))
        tether = (1 - self.power) * precision * (logarithms - self.anchor) ** 2
        row_sum_penalty = _ROW_SUM_PRECISION * (logarithms - log_parameters) ** 2
        return parameters, (log_prior - 0.5 * (tether + row_sum_penalty)).sum()

    def log_weight(self, states: Array, logarithms: Array) -> Array:
        """The logarithm of the density relative to the Hilbert–Schmidt measure."""
        readout, weight = self.readout(logarithms)
        probabilities = self.model.probabilities(Point(states, readout))
        weight -= self.power * self.model.sampling.half_deviance(self.counts, probabilities).sum()
        if self.prior == "bures":  # Π_jk (λ_j + λ_k)^(−1/2)
            values = jnp.maximum(eigenvalues(states), jnp.finfo(weight.dtype).eps)
            weight -= 0.5 * jnp.log(values[:, :, None] + values[:, None, :]).sum()
        return weight

    def split(self, position: Array) -> tuple[Array, Array]:
        """The coordinates of the states, as real matrices, and those of the readout."""
        readout_start = self.size - self.anchor.size
        return position[:readout_start].reshape(self.state_shape), position[readout_start:]

    def states(self, matrices: Array) -> tuple[Array, Array]:
        """The states at these coordinates, and the logarithm of the Hilbert–Schmidt measure there.

        A matrix holds Re L below its diagonal, Im L above it, and ln L_jj on it. Arithmetic is real, which XLA
        vectorises.
        """
        size = matrices.shape[-1]
        real_type = matrices.dtype
        below = np.tri(size, k=-1, dtype=real_type)
        powers = 2 * np.arange(size, 0, -1, dtype=real_type)  # of each L_jj in the measure, with that of d ln L_jj
        first_free = 1 if self.inputs == 1 else 0  # For a state, L_00 is held at 1.
        free = (np.arange(size) >= first_free).astype(real_type)
        log_diagonal = diagonal(matrices)
        lower_real = matrices * below + jnp.exp(log_diagonal * free)[:, None, :] * identity_like(matrices)
        lower_imaginary = matrices.mT * below
        factors = self.frame @ jnp.concatenate([lower_real, lower_imaginary], 1)  # Re T above Im T
        real = factors[:, :size]
        imaginary = factors[:, size:]
        # Re(T T†) + Im(T T†) in one product. The first is its symmetric part, and the second its antisymmetric part.
        packed = jnp.concatenate([real + imaginary, imaginary - real], 2) @ jnp.concatenate([real, imaginary], 2).mT
        # The coordinate of a fixed L_00 stays in the position, unused, with a standard normal distribution.
        log_measure = (free * powers * log_diagonal - 0.5 * (1 - free) * log_diagonal**2).sum()
        if self.inputs > 1:
            channels, log_weight = self._trace_preserving(0.5 * lax.complex(packed + packed.mT, packed - packed.mT))
            return channels, log_measure + log_weight
        norms = trace(packed)
        packed = packed * (0.5 / norms)[:, None, None]
        states = lax.complex(packed + packed.mT, packed - packed.mT)
        return states, log_measure - size**2 * jnp.log(norms).sum()

    def _trace_preserving(self, matrices: Array) -> tuple[Array, Array]:
        """The Choi matrices J of positive matrices W, and the log weight of W that makes J uniform.

        W = (C ⊗ 1) J (C ⊗ 1)† with C C† = Y = Tr_out W, and dW = det(Y)^(D²/d − d) dJ dY for d inputs. Once that
        Jacobian is divided out, Y may have any density without changing that of J. It gets a Gaussian about the
        identity, as narrow as the posterior of J, which keeps J nearly linear in the coordinates.
        """
        marginal = input_marginal(matrices, self.inputs)
        size = matrices.shape[-1]
        lower, inverse = cholesky(marginal)
        log_jacobian = 2 * (size**2 / self.inputs - self.inputs) * jnp.log(diagonal(lower)).sum()
        excess = marginal - identity_like(marginal)
        precision = size**2 + self.power * self.counts.sum() / size
        channels = on_input(inverse, dagger(on_input(inverse, matrices))) / self.inputs
        return channels, -log_jacobian - 0.5 * precision * inner(excess, excess).sum()

    def log_density(self, position: Array) -> tuple[Array, Array]:
        """At a position of the gradient sampler. Also gives the states there."""
        matrices, logarithms = self.split(position)
        states, log_measure = self.states(matrices)
        return log_measure + self.log_weight(states, logarithms), states
