"""What the readouts that model photon counts share: which data suit them, and the references' estimate of the light."""

from collections.abc import Sequence

import numpy as np

from jaxtomo.description.binning import Edges, Sample, choose_edges_from_transition
from jaxtomo.description.experiment import Experiment, are_counts
from jaxtomo.description.outcomes import detector_groups, outcome_shape
from jaxtomo.errors import InputError
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.readouts.brightness import bright_ions, bright_remedy, determine_poisson
from jaxtomo.models.readouts.kind import ReadoutKind, one_bin_a_value, outcomes_a_detector, value_grid
from jaxtomo.models.readouts.photons import count_limit
from jaxtomo.models.readouts.references import largest_value, photon_names, readout_remedy, repeated_patterns
from jaxtomo.models.simulation.photon_shots import binned_transition

FIRST_FLIPS = 0.01
_LARGEST_MEAN = 5000
_MISSED_SHOTS = 20  # Where Poisson statistics expect this many large counts, seeing none has the probability 2e-9.


class PhotonKind(ReadoutKind):
    counts_photons = True

    def obstacle(self, experiment: Experiment, design: BaseDesign) -> str | None:
        reason = _why_not_photons(experiment)
        if reason is None and not determine_poisson(experiment, design):
            reason = "needs references of different brightness on every detector"
        return reason and f'noise = "{self.name}" {reason}'

    def references_to_add(self, experiment: Experiment, design: BaseDesign) -> str | None:
        return None if _why_not_photons(experiment) else repeated_patterns(experiment, ["0", "1"])

    def learnt_edges(
        self, experiment: Experiment, design: BaseDesign, training: Sequence[Sample], bins: tuple[int, ...]
    ) -> Edges:
        """References that are all bright or all dark do not show the peaks between them, but the model does."""
        guess = light_guess(experiment, design, training)
        edges: list[tuple[float, ...]] = []
        for size, count, background, bright in zip(outcomes_a_detector(experiment), bins, *guess, strict=True):
            values = count_limit(background + (size - 1) * bright)
            fine = binned_transition((size - 1,), one_bin_a_value([values]), background, bright, *[FIRST_FLIPS] * 2)
            edges += choose_edges_from_transition(fine, value_grid([values]), (count,), experiment.readout.binning)
        return tuple(edges)


def check_light(experiment: Experiment, design: BaseDesign, detector: int, bright: float, ions: float) -> None:
    """Refuse counts that a model of photons cannot hold. Each of so many ``ions`` adds ``bright`` on this detector."""
    if 0 < bright * ions < _LARGEST_MEAN:
        return
    remedy = bright_remedy(experiment) if bright <= 0 else readout_remedy(experiment, design, photon_names())
    raise InputError(
        f"{experiment.source}: an ion in |{experiment.space.bright}> adds {bright:.3g} counts on detector {detector}, "
        f'and noise = "{experiment.readout.noise}" takes from 0 to {_LARGEST_MEAN} in all. {remedy}'
    )


def _why_not_photons(experiment: Experiment) -> str | None:
    if detector_groups(experiment) is None:
        return "counts bright ions, and these outcomes are not numbers of ions"
    for run in experiment.runs:
        if run.data is not None and not are_counts(run.data.values):
            return f"needs whole photon counts, and the values of {run.place} are not photon counts"
    if _values_are_outcomes(experiment):
        return "needs photon counts, but these values are outcomes, such as bits, that were already thresholded"
    return None


def _values_are_outcomes(experiment: Experiment) -> bool:
    """Whether no value exceeds the number of ions on a detector, although photon counts of the same means would."""
    ions = max(outcome_shape(experiment)) - 1
    if largest_value(experiment) > ions:
        return False
    from scipy.special import pdtrc

    data = [run.data for run in experiment.runs if run.data is not None and run.shots]
    expected = sum(shots.total * pdtrc(ions, shots.counts @ shots.values / shots.total).sum() for shots in data)
    return experiment.is_scenario or expected > _MISSED_SHOTS


def light_guess(experiment: Experiment, design: BaseDesign, samples: Sequence[Sample]) -> np.ndarray:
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
