"""A detector an ion, each with its own small transition matrix. Q is their product, and is applied factor by factor.

The parameters are (ions, contexts, bins a detector). An ion's context is its own bit, or with crosstalk
the three bits (left neighbour, itself, right neighbour), where a missing neighbour counts as dark.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import cholesky, identity_like
from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.readout import Readout, Response
from jaxtomo.description.binning import Edges, Sample, choose_edges
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import detector_groups
from jaxtomo.errors import InputError
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.readouts.free import FreeReadout
from jaxtomo.models.readouts.kind import ReadoutKind
from jaxtomo.models.readouts.references import repeated_patterns
from jaxtomo.models.readouts.rivals import blurred, table_separation

_TELLING = 0.05  # roughly the share of the shots in which a rare error can be told from a right answer
_GROUP = 4  # ions whose factors are multiplied out, so that each pass over the populations is a fair-sized product


def contexts(ions: int, crosstalk: bool) -> np.ndarray:
    """(ions, outcomes, contexts): 1 where an outcome gives an ion that context."""
    padded = np.arange(2**ions) << 1
    places = np.arange(ions)[::-1, None]
    return np.eye(8)[padded >> places & 7] if crosstalk else np.eye(2)[padded >> (places + 1) & 1]


@pytree
class ProductReadout(FreeReadout):
    """The likelihood is concave in each factor, and the gap is the sum of the factors' gaps."""

    name: ClassVar[str] = "product"
    has_unbiased_weights: ClassVar[bool] = True
    needs_settling: ClassVar[bool] = True
    contexts: Leaf  # as from ``contexts``. ``unmixing`` is (ions, contexts, runs).

    def apply(self, parameters: Array, populations: Array) -> Array:
        ions = len(parameters)
        runs = len(populations)
        if parameters.shape[1] == 2:
            for first in range(0, ions, _GROUP):
                factor = reduce(jnp.kron, parameters[first : first + _GROUP])
                populations = jnp.einsum("rkx,kc->rxc", populations.reshape(runs, len(factor), -1), factor)
            return populations.reshape(runs, -1)
        # Sweep along the chain. Axes: runs and bins so far; the bits of the last, this and the next ion; the rest.
        swept = populations.reshape(runs, 1, -1)
        for index, table in enumerate(parameters.reshape(ions, 2, 2, 2, -1)):
            left = swept.shape[1]
            right = 1 + (index < ions - 1)
            swept = swept.reshape(len(swept), left, 2, right, -1)
            swept = sum(
                swept[:, bit, None] * jnp.moveaxis(table[bit, :, :right], -1, 0)[..., None] for bit in range(left)
            )  # type: ignore[assignment]
            swept = swept.reshape(-1, 2, swept.shape[-2] * swept.shape[-1])
        return swept.sum(1).reshape(runs, -1)

    def transition(self, parameters: Array) -> Array:
        rows = self.contexts @ parameters
        return reduce(lambda joint, factor: (joint[:, :, None] * factor[:, None]).reshape(len(factor), -1), rows)

    def marginals(self, frequencies: Array) -> Array:
        """Each ion's own histogram in each run, (ions, runs, bins)."""
        ions = len(self.unmixing)
        runs = len(frequencies)
        bins = round(frequencies.shape[1] ** (1 / ions))
        return jnp.stack([frequencies.reshape(runs, bins**i, bins, -1).sum((1, 3)) for i in range(ions)])

    def unmixed(self, frequencies: Array) -> Array:
        return self.unmixing @ self.marginals(frequencies)

    def for_references(self, populations: np.ndarray) -> Readout:
        return replace(self, unmixing=np.linalg.pinv(populations @ self.contexts))

    def parameters_for(self, transition: np.ndarray) -> np.ndarray | None:
        return None

    def weights_on_bins(self, parameters: Array, populations: Array, on_outcomes: Array) -> Array:
        """The references get weights too, so that their noise is in the interval."""
        # Each bin is weighed against its probability for a mixed state, which is close to a product over the ions.
        rows = self.contexts @ parameters
        mixed = rows.mean(1, keepdims=True)
        normal = math.prod(ion @ (ion / mean).T for ion, mean in zip(rows, mixed, strict=True))
        solution = jnp.linalg.solve(normal, on_outcomes.T).T
        solved = jnp.linalg.norm(solution @ normal - on_outcomes) <= 1e-7 * jnp.linalg.norm(on_outcomes)
        weights = self._on_held_bins(self.apply(parameters / mixed, solution))
        # Take off slope · (the references' estimate − the fitted readout). A run's frequencies sum to one.
        slope = jax.grad(lambda moved: (weights * self.apply(moved, populations)).sum())(parameters)
        weights -= jax.grad(lambda frequencies: (slope * self.unmixed(frequencies)).sum())(weights)
        reference = jnp.abs(self.unmixing).sum((0, 1)).argmax()
        weights = weights.at[reference].add((slope * parameters).sum())
        return jnp.where(solved, weights, jnp.nan)

    def _on_held_bins(self, weights: Array) -> Array:
        return weights

    def separation(self, counts: Array) -> Array:
        """Of dark and bright, for the ion where it is least."""
        tables = self.unmixing, self.marginals(counts)
        return jax.lax.map(lambda ion: table_separation(ion[0], ion[1], 2), tables).min()

    def rivals(self, parameters: Array) -> Array:
        """With dark and bright exchanged for each ion, and for all."""
        ions, count, _ = parameters.shape
        exchanged = parameters[:, np.arange(count) ^ (1 if count == 2 else 0b010)]
        chosen = np.vstack([np.eye(ions, dtype=bool), np.ones(ions, bool)])
        return jnp.concatenate([jnp.where(chosen[..., None, None], exchanged, parameters), blurred(parameters)])

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        jacobian = jax.jacfwd(self.transition)(parameters).reshape(blocks.shape[1], len(blocks), -1)
        curvature = jnp.einsum("kci,ckj->ij", jacobian, jnp.einsum("ckl,lcj->ckj", blocks, jacobian))
        _, root = cholesky(curvature + (stiffness.ravel() + 1) * identity_like(curvature))
        sums = root.reshape(len(root), -1, parameters.shape[-1]).sum(-1)
        normals = cholesky(sums.T @ sums)[1] @ sums.T

        def respond(forces: Array) -> Array:
            half = forces.reshape(len(forces), -1) @ root.T
            return ((half - half @ normals.T @ normals) @ root).reshape(forces.shape)

        return respond

    def scaling(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Response:
        softness = parameters / (_TELLING * self._shots(parameters, populations, information) + jnp.abs(gradient))

        def respond(forces: Array) -> Array:
            return softness * (forces - (softness * forces).sum(-1, keepdims=True) / softness.sum(-1, keepdims=True))

        return respond

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        centred = gradient - (parameters * gradient).sum(-1, keepdims=True)
        return parameters * centred / self._shots(parameters, populations, information)

    def _shots(self, parameters: Array, populations: Array, information: Array) -> Array:
        """How many shots find each ion in each context, (ions, contexts, 1)."""
        shots = (information * self.apply(parameters, populations)).max(-1)
        return (shots @ populations @ self.contexts)[..., None] + 1

    def project(self, parameters: Array) -> Array:
        return super().project(parameters.reshape(-1, parameters.shape[-1])).reshape(parameters.shape)

    def describe(self, parameters: Array) -> dict[str, float | list[float]]:
        # What the outer ions would do with a bright neighbour on their open side is not a figure.
        return {"factors": np.where(np.asarray(self.contexts).sum(1)[..., None] > 0, parameters, np.nan).tolist()}


def _reference_contexts(experiment: Experiment, design: BaseDesign) -> tuple[np.ndarray, np.ndarray]:
    """The contexts, and their probabilities in each reference, (ions, runs, contexts)."""
    table = contexts(experiment.space.sites, experiment.readout.crosstalk)
    return table, (design.known * design.references[:, None]) @ table


class ProductKind(ReadoutKind):
    name = "product"

    def obstacle(self, experiment: Experiment, design: BaseDesign) -> str | None:
        if detector_groups(experiment) != tuple((site,) for site in range(experiment.space.sites)):
            return 'noise = "product" needs a detector an ion (kind = "individual")'
        table, seen = _reference_contexts(experiment, design)
        open_ions = np.flatnonzero(np.linalg.matrix_rank(seen, tol=1e-7) < table.any(1).sum(-1))
        return f"the references do not determine the readout of ion {open_ions[0]}" if len(open_ions) else None

    def references_to_add(self, experiment: Experiment, design: BaseDesign) -> str | None:
        if detector_groups(experiment) != tuple((site,) for site in range(experiment.space.sites)):
            return None
        patterns = [f"{bits:03b}" for bits in range(8)] if experiment.readout.crosstalk else ["0", "1"]
        return repeated_patterns(experiment, patterns)

    def bins_at_once(self, bins: tuple[int, ...]) -> int:
        return max(bins)

    def learnt_edges(
        self,
        experiment: Experiment,
        design: BaseDesign,
        training: Sequence[tuple[np.ndarray, np.ndarray]],
        bins: tuple[int, ...],
    ) -> Edges:
        """Each ion's edges from its own detector's signal alone."""
        used = np.flatnonzero(design.references).tolist()
        ion_bits = design.known[used] @ contexts(len(bins), False)
        edges = []
        for ion, count in enumerate(bins):
            marginals = []
            for values, counts in (training[index] for index in used):
                distinct, places = np.unique(values[:, ion], return_inverse=True)
                marginals.append((distinct[:, None], np.bincount(places, counts, len(distinct)).astype(np.int64)))
            edges.append(choose_edges(marginals, ion_bits[ion], (count,), experiment.readout.binning)[0])
        return tuple(edges)

    def readout(
        self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges
    ) -> ProductReadout:
        table, seen = _reference_contexts(experiment, design)
        if len({len(cuts) for cuts in edges}) > 1:
            raise InputError(
                f'{experiment.source}: noise = "product" needs equally many bins on all detectors, but they '
                f"have {[len(cuts) + 1 for cuts in edges]}. Change `bins` or `edges`."
            )
        return ProductReadout(np.linalg.pinv(seen), table)
