"""Readouts that have nothing to fit."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.core.readout import Readout, Response
from jaxtomo.description.binning import Edges, Sample, bin_counts, choose_edges_from_transition
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import outcome_shape
from jaxtomo.errors import InputError
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.readouts.kind import (
    ReadoutKind,
    column_grid,
    one_bin_a_value,
    outcomes_a_detector,
    value_grid,
    values_below,
)


@pytree
class FixedReadout(Readout):
    """A calibrated or perfect readout. It has no parameters."""

    name: ClassVar[str] = "fixed"
    global_gap: ClassVar[bool] = True
    is_fixed: ClassVar[bool] = True
    has_unbiased_weights: ClassVar[bool] = True
    _takes_empty_runs: ClassVar[bool] = True
    matrix: Leaf

    def transition(self, parameters: Array) -> Array:
        return self.matrix

    def start(self, counts: Array) -> Array:
        return jnp.zeros(0, counts.dtype)

    def interior(self, parameters: Array, margin: Array) -> Array:
        return parameters

    def scatter(self, key: Array, parameters: Array) -> Array:
        return parameters

    def gap(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        return jnp.zeros((), parameters.dtype)

    def response(self, parameters: Array, blocks: Array, stiffness: Array) -> Response:
        return lambda forces: forces

    def direction(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Array:
        return gradient

    def project(self, parameters: Array) -> Array:
        return parameters

    def describe(self, parameters: Array) -> dict[str, Any] | None:
        return None

    def parameters_for(self, transition: np.ndarray) -> np.ndarray | None:
        return np.zeros(0)


@pytree
class PerfectReadout(FixedReadout):
    """Each outcome has a bin of its own, so there is nothing to multiply."""

    def apply(self, parameters: Array, populations: Array) -> Array:
        return populations

    def scaling(self, parameters: Array, gradient: Array, populations: Array, information: Array) -> Response:
        return lambda forces: forces


@pytree
class PostselectedReadout(FixedReadout):
    """Detectors that miss shots, when nobody counted the misses. Each run is conditioned on a detection."""

    name: ClassVar[str] = "postselected"
    global_gap: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False
    _takes_empty_runs: ClassVar[bool] = False

    def apply(self, parameters: Array, populations: Array) -> Array:
        detected = populations @ self.matrix
        return detected / detected.sum(-1, keepdims=True)


class PerfectKind(ReadoutKind):
    name = "none"
    is_fitted = False

    def default_edges(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges | None:
        outcomes = outcomes_a_detector(experiment)
        if values_below(samples, outcomes):
            return one_bin_a_value(outcomes)
        if design.references.any():
            return None
        values = np.concatenate([values for values, _ in samples])
        raise InputError(
            f'{experiment.source}: with noise = "none" a value is the outcome itself, below {max(outcomes)}, but the '
            f"shots range from {values.min():g} to {values.max():g}. Give the thresholds as `edges`."
        )

    def default_bins(self, outcomes: tuple[int, ...]) -> tuple[int, ...]:
        return outcomes

    def readout(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges) -> Readout:
        bins = tuple(len(cuts) + 1 for cuts in edges)
        outcomes = outcome_shape(experiment)
        if math.prod(bins) != design.outcomes or (len(bins) == len(outcomes) and bins != outcomes):
            raise InputError(
                f'{experiment.source}, readout: noise = "none" needs one bin for each of the {design.outcomes} '
                f"outcomes, but the bins are {list(bins)}. Change `bins` or `edges`, or use another noise."
            )
        return PerfectReadout(np.eye(design.outcomes))


class CalibratedKind(ReadoutKind):
    """The file gives the transition matrix."""

    name = "fixed"
    is_fitted = False

    def default_edges(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges | None:
        spec = experiment.readout
        assert spec.transition is not None
        sizes = column_grid(experiment, samples, spec.transition.shape[1])
        if spec.bins is None:
            return one_bin_a_value(sizes)
        return choose_edges_from_transition(spec.transition, value_grid(sizes), spec.bins, spec.binning)

    def readout(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges) -> Readout:
        transition = experiment.readout.transition
        assert transition is not None
        bins = math.prod(len(cuts) + 1 for cuts in edges)
        columns = transition.shape[1]
        if columns == bins:
            return FixedReadout(transition)
        if len(edges) == 1 and columns > max(bins, *edges[0], 0):
            return FixedReadout(np.array([bin_counts(value_grid([columns]), row, edges) for row in transition]))
        raise InputError(
            f"{experiment.source}, readout: `transition` has {columns} columns, but there are {bins} bins. "
            "Give one column a bin, or with one detector one column a photon count."
        )
