"""The measurement of a channel: an input state, the channel, and a setting."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtomo.algebra.channels import blocks
from jaxtomo.algebra.hermitian import hermitian_part
from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.core.measurement import Measurement


@pytree
class ChannelMeasurement(Measurement):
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
        populations = table.at[self.places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return self.known + self.probes[:, None] * populations

    def adjoint(self, weights: Array) -> Array:
        inputs, outputs = self.sizes
        count = len(self.prepared)
        table = jnp.zeros((count * len(self.effects), weights.shape[1]), weights.dtype)
        table = table.at[self.places].add(
            self.probes[:, None] * weights, mode="promise_in_bounds", wrap_negative_indices=False
        )
        on_outputs = table.reshape(count, -1) @ self.effects.reshape(-1, outputs**2)
        plus, minus = jnp.split(self.prepared.T @ on_outputs, 2)  # the weights on Re + Im and on Re − Im
        images = lax.complex(plus + minus, plus - minus).reshape(inputs, inputs, outputs, outputs)
        return hermitian_part(images.transpose(0, 2, 1, 3).reshape(1, inputs * outputs, -1))
