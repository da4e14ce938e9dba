"""Channels as a state space, and their measurement.

A channel with Choi matrix J and input dimension d is held as the state J / d. An input σ and an effect Π
are then the one effect d σᵀ ⊗ Π, and preserving the trace is the linear constraint Tr_out(J / d) = 1 / d.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.channels import blocks
from jaxtomo.algebra.hermitian import cholesky, dagger, hermitian_part, identity_like, is_positive
from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.models.readout import FixedReadout
from jaxtomo.models.states import DensityMatrices


@pytree
class Channels(DensityMatrices):
    """Completely positive, trace-preserving maps. ``dimension`` is that of the input times that of the output."""

    inputs: int = static(kw_only=True)

    @property
    def outputs(self) -> int:
        return self.dimension // self.inputs

    @property
    def pinned(self) -> int:
        """How many coordinates all channels share: those along H ⊗ 1, with which a span's basis starts."""
        return self.inputs**2

    def marginal(self, matrices: Array) -> Array:
        """d · Tr_out, which is the identity for a channel."""
        identity = jnp.eye(self.outputs, dtype=matrices.dtype)[:, None]
        return self.inputs * (blocks(matrices, self.inputs) * identity).sum((-3, -1))

    def marginal_of_product(self, left: Array, right: Array) -> Array:
        """``marginal(left @ right)`` for a Hermitian ``right``, without the whole product."""
        rows = (len(left), self.inputs, -1)
        return self.inputs * left.reshape(rows) @ dagger(right.reshape(rows))

    def lifted(self, matrices: Array) -> Array:
        """H ⊗ 1."""
        identity = jnp.eye(self.outputs, dtype=matrices.dtype)[:, None]
        return (matrices[:, :, None, :, None] * identity).reshape(len(matrices), self.dimension, self.dimension)

    def conjugated(self, operators: Array, matrices: Array) -> Array:
        """(A ⊗ 1) M (A ⊗ 1)† for a Hermitian M."""
        rows = (len(matrices), self.inputs, -1)
        half = dagger((operators @ matrices.reshape(rows)).reshape(matrices.shape))
        return (operators @ half.reshape(rows)).reshape(matrices.shape)

    def normalised(self, states: Array) -> Array:
        return self.conjugated(cholesky(self.marginal(states))[1], states)

    def _reduced(self, states: Array, gradient: Array) -> Array:
        return gradient - self.lifted(hermitian_part(self.marginal_of_product(gradient, states)))

    def gap(self, states: Array, gradient: Array) -> Array:
        """λmax(G − Λ ⊗ 1), with Λ the Hermitian part of Tr_out(G J): by duality, no channel gains more than this."""
        return jnp.linalg.eigvalsh(self._reduced(states, gradient))[:, -1].sum()

    def gap_is_below(self, states: Array, gradient: Array, tolerance: Array) -> Array:
        return is_positive(tolerance / self.count * identity_like(gradient) - self._reduced(states, gradient)).all()


@pytree
class ChannelMeasurement:
    """Applies the channel to each distinct input, and then each distinct setting. No σᵀ ⊗ Π is ever formed."""

    prepared: Leaf  # (inputs, 2 d²): the real and then the imaginary parts of d σ
    effects: Leaf  # (settings, outcomes, d_out²), in the coordinates of ``as_vectors``
    places: Leaf  # (runs,): input · settings + setting
    probes: Leaf  # (runs,): 1 for a run through the channel, and 0 for a reference
    known: Leaf  # (runs, outcomes), zero for probes
    sizes: tuple[int, int] = static()  # the dimensions of the input and the output

    @property
    def cost(self) -> float:
        return float(self.prepared.size * self.sizes[1] ** 2 + len(self.prepared) * self.effects.size)

    @property
    def rows(self) -> Array:
        """As for a dense measurement, with every run counted as a probe."""
        return jnp.diag(self.probes)

    def apply(self, states: Array) -> Array:
        images = blocks(states[0], self.sizes[0]).transpose(0, 2, 1, 3).reshape(self.sizes[0] ** 2, -1)
        outputs = self.prepared @ jnp.concatenate([images.real + images.imag, images.real - images.imag])
        table = (outputs @ self.effects.reshape(-1, outputs.shape[1]).T).reshape(-1, self.known.shape[1])
        seen = table.at[self.places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return self.known + self.probes[:, None] * seen

    def adjoint(self, weights: Array) -> Array:
        inputs, outputs = self.sizes
        count = len(self.prepared)
        table = jnp.zeros((count * len(self.effects), weights.shape[1]), weights.dtype)
        table = table.at[self.places].add(
            self.probes[:, None] * weights, mode="promise_in_bounds", wrap_negative_indices=False
        )
        plus, minus = jnp.split(self.prepared.T @ (table.reshape(count, -1) @ self.effects.reshape(-1, outputs**2)), 2)
        images = lax.complex(plus + minus, plus - minus).reshape(inputs, inputs, outputs, outputs)
        return hermitian_part(images.transpose(0, 2, 1, 3).reshape(1, inputs * outputs, -1))

    def shots_on_states(self, shots: Array) -> Array:
        return (shots @ self.probes)[None]


@pytree
class PostselectedReadout(FixedReadout):
    """Detectors that miss shots, when nobody counted the misses. Each run is conditioned on a detection."""

    global_gap: ClassVar[bool] = False

    def apply(self, parameters: Array, populations: Array) -> Array:
        detected = populations @ self.matrix
        return detected / detected.sum(-1, keepdims=True)
