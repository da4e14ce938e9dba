"""What a value of `noise` stands for: when it applies, how its bins are chosen, and the readout that it builds."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from jaxtomo import registry
from jaxtomo.core.parts import check_readout_part, first_transition
from jaxtomo.core.readout import Readout
from jaxtomo.description.binning import Edges, Sample, choose_edges
from jaxtomo.description.experiment import Experiment, are_counts
from jaxtomo.description.outcomes import outcome_shape
from jaxtomo.errors import InputError
from jaxtomo.models.designs.base import BaseDesign


class ReadoutKind:
    """The defaults suit a fitted readout that takes any values. The registry lists the kinds."""

    name: ClassVar[str]
    is_fitted: ClassVar[bool] = True
    counts_photons: ClassVar[bool] = False

    def readout(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges) -> Readout:
        raise NotImplementedError

    def obstacle(self, experiment: Experiment, design: BaseDesign) -> str | None:
        """Why these runs cannot give such a readout, or None if they can."""
        return None

    def references_to_add(self, experiment: Experiment, design: BaseDesign) -> str | None:
        """Those that would remove the obstacle, or None if none would."""
        return None

    def warnings(self, experiment: Experiment, design: BaseDesign) -> list[str]:
        """Of references that suffice, but barely."""
        return []

    def bin_warnings(self, edges: Edges, outcomes: int) -> list[str]:
        bins = math.prod(len(cuts) + 1 for cuts in edges)
        if bins >= outcomes or not self.is_fitted:
            return []
        return [
            f"{bins} bins cannot tell {outcomes} underlying outcomes apart, so less of the state "
            "is seen, and which part depends on the fitted readout. Use more bins."
        ]

    def default_edges(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges | None:
        """Where the file gives no `edges`. None if they must be learnt from the references."""
        outcomes = outcomes_a_detector(experiment)
        if experiment.readout.bins is None and values_below(samples, outcomes):
            return one_bin_a_value(outcomes)
        return None

    def default_bins(self, outcomes: tuple[int, ...]) -> tuple[int, ...]:
        """How many to learn. With one detector, a bin for each peak and one for each overlap of two."""
        return (2 * outcomes[0] - 1,) if len(outcomes) == 1 else outcomes

    def bins_at_once(self, bins: tuple[int, ...]) -> int:
        """The size of the table from which edges are learnt."""
        return math.prod(bins)

    def learnt_edges(
        self, experiment: Experiment, design: BaseDesign, training: Sequence[Sample], bins: tuple[int, ...]
    ) -> Edges:
        """The edges that keep the most information about the underlying outcome. ``training`` has a sample a run."""
        used = np.flatnonzero(design.references).tolist()
        return choose_edges([training[index] for index in used], design.known[used], bins, experiment.readout.binning)


class CustomKind(ReadoutKind):
    """A readout that the user gives as an object. It knows its bins, so none are learnt."""

    name = "custom"

    def _first_transition(self, experiment: Experiment, bins: int) -> np.ndarray:
        return first_transition(experiment.readout.custom, (len(experiment.runs), bins))

    def default_edges(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges | None:
        if experiment.readout.bins is not None:
            raise InputError(
                f"{experiment.source}: a readout of your own must know its bins. Give `edges`, not `bins`."
            )
        columns = self._first_transition(experiment, design.outcomes).shape[-1]
        return one_bin_a_value(column_grid(experiment, samples, columns))

    def readout(self, experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges) -> Readout:
        bins = math.prod(len(cuts) + 1 for cuts in edges)
        check_readout_part(experiment.readout.custom, design.outcomes, (len(experiment.runs), bins))
        return experiment.readout.custom


def kind_named(name: str) -> ReadoutKind:
    return CustomKind() if name == CustomKind.name else registry.kind("readout", name)()


def kind_of(experiment: Experiment) -> ReadoutKind:
    return kind_named(experiment.readout.noise)


def fitted_kinds() -> list[ReadoutKind]:
    return [kind for kind in map(kind_named, registry.names("readout")) if kind.is_fitted]


def values_below(samples: Sequence[Sample], sizes: Sequence[int]) -> bool:
    """Whether each detector's values are among 0, 1, … up to its size less one."""
    values = np.concatenate([values for values, _ in samples])
    return are_counts(values) and bool((values < sizes).all())


def column_grid(experiment: Experiment, samples: Sequence[Sample], columns: int) -> tuple[int, ...]:
    """How many values each detector has, where the columns of a given transition matrix stand for values."""
    outcomes = outcomes_a_detector(experiment)
    sizes = (columns,) if len(outcomes) == 1 else outcomes
    if math.prod(sizes) != columns or not values_below(samples, sizes):
        raise InputError(
            f"{experiment.source}, readout: without `edges`, the {columns} columns of `transition` stand for the "
            "values 0, 1, 2, …, but the shots have other values. Give the `edges` that it was calibrated with."
        )
    return sizes


def outcomes_a_detector(experiment: Experiment) -> tuple[int, ...]:
    shape = outcome_shape(experiment)
    if len(shape) == experiment.detectors:
        return shape
    return (math.ceil(shape[0] ** (1 / experiment.detectors) - 1e-9),) * experiment.detectors


def one_bin_a_value(sizes: Sequence[int]) -> Edges:
    return tuple(tuple(map(float, range(size - 1))) for size in sizes)


def value_grid(sizes: Sequence[int]) -> np.ndarray:
    return np.array(list(np.ndindex(*sizes)), float)
