"""The bin edges of an experiment: given in its file, set by its kind of readout, or learnt from its references."""

from collections.abc import Sequence

import numpy as np

from jaxtomo.description.binning import Edges, Sample
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.limits import MAX_BINS
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.readouts.kind import kind_of, outcomes_a_detector


def given_edges(experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges | None:
    """None where they must be learnt."""
    return experiment.readout.edges or kind_of(experiment).default_edges(experiment, design, samples)


def learnt_edges(experiment: Experiment, design: BaseDesign, training: Sequence[Sample]) -> Edges:
    """``training`` has a sample for each run."""
    kind = kind_of(experiment)
    bins = experiment.readout.bins or kind.default_bins(outcomes_a_detector(experiment))
    check_bins(experiment, kind.bins_at_once(bins))
    if not any(training[index][1].sum() for index in np.flatnonzero(design.references).tolist()):
        raise InputError(f"{experiment.source}: the references have too few shots to choose bins. Give `edges`.")
    return kind.learnt_edges(experiment, design, training, bins)


def check_bins(experiment: Experiment, bins: int) -> None:
    if bins > MAX_BINS:
        raise InputError(f"{experiment.source}: {bins} bins are more than the limit of {MAX_BINS}. Use fewer.")
