"""Whether the references and the values suit the readout model, and what would work if they do not.

A refusal names only models that pass the same checks, so following it does not lead to another refusal of this kind.
"""

import numpy as np

from jaxtomo.description.experiment import Experiment, are_counts
from jaxtomo.description.outcomes import detector_groups, outcome_labels, outcome_shape, underlying_povm
from jaxtomo.errors import InputError
from jaxtomo.models.designs.blocks import BlockDesign
from jaxtomo.models.designs.dense import BaseDesign, populations
from jaxtomo.models.measurements.local import reads_each_qubit
from jaxtomo.models.readouts.brightness import bright_remedy, determine_poisson
from jaxtomo.models.readouts.product import product_obstacle
from jaxtomo.notation import parse_pulses
from jaxtomo.notation.states import BRIGHT_AND_DARK

FITTED = ("free", "product", "poisson", "convolution")

_SMALLEST = 1e-7
_POORLY_CONDITIONED = 100
_LARGEST_MEAN = 5000
_MOST_NAMED = 32  # outcomes, up to which the missing references are worked out
_OF_PHOTONS = ("poisson", "convolution")
_MISSED_SHOTS = 20  # Where Poisson statistics expect this many large counts, seeing none has the probability 2e-9.


def check_readout(experiment: Experiment, design: BaseDesign) -> list[str]:
    """Refuse a fitted readout that these runs cannot give, and return the warnings about one that they can."""
    noise = experiment.readout.noise
    if noise == "free":
        return check_free(experiment, design)
    if noise in FITTED:
        _require(experiment, design, noise)
    return []


def _require(experiment: Experiment, design: BaseDesign, model: str) -> None:
    if (obstacle := _obstacle(experiment, design, model)) is not None:
        raise InputError(f"{experiment.source}: {obstacle}. {readout_remedy(experiment, design)}")


def check_free(experiment: Experiment, design: BaseDesign) -> list[str]:
    """Refuse references that leave a free transition matrix open, and warn of ones that barely fix it."""
    _require(experiment, design, "free")
    condition = np.linalg.cond(np.unique(design.known[design.references].round(9), axis=0))
    if condition < _POORLY_CONDITIONED:
        return []
    otherwise = ""
    if others := [model for model in _suitable(experiment, design) if model != "free"]:
        otherwise = f", or use {_spelt(others)}"
    elif determine_poisson(experiment, design):
        otherwise = f", or record photon counts and use {_spelt(list(_OF_PHOTONS))}"
    return [
        f"The references determine a free readout poorly: their populations have condition number {condition:.3g}. "
        f"Add references with other populations{otherwise}."
    ]


def check_light(experiment: Experiment, design: BaseDesign, detector: int, bright: float, ions: float) -> None:
    """Refuse counts that a model of photons cannot hold. Each of so many ``ions`` adds ``bright`` on this detector."""
    if 0 < bright * ions < _LARGEST_MEAN:
        return
    remedy = bright_remedy(experiment) if bright <= 0 else readout_remedy(experiment, design, _OF_PHOTONS)
    raise InputError(
        f"{experiment.source}: an ion in |{experiment.space.bright}> adds {bright:.3g} counts on detector {detector}, "
        f'and noise = "{experiment.readout.noise}" takes from 0 to {_LARGEST_MEAN} in all. {remedy}'
    )


def readout_remedy(experiment: Experiment, design: BaseDesign, failed: tuple[str, ...] = ()) -> str:
    """What to do when the readout model does not work: add references, or use a model that has not ``failed``."""
    noise = experiment.readout.noise
    others = [model for model in _suitable(experiment, design) if model not in (noise, *failed)]
    sentences = _about_named_states(experiment)
    if noise in FITTED and (runs := _references_to_add(experiment, design, noise)):
        sentences.append(f"Add {runs}.")
    elif not others and (runs := _references_to_add(experiment, design, "free")):
        sentences.append(f"Add {runs}, and use {_spelt(['free'])}.")
    if others:
        sentences.append(f"With the present references, use {_spelt(others)}.")
    elif not design.references.any():
        thresholds = (
            "" if _largest_value(experiment) < max(outcome_shape(experiment)) else " with thresholds as `edges`"
        )
        sentences.append(
            f"Or give a calibrated `transition` in [readout], or for a perfect readout {_spelt(['none'])}{thresholds}."
        )
    return " ".join(sentences)


def _suitable(experiment: Experiment, design: BaseDesign) -> list[str]:
    return [model for model in FITTED if _obstacle(experiment, design, model) is None]


def _spelt(models: list[str]) -> str:
    first, *others = models
    return f'noise = "{first}" (--noise {first})' + "".join(f' or "{model}"' for model in others)


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows, tol=_SMALLEST)) if len(rows) else 0


def _obstacle(experiment: Experiment, design: BaseDesign, model: str) -> str | None:
    """Why this model cannot be fitted, or None if it can."""
    if model == "product":
        return product_obstacle(experiment, design)
    if model == "free":
        rank = _rank(design.known[design.references])
        if rank == design.outcomes:
            return None
        return (
            "the references cannot determine a free transition matrix Q: "
            f"their populations span {rank} of the {design.outcomes} underlying outcomes"
        )
    if (reason := _why_not_photons(experiment)) is not None:
        return f'noise = "{model}" {reason}'
    if not determine_poisson(experiment, design):
        return f'noise = "{model}" needs references of different brightness on every detector'
    return None


def _why_not_photons(experiment: Experiment) -> str | None:
    if detector_groups(experiment) is None:
        return "counts bright ions, and these outcomes are not numbers of ions"
    for run in experiment.runs:
        if run.data is not None and not are_counts(run.data.values):
            return f"needs whole photon counts, and the values of {run.place} are not photon counts"
    if _values_are_outcomes(experiment):
        return "needs photon counts, but these values are outcomes, such as bits, that were already thresholded"
    return None


def _largest_value(experiment: Experiment) -> float:
    """Of the values that the detectors report. It is infinite unless they are whole numbers with an upper limit."""
    if experiment.truth is not None and experiment.is_scenario:
        readout = experiment.truth.readout
        if readout.perfect:
            return max(outcome_shape(experiment)) - 1
        values = [] if readout.values is None else [readout.values]
    else:
        values = [run.data.values for run in experiment.runs if run.data is not None]
    if not values or not all(map(are_counts, values)):
        return np.inf
    return max(array.max(initial=0) for array in values)


def _values_are_outcomes(experiment: Experiment) -> bool:
    """Whether no value exceeds the number of ions on a detector, although photon counts of the same means would."""
    from scipy.special import pdtrc

    ions = max(outcome_shape(experiment)) - 1
    if _largest_value(experiment) > ions:
        return False
    data = [run.data for run in experiment.runs if run.data is not None and run.shots]
    expected = sum(shots.total * pdtrc(ions, shots.counts @ shots.values / shots.total).sum() for shots in data)
    return experiment.is_scenario or expected > _MISSED_SHOTS


def _about_named_states(experiment: Experiment) -> list[str]:
    names = [name for name in experiment.unknown if name.lower() in BRIGHT_AND_DARK]
    if not names or not experiment.space.qubits:
        return []
    return [
        f"Runs on {' and '.join(map(repr, names))} are taken to be on unknown states. If they are references, write "
        "their states as kets with one character an ion, such as |1> for one ion and |11> for two."
    ]


def _references_to_add(experiment: Experiment, design: BaseDesign, model: str) -> str | None:
    """References with which this model can be fitted. None if it has enough, or if it lacks something else."""
    ions = experiment.space.sites
    if _obstacle(experiment, design, model) is None:
        return None
    if model == "free":
        return _completing(experiment, design)
    if model == "product":
        if detector_groups(experiment) != tuple((site,) for site in range(ions)):
            return None
        patterns = [f"{bits:03b}" for bits in range(8)] if experiment.readout.crosstalk else ["0", "1"]
    elif _why_not_photons(experiment) is not None:
        return None
    else:
        patterns = ["0", "1"]
    states = dict.fromkeys(f'state = "|{(pattern * ions)[:ions]}>"' for pattern in patterns)
    return f"those that are missing of the reference runs on {', '.join(states)}"


def _completing(experiment: Experiment, design: BaseDesign) -> str:
    """References that complete the rank: pulses on a known state where they do, or else basis states."""
    space = experiment.space
    rows = design.known[design.references]
    if isinstance(design, BlockDesign):
        return (
            'references of many other populations, such as a known state with scan = {pulses = "R(theta, 0)"}, '
            f"though for {space.sites} ions even those fix Q poorly"
        )
    if design.outcomes > _MOST_NAMED and reads_each_qubit(experiment):
        return f"references on all {design.outcomes:,} basis states"
    candidates = []
    povm = underlying_povm(experiment)
    if space.qubits:
        angles = ["pi", "pi/2", *(f"{k}pi/{space.sites + 2}" for k in range(1, space.sites + 2)), "0"]
        for name, state in list(experiment.known.items())[:1]:
            for text in (f"R({angle}, 0)" for angle in angles):
                row = populations(povm, parse_pulses(text, space).unitary(), state.density())
                candidates.append((f'state = "{name}" with pulses = "{text}"', row))
    for index, row in enumerate(np.einsum("kaa->ak", povm).real):
        digits = np.unravel_index(index, (space.levels,) * space.sites)
        candidates.append((f'state = "|{"".join(map(str, digits))}>"', row))
    needed = []
    for text, row in candidates:
        if _rank(more := np.vstack([rows, row])) > _rank(rows):
            rows = more
            needed.append(text)
        if _rank(rows) == design.outcomes:
            rest = f", and {len(needed) - 4} more" if len(needed) > 4 else ""
            return f"a reference run of {', and one of '.join(needed[:4])}{rest}"
    label = outcome_labels(experiment)[int(np.abs(np.linalg.svd(rows)[2][-1]).argmax())]
    return f"references that tell {label} from the others, or merge effects that are linearly dependent"
