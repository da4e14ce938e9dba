"""From an experiment to the model and the binned counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxtomo.core.model import Model
from jaxtomo.description.binning import Edges, Sample, bin_counts
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.training import training_and_kept
from jaxtomo.errors import InputError
from jaxtomo.models.designs.blocks import BlockDesign, uses_blocks
from jaxtomo.models.designs.dense import BaseDesign, Design
from jaxtomo.models.designs.direct import direct_model, with_split_phases
from jaxtomo.models.designs.local import LocalDesign
from jaxtomo.models.designs.pauli import PauliDesign
from jaxtomo.models.designs.rates import rate_bases
from jaxtomo.models.readouts import brightness
from jaxtomo.models.readouts.edges import check_bins, given_edges, learnt_edges, readout_model
from jaxtomo.models.readouts.fixed import FixedReadout
from jaxtomo.models.readouts.poisson import PoissonReadout
from jaxtomo.models.readouts.product import product_readout
from jaxtomo.models.readouts.references import FITTED, check_readout, readout_remedy
from jaxtomo.models.readouts.sparse import is_sparse, sparse_counts
from jaxtomo.models.sampling.multinomial import Multinomial


@dataclass(frozen=True, eq=False)
class Prepared:
    """An experiment that is ready to fit. Its arrays are NumPy's, in double precision."""

    experiment: Experiment
    design: BaseDesign
    model: Model
    counts: np.ndarray  # (runs, bins)
    edges: Edges
    bases: list[np.ndarray]  # for each unknown state, what its runs measure through an ideal readout
    training_shots: int
    warnings: tuple[str, ...]

    def measured(self, transition: np.ndarray, probabilities: np.ndarray | None = None) -> list[np.ndarray]:
        """For each unknown state, an orthonormal basis of what its runs measure through this readout.

        With an unknown rate that can depend on the fitted ``probabilities``. The default is the counts.
        """
        if self.experiment.has_unknown_rate and isinstance(self.design, Design):
            return self.bases if probabilities is None else rate_bases(self.design, probabilities[:, 0])
        values = np.linalg.svd(transition, compute_uv=False)
        return self.bases if len(values) == len(transition) and values[-1] > 1e-4 else self.design.bases(transition)


def prepare_data(experiment: Experiment, seed: int = 0, representation: str = "auto", sparse: bool = False) -> Prepared:
    """Bin the data. Bins that must be learnt take a tenth of the references' shots, which no fit then uses.

    ``sparse`` allows a model of only the outcomes that were seen, where there are too many others.
    """
    samples = [(run.data.values, run.data.counts) for run in experiment.runs if run.data is not None]
    if len(samples) < len(experiment.runs):
        raise InputError(
            f"{experiment.source} is a scenario: its runs have `shots` and no data. "
            "Draw data from it first, with `jaxtomo simulate`."
        )
    if experiment.is_direct:
        return prepare_direct(experiment)
    design, warnings = checked_design(experiment, representation)
    warnings += brightness.detector_warnings(experiment, design, samples)
    edges = given_edges(experiment, design, samples)
    kept = samples
    if edges is None:
        training, kept = training_and_kept(samples, design.references, seed)
        edges = learnt_edges(experiment, design, training)
    bins = [len(cuts) + 1 for cuts in edges]
    if sparse and is_sparse(experiment, bins):
        readout, counts = sparse_counts(experiment, product_readout(experiment, design, edges), kept, edges)
        prepared = assemble(experiment, design, samples, edges, counts, warnings)
        return replace(prepared, model=replace(prepared.model, readout=readout, span=None))
    check_bins(experiment, math.prod(bins))
    counts = np.array([bin_counts(*sample, edges) for sample in kept], float)
    prepared = assemble(experiment, design, samples, edges, counts, warnings)
    _check_possible(prepared)
    return prepared


def prepare_direct(experiment: Experiment) -> Prepared:
    """For data or a scenario whose runs have their own detectors. The result holds the runs that are fitted."""
    experiment = with_split_phases(experiment)
    design, model, counts, bases = direct_model(experiment)
    if experiment.has_unknown_rate:
        bases = rate_bases(design, counts[:, 0] / design.shots)
    edges = (tuple(map(float, range(counts.shape[1] - 1))),)
    prepared = Prepared(experiment, design, model, counts, edges, bases, 0, experiment.warnings)
    if not experiment.is_scenario:
        _check_possible(prepared)
    return prepared


def checked_design(experiment: Experiment, representation: str = "auto") -> tuple[BaseDesign, list[str]]:
    if experiment.is_direct:
        return prepare_direct(experiment).design, []
    design: BaseDesign
    if uses_blocks(experiment, representation):
        design = BlockDesign.of(experiment)
    else:
        design = PauliDesign.of(experiment) or LocalDesign.of(experiment) or Design.of(experiment)
    for name, shots in zip(experiment.unknown, design.shots[design.probes] @ design.owners, strict=True):
        if not shots:
            raise InputError(f"{experiment.source}: the state '{name}' has no shots. Add data, or remove its runs.")
    return design, check_readout(experiment, design)


def determines_readout(experiment: Experiment) -> bool:
    """Whether the readout is given, or can be fitted with these references."""
    if experiment.readout.noise not in FITTED:
        return True
    try:
        checked_design(replace(experiment, observables={}))
    except InputError:
        return False
    return True


def assemble(
    experiment: Experiment,
    design: BaseDesign,
    samples: Sequence[Sample],
    edges: Edges,
    counts: np.ndarray,
    warnings: Sequence[str],
) -> Prepared:
    readout = readout_model(experiment, design, samples, edges)
    bases = design.bases()
    model = Model(
        design.space(), design.measurement(), readout, Multinomial(), design.span(), (len(counts), counts.shape[1])
    )
    if (bins := math.prod(len(cuts) + 1 for cuts in edges)) < design.outcomes and not isinstance(readout, FixedReadout):
        warnings = [
            *warnings,
            f"{bins} bins cannot tell {design.outcomes} underlying outcomes apart, so less of the state "
            "is seen, and which part depends on the fitted readout. Use more bins.",
        ]
    if isinstance(readout, PoissonReadout) and min(map(len, edges)) < 2:
        warnings = [*warnings, "Two bins a detector do not determine the Poisson model's parameters. Use more bins."]
    training = round(design.shots.sum() - counts.sum())
    return Prepared(experiment, design, model, counts, edges, bases, training, (*experiment.warnings, *warnings))


def _check_possible(prepared: Prepared) -> None:
    """A fixed readout can rule out what was seen, and then no state has a finite likelihood."""
    design = prepared.design
    readout = prepared.model.readout
    if not isinstance(readout, FixedReadout):
        return
    brightness.check_fixed_readout(prepared.experiment, design, prepared.counts, np.asarray(readout.matrix))
    for run, index in np.argwhere((prepared.counts > 0) & (design.possible() @ readout.matrix <= 0))[:1]:
        remedy = "Check the state, the measurement and its units, or remove the run."
        if not prepared.experiment.is_direct:
            remedy = f"Fit the readout. {readout_remedy(prepared.experiment, design)} Or remove the run."
        raise InputError(
            f"{prepared.experiment.runs[run].place}: {prepared.counts[run, index]:.0f} shots fell in bin {index}, "
            f"which this state and readout make impossible. {remedy}"
        )
