"""Whether the runs on known states determine the readout, and which run to add if they do not."""

from collections.abc import Sequence

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.models.block_design import BlockDesign
from jaxtomo.models.design import BaseDesign, populations
from jaxtomo.models.experiment import Experiment, are_counts
from jaxtomo.models.outcomes import detector_groups, outcome_labels, underlying_povm
from jaxtomo.notation import parse_pulses

_SMALLEST = 1e-7
_POORLY_CONDITIONED = 100
_FEWEST_SHOTS, _LEAST_SCORE = 100, 4


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows, tol=_SMALLEST)) if len(rows) else 0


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


def detector_warnings(
    experiment: Experiment, design: BaseDesign, samples: Sequence[tuple[np.ndarray, np.ndarray]]
) -> list[str]:
    """A fitted readout absorbs swapped references and a blind detector, so no model check would show them."""
    ions = None if experiment.readout.noise in ("none", "fixed") else bright_ions(experiment, design)
    used = [samples[index] for index in np.flatnonzero(design.references).tolist()]
    shots = np.array([counts.sum() for _, counts in used], float)
    if ions is None or shots.sum() < _FEWEST_SHOTS:
        return []
    blind, inverted = [], []
    for detector, own in enumerate((ions - shots @ ions / shots.sum()).T):
        if shots @ own**2 < 0.01 * shots.sum():
            continue
        signals = [(np.arcsinh(values[:, detector]), counts) for values, counts in used]  # tames stray values
        mean = sum(counts @ signal for signal, counts in signals) / shots.sum()
        sums, squares = np.array([[counts @ (signal - mean) ** n for n in (1, 2)] for signal, counts in signals]).T
        # The correlation of the signal with the number of bright ions, in its standard errors.
        score = own @ sums / np.sqrt(shots @ own**2 * max(squares.sum() / shots.sum(), 1e-20))
        if abs(score) < _LEAST_SCORE:
            blind.append(detector)
        elif score < 0 and all(are_counts(values) for values, _ in used):
            inverted.append(detector)
    doubts = (
        (blind, "give the same mean signal for |0> and |1>. Check that the ions are seen, and which columns are read"),
        (
            inverted,
            "give fewer counts for |1> than for |0>. Unless |0> is the bright state in your lab, they are swapped",
        ),
    )
    return [
        f"On detector{'s' * (len(found) > 1)} {', '.join(map(str, found))}, the references {doubt}."
        for found, doubt in doubts
        if found
    ]


def check_free(experiment: Experiment, design: BaseDesign) -> list[str]:
    """Refuse references that leave a free transition matrix open, and warn of ones that barely fix it."""
    rows, outcomes = design.known[design.references], design.outcomes
    if _rank(rows) == outcomes:
        condition = np.linalg.cond(np.unique(rows.round(9), axis=0))
        if condition < _POORLY_CONDITIONED:
            return []
        return [
            f"The references determine a free readout poorly: their populations have condition number "
            f'{condition:.3g}. Add references with other populations, or use noise = "poisson" or '
            '"convolution".'
        ]
    if determine_poisson(experiment, design):
        other = (
            'These references do determine the Poisson model: noise = "poisson" (--noise poisson) needs no more, '
            'and nor does "convolution".'
        )
    else:
        other = 'Or give a calibrated `transition` in [readout], or noise = "none" for a perfect readout.'
    raise InputError(
        f"{experiment.source}: the references cannot determine a free transition matrix Q: their populations span "
        f"{_rank(rows)} of the {outcomes} underlying outcomes. Add {_missing(experiment, design)}. {other}"
    )


def _missing(experiment: Experiment, design: BaseDesign) -> str:
    """References that complete the rank: pulses on a known state where they do, or else basis states."""
    space, rows = experiment.space, design.known[design.references]
    if isinstance(design, BlockDesign):
        return (
            'references of many other populations, such as a bright state with scan = {pulses = "R(theta, 0)"}, '
            f"though for {space.sites} ions even those fix Q poorly"
        )
    candidates, povm = [], underlying_povm(experiment)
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
