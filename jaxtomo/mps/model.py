"""The likelihood of one state's shots and of the references, and draws from it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo import policy
from jaxtomo.algebra.multinomial import multinomial
from jaxtomo.algebra.pytree import Leaf, pytree, static
from jaxtomo.device import current
from jaxtomo.mps.ansatz import ChainPoint, Parts, effect_weights, normalised, transfer_matrices
from jaxtomo.mps.layouts import Layout, Tile


class ChainShots(NamedTuple):
    tiles: Tile  # each array with a leading axis of tiles
    references: Any  # (references, ions, bins): the histogram of each ion

    def with_counts(self, counts: Any) -> "ChainShots":
        return self._replace(tiles=self.tiles._replace(counts=counts * np.float32(1)))


@pytree
class ChainModel:
    """All that a fit needs but the shots. It is a pytree, so it passes through ``jit`` and ``vmap``."""

    ones: Leaf  # (references, ions): the probability that each ion is in |1> when it is read
    given: Leaf  # (ions, 2, bins): the readout, or None where it is fitted
    layout: Layout = static()
    is_shared: bool = static()  # whether all ions have one readout

    def transition(self, point: ChainPoint) -> Array:
        return point.transition if self.given is None else jnp.asarray(self.given, point.noise.dtype)

    def _parts(self, point: ChainPoint) -> Parts:
        matrices, _ = normalised(transfer_matrices(point))
        return Parts(matrices, effect_weights(self.transition(point)), jnp.sin(point.white) ** 2)

    def tile_bytes(self, shape: tuple[int, ...], ions: int, bond: int) -> float:
        """The memory that the gradient of one tile takes. ``shape`` is that of the counts."""
        return 32 * shape[1] * self.layout.vectors(ions, shape[2]) * bond**2

    def tiles_at_once(self, shape: tuple[int, ...], ions: int, bond: int) -> int:
        """One tile stays in a core's cache, but would leave a GPU waiting for the launches of its kernels."""
        if not current().batches_large:
            return 1
        groups = math.ceil(shape[0] * self.tile_bytes(shape, ions, bond) / policy.DEVICE_TILE_BYTES)
        return math.ceil(shape[0] / groups)

    def _at_once(self, point: ChainPoint, shots: ChainShots) -> int | None:
        count = self.tiles_at_once(shots.tiles.counts.shape, *point.tensors.shape[:2])
        return count if count > 1 else None

    def _in_references(self, point: ChainPoint) -> Array:
        zero, one = self.transition(point).swapaxes(0, 1)
        return zero + jnp.asarray(self.ones, zero.dtype)[..., None] * (one - zero)

    def of_references(self, point: ChainPoint, shots: ChainShots) -> Array:
        return _sum(shots.references * jnp.log(self._in_references(point) + 1e-30)) * (self.given is None)

    def log_probabilities(self, point: ChainPoint, shots: ChainShots) -> Array:
        """Of each entry of ``shots.tiles.counts``."""
        with jax.default_matmul_precision("highest"):
            parts = self._parts(point)
            of_tile = partial(self.layout.log_probabilities, parts)
            return lax.map(of_tile, shots.tiles, batch_size=self._at_once(point, shots))

    def log_likelihood(self, point: ChainPoint, shots: ChainShots) -> Array:
        """Of the state's shots and, where the readout is fitted, of the references."""
        return _sum(shots.tiles.counts * self.log_probabilities(point, shots)) + self.of_references(point, shots)

    def with_gradient(
        self, point_of: Callable, penalty: Callable, vector: Array, shots: ChainShots
    ) -> tuple[Array, Array]:
        """The penalised log-likelihood at ``point_of(vector)`` and its gradient, with the memory of few tiles."""

        def parts_of(moved: Array) -> tuple[Array, Parts]:
            point = point_of(moved)
            return self.of_references(point, shots) - penalty(point.tensors), self._parts(point)

        together = self._at_once(jax.eval_shape(point_of, vector), shots)
        tiles = jax.tree.map(partial(_in_groups, together), shots.tiles) if together else shots.tiles
        logarithms = jax.vmap(self.layout.log_probabilities, (None, 0)) if together else self.layout.log_probabilities

        def of_tile(parts: Parts, tile: Tile) -> Array:
            return _sum(tile.counts * logarithms(parts, tile))

        def added(total: Any, tile: Tile) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(of_tile)(parts, tile)), None

        with jax.default_matmul_precision("highest"):
            (first, parts), pull_back = jax.vjp(parts_of, vector)
            (value, on_parts), _ = lax.scan(added, (first, jax.tree.map(jnp.zeros_like, parts)), tiles)
            return value, pull_back((jnp.ones_like(first), on_parts))[0]

    def draw(self, key: Array, point: ChainPoint, shots: ChainShots, state: Any = 0) -> ChainShots:
        """Another experiment with the same settings and numbers of shots. One key gives each ``state`` other shots."""
        for_tiles, for_references = jax.random.split(key)
        for_tiles = jax.random.fold_in(for_tiles, state)
        with jax.default_matmul_precision("highest"):
            parts = self._parts(point)
            _, rights = normalised(parts.matrices)
            keys = jax.random.split(for_tiles, len(shots.tiles.counts))
            tiles = lax.map(
                lambda job: self.layout.draw(job[0], parts, rights, job[1]),
                (keys, shots.tiles),
                batch_size=self._at_once(point, shots),
            )
        if self.given is not None:
            return shots._replace(tiles=tiles)
        chances = self._in_references(point).reshape(-1, shots.references.shape[-1])
        references = multinomial(for_references, shots.references.sum(-1).ravel(), chances)
        return ChainShots(tiles, references.reshape(shots.references.shape))


def _in_groups(size: int, tiles: Array) -> Array:
    """The last group is filled up with tiles that have no shots."""
    filled = jnp.pad(tiles, [(0, -len(tiles) % size)] + [(0, 0)] * (tiles.ndim - 1))
    return filled.reshape(-1, size, *tiles.shape[1:])


def _sum(terms: Array) -> Array:
    """In double precision where JAX has that on, since a fit compares sums that differ in their seventh digit."""
    return terms.astype(float).sum()
