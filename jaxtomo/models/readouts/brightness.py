"""What the runs on known states say of the light: that it differs between them, and which state shines."""

from collections.abc import Sequence

import numpy as np

from jaxtomo.description.experiment import Experiment, are_counts
from jaxtomo.description.outcomes import detector_groups
from jaxtomo.errors import InputError
from jaxtomo.models.designs.base import BaseDesign
from jaxtomo.models.readouts.kind import kind_of

_FEWEST_SHOTS = 100
_LEAST_SCORE = 4
_RARE = 1e-3  # the least probability of a bin, so that a few stray shots decide nothing
_LEAST_GAIN = 30  # in log-likelihood


def bright_ions(experiment: Experiment, design: BaseDesign) -> np.ndarray | None:
    """Each reference's mean number of bright ions on each detector. None where outcomes are not such numbers."""
    groups = detector_groups(experiment)
    if groups is None:
        return None
    return design.known[design.references] @ np.array(list(np.ndindex(*(len(group) + 1 for group in groups))))


def determine_poisson(experiment: Experiment, design: BaseDesign) -> bool:
    """Whether every detector has references of different brightness."""
    bright = bright_ions(experiment, design)
    return bright is not None and len(bright) > 1 and bool((np.ptp(bright, axis=0) > 0.01).all())


def light_errors(ions: np.ndarray, shots: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The standard errors of a detector's background and of its counts an ion, from the references' mean counts.

    Each reference has its mean number of bright ``ions``, its ``shots`` and the variance of its counts.
    """
    line = np.stack([np.ones_like(ions), ions], 1)
    information = line.T @ (line * (shots / variances)[:, None])
    return np.sqrt(np.diag(np.linalg.pinv(information)))


def light_separation(bright: float, ions: int, errors: np.ndarray) -> float:
    """One ion's light, in standard errors of the darkest or of the brightest outcome's mean count."""
    return float(bright / max(errors[0], ions * errors[1]))


def detector_warnings(
    experiment: Experiment, design: BaseDesign, samples: Sequence[tuple[np.ndarray, np.ndarray]]
) -> list[str]:
    """A fitted readout absorbs swapped references and a blind detector, so no model check would show them.

    It cannot absorb them for a leaked ion, which is tied to the dark or the bright state. That is refused.
    """
    ions = bright_ions(experiment, design) if kind_of(experiment).is_fitted else None
    used = [samples[index] for index in np.flatnonzero(design.references).tolist()]
    shots = np.array([counts.sum() for _, counts in used], float)
    if ions is None or shots.sum() < _FEWEST_SHOTS:
        return []
    blind = []
    inverted = []
    for detector, centred in enumerate((ions - shots @ ions / shots.sum()).T):
        if shots @ centred**2 < 0.01 * shots.sum():
            continue
        signals = [(np.arcsinh(values[:, detector]), counts) for values, counts in used]  # tames stray values
        mean = sum(counts @ signal for signal, counts in signals) / shots.sum()
        sums, squares = np.array([[counts @ (signal - mean) ** n for n in (1, 2)] for signal, counts in signals]).T
        # The correlation of the signal with the number of bright ions, in its standard errors.
        score = centred @ sums / np.sqrt(shots @ centred**2 * max(squares.sum() / shots.sum(), 1e-20))
        if abs(score) < _LEAST_SCORE:
            blind.append(detector)
        elif score < 0 and all(are_counts(values) for values, _ in used):
            inverted.append(detector)
    space = experiment.space
    fewer = f"give fewer counts for |{space.bright}> than for |{space.dark}>"
    if inverted and (space.levels > 2 or "leakage" in experiment.systematics):
        raise InputError(
            f"{experiment.source}: the references {fewer}, so a leaked ion would not read as "
            f"{experiment.readout.leaked}. {bright_remedy(experiment)}"
        )
    doubts = (
        (blind, "give the same mean signal for |0> and |1>. Check that the ions are seen, and which columns are read."),
        (inverted, f"{fewer}. {bright_remedy(experiment)}"),
    )
    return [
        f"On detector{'s' * (len(found) > 1)} {', '.join(map(str, found))}, the references {doubt}"
        for found, doubt in doubts
        if found
    ]


def check_fixed_readout(experiment: Experiment, design: BaseDesign, counts: np.ndarray, transition: np.ndarray) -> None:
    """Refuse a readout that is not fitted if the references fit it far better with bright and dark exchanged."""
    used = design.references
    if detector_groups(experiment) is None or not used.any():
        return
    # Exchanging bright and dark on every ion reverses the order of the outcomes.
    known = design.known[used]
    as_given = np.log(known @ transition + _RARE)
    exchanged = np.log(known[:, ::-1] @ transition + _RARE)
    if (counts[used] * (exchanged - as_given)).sum() > _LEAST_GAIN:
        raise InputError(
            f"{experiment.source}: the references read as if bright and dark were exchanged, and this readout is not "
            f"fitted. {bright_remedy(experiment)}"
        )


def bright_remedy(experiment: Experiment) -> str:
    """What to do when the state that should be dark gives more light."""
    ket = f"|{experiment.space.dark}>"
    if experiment.is_scenario:
        return "List the rows of [truth.readout] from no bright ion upwards, whichever state is bright."
    return (
        f'If {ket} is the bright state in your lab, set bright = "{ket}" in [readout] (--bright "{ket}"). '
        "Otherwise the references are swapped, or too few to tell."
    )
