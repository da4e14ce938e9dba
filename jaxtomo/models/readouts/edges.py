"""From an experiment's readout section and its references to bin edges and a readout model."""

import math
from collections.abc import Sequence

import numpy as np

from jaxtomo.core.readout import Readout
from jaxtomo.description.binning import Edges, Sample, bin_counts, choose_edges, choose_edges_from_transition
from jaxtomo.description.experiment import Experiment, are_counts
from jaxtomo.description.outcomes import outcome_shape
from jaxtomo.errors import InputError
from jaxtomo.limits import MAX_BINS
from jaxtomo.models.designs.dense import BaseDesign
from jaxtomo.models.readouts.brightness import bright_ions, light_errors, light_separation
from jaxtomo.models.readouts.convolution import convolution_edges, convolution_readout
from jaxtomo.models.readouts.fixed import FixedReadout, PerfectReadout
from jaxtomo.models.readouts.free import FreeReadout
from jaxtomo.models.readouts.photons import bin_weights, count_limit
from jaxtomo.models.readouts.poisson import PoissonReadout
from jaxtomo.models.readouts.product import product_edges, product_readout
from jaxtomo.models.readouts.references import check_light
from jaxtomo.models.simulation.photon_shots import binned_transition

_FIRST_FLIPS = 0.01
_ERRORS_OF_ROOM = 8


def _outcomes_a_detector(experiment: Experiment) -> tuple[int, ...]:
    shape = outcome_shape(experiment)
    if len(shape) == experiment.detectors:
        return shape
    return (math.ceil(shape[0] ** (1 / experiment.detectors) - 1e-9),) * experiment.detectors


def _one_bin_a_value(sizes: Sequence[int]) -> Edges:
    return tuple(tuple(map(float, range(size - 1))) for size in sizes)


def given_edges(experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> Edges | None:
    """The edges where the file or the model fixes them. None where they must be learnt from the references."""
    spec = experiment.readout
    outcomes = _outcomes_a_detector(experiment)
    values = np.concatenate([values for values, _ in samples])
    whole = are_counts(values)
    if spec.edges is not None:
        return spec.edges
    if spec.transition is not None:
        columns = spec.transition.shape[1]
        sizes = (columns,) if len(outcomes) == 1 else outcomes
        if math.prod(sizes) != columns or not whole or (values >= sizes).any():
            raise InputError(
                f"{experiment.source}, readout: without `edges`, the {columns} columns of `transition` stand for the "
                "values 0, 1, 2, …, but the shots have other values. Give the `edges` that it was calibrated with."
            )
        if spec.bins is None:
            return _one_bin_a_value(sizes)
        return choose_edges_from_transition(spec.transition, _grid(sizes), spec.bins, spec.binning)
    if spec.bins is not None and spec.noise != "none":
        return None
    if spec.noise == "poisson":
        return _even_edges(experiment, _poisson_guess(experiment, design, samples))
    if spec.noise == "convolution":
        return convolution_edges(experiment, design, samples)
    if whole and (values < outcomes).all():
        return _one_bin_a_value(outcomes)
    if spec.noise == "none" and not design.references.any():
        raise InputError(
            f'{experiment.source}: with noise = "none" a value is the outcome itself, below {max(outcomes)}, but the '
            f"shots range from {values.min():g} to {values.max():g}. Give the thresholds as `edges`."
        )
    return None


def learnt_edges(experiment: Experiment, design: BaseDesign, training: Sequence[Sample]) -> Edges:
    """The edges that keep the most information about the underlying outcome. ``training`` has a sample a run."""
    spec = experiment.readout
    outcomes = _outcomes_a_detector(experiment)
    # With one detector, a bin for each peak and one for each overlap of two.
    bins = spec.bins or ((2 * outcomes[0] - 1,) if len(outcomes) == 1 and spec.noise != "none" else outcomes)
    check_bins(experiment, max(bins) if spec.noise == "product" else math.prod(bins))
    used = np.flatnonzero(design.references).tolist()
    if not any(training[index][1].sum() for index in used):
        raise InputError(f"{experiment.source}: the references have too few shots to choose bins. Give `edges`.")
    if spec.noise == "product":
        return product_edges(experiment, design, training, bins)
    if spec.noise not in ("poisson", "convolution"):
        return choose_edges([training[index] for index in used], design.known[used], bins, spec.binning)
    # References that are all bright or all dark do not show the peaks between them, but the model does.
    guess = _poisson_guess(experiment, design, training)
    edges: list[tuple[float, ...]] = []
    for size, count, background, bright in zip(outcomes, bins, *guess, strict=True):
        values = count_limit(background + (size - 1) * bright)
        fine = binned_transition((size - 1,), _one_bin_a_value([values]), background, bright, *[_FIRST_FLIPS] * 2)
        edges += choose_edges_from_transition(fine, _grid([values]), (count,), spec.binning)
    return tuple(edges)


def check_bins(experiment: Experiment, bins: int) -> None:
    if bins > MAX_BINS:
        raise InputError(f"{experiment.source}: {bins} bins are more than the limit of {MAX_BINS}. Use fewer.")


def readout_model(experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges) -> Readout:
    spec = experiment.readout
    shape = tuple(len(cuts) + 1 for cuts in edges)
    bins = math.prod(shape)
    outcomes = design.outcomes
    if spec.noise == "free":
        return FreeReadout(np.linalg.pinv(design.known * design.references[:, None]))
    if spec.noise == "product":
        return product_readout(experiment, design, edges)
    if spec.noise == "convolution":
        return convolution_readout(experiment, design, samples, edges)
    if spec.noise == "poisson":
        return _poisson_readout(experiment, design, samples, edges)
    if spec.transition is None:
        if bins != outcomes or (len(shape) == len(outcome_shape(experiment)) and shape != outcome_shape(experiment)):
            raise InputError(
                f'{experiment.source}, readout: noise = "none" needs one bin for each of the {outcomes} outcomes, '
                f"but the bins are {list(shape)}. Change `bins` or `edges`, or use another noise."
            )
        return PerfectReadout(np.eye(outcomes))
    columns = spec.transition.shape[1]
    if columns == bins:
        return FixedReadout(spec.transition)
    if len(edges) == 1 and columns > max(bins, *edges[0], 0):
        return FixedReadout(np.array([bin_counts(_grid([columns]), row, edges) for row in spec.transition]))
    raise InputError(
        f"{experiment.source}, readout: `transition` has {columns} columns, but there are {bins} bins. "
        "Give one column a bin, or with one detector one column a photon count."
    )


def _poisson_readout(
    experiment: Experiment, design: BaseDesign, samples: Sequence[Sample], edges: Edges
) -> PoissonReadout:
    guess = _poisson_guess(experiment, design, samples)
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
        guess=np.array([*guess.ravel(), _FIRST_FLIPS, _FIRST_FLIPS]),
        ions=tuple(ions.tolist()),
        highest=highest.ravel(),
        light_separation=np.float64(min(map(light_separation, guess[1], ions, errors))),
    )


def _grid(sizes: Sequence[int]) -> np.ndarray:
    return np.array(list(np.ndindex(*sizes)), float)


def _poisson_guess(experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> np.ndarray:
    """Each detector's background and counts an ion, (2, detectors), from the references' mean counts."""
    ions = bright_ions(experiment, design)
    assert ions is not None
    used = [samples[index] for index in np.flatnonzero(design.references).tolist()]
    root = np.sqrt([counts.sum() for _, counts in used])
    guess = []
    for detector, lit in enumerate(ions.T):
        means = [_robust_mean(values[:, detector], counts) for values, counts in used]
        background, bright = np.linalg.lstsq(np.stack([root, root * lit], 1), root * means, rcond=None)[0]
        check_light(experiment, design, detector, bright, lit.max())
        guess.append([max(background, 1e-3 * bright), bright])
    return np.array(guess).T


def _robust_mean(values: np.ndarray, counts: np.ndarray) -> float:
    """The mean, with stray counts far above the rest pulled in."""
    if not counts.sum():
        return 0.0
    top = np.quantile(values, 0.9, weights=counts, method="inverted_cdf")
    return float(np.average(np.minimum(values, 10 * top + 50), weights=counts))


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
