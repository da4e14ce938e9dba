"""The table of Gram tomography from an array of counts or frequencies, which must be complete and normalised."""

import numpy as np

from jaxtomo.errors import InputError
from jaxtomo.gram_tomography.table import GramTable
from jaxtomo.limits import MAX_GRAM_LABELS, MAX_SHOTS
from jaxtomo.notation.tokens import quoted

_SUM_TOLERANCE = 0.02  # frequencies may be rounded to two decimals


def from_array(array: np.ndarray, name: str, shots: int | None, outcomes: int | None) -> GramTable:
    if array.min() < -1e-6:
        raise InputError(f"{name} holds the negative number {array.min():g}. Give counts or frequencies.")
    whole = bool(array.max() > 1 + 1e-6)
    if whole and (array % 1).any():
        raise InputError(f"{name} holds neither whole counts nor frequencies from 0 to 1. Give one or the other.")
    if array.ndim == 2:
        outcomes = outcomes or _outcomes_of(array, whole)
        if array.shape[1] % outcomes:
            raise InputError(f"{name} has {array.shape[1]} columns, no multiple of {outcomes}. Correct `outcomes`.")
        array = array.reshape(len(array), -1, outcomes)
    if array.shape[2] == 1:
        if whole and (shots is None or array.max() > shots):
            raise InputError(
                f"{name} holds counts up to {array.max():g}. Give --shots N if each column is one outcome of two, "
                "or --outcomes K if K columns make a measurement."
            )
        array = array / shots if whole and shots else array
        array = np.concatenate([array, 1 - array], 2)
        whole = False
    check_size(name, len(array) + array[0].size)
    names = {f"m{v}": [str(k) for k in range(array.shape[2])] for v in range(array.shape[1])}
    return normalised(name, [f"s{w}" for w in range(len(array))], names, array, whole, shots)


def _outcomes_of(matrix: np.ndarray, whole: bool) -> int:
    """How many neighbouring columns always add up to a whole; 1 if none do."""
    for count in range(2, matrix.shape[1] + 1):
        if matrix.shape[1] % count == 0:
            sums = matrix.reshape(len(matrix), -1, count).sum(2)
            if np.abs(sums - (sums[0, 0] if whole else 1)).max() <= 1e-3 * count:
                return count
    return 1


def normalised(
    name: str, states: list[str], outcomes: dict[str, list[str]], array: np.ndarray, whole: bool, shots: int | None
) -> GramTable:
    """``array`` (states, measurements, outcomes) holds counts if ``whole``, and otherwise frequencies."""
    array = np.maximum(array, 0)
    totals = array.sum(2)
    measurements = list(outcomes)

    def pairs(wrong: np.ndarray) -> str:
        found = np.argwhere(wrong)
        return listed([f"({quoted(states[w])}, {quoted(measurements[v])})" for w, v in found[:6]], len(found))

    if (totals == 0).any():
        raise InputError(
            f"{name} has no data for the pairs of state and measurement {pairs(totals == 0)}. "
            "Measure them, or remove the state or the measurement."
        )
    unnormalised = np.abs(totals - 1) > _SUM_TOLERANCE
    if not whole and unnormalised.any():
        raise InputError(f"{name}: the frequencies of {pairs(unnormalised)} do not sum to 1. Give every outcome once.")
    if whole and shots is not None and (totals != shots).any():
        raise InputError(f"{name}: the counts of {pairs(totals != shots)} do not sum to {shots}. Remove --shots.")
    if totals.max() > MAX_SHOTS:
        raise InputError(f"{name} has counts above 2^53. Give exact probabilities as frequencies.")
    # Exact probabilities keep their digits, from which their rounding is judged.
    frequencies = array / totals[..., None] if whole or shots else array
    taken = totals if whole else np.full_like(totals, shots or np.inf)
    table = GramTable(name, states, outcomes, frequencies, taken)
    labels = table.labels
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{name}: the label {quoted(twice)} stands for two things. Rename one.")
    return table


def check_size(name: str, count: int) -> None:
    if count > MAX_GRAM_LABELS:
        raise InputError(f"{name} has {count:,} states and effects, above the limit of {MAX_GRAM_LABELS:,}. Use fewer.")


def listed(names: list[str], count: int = 0) -> str:
    rest = max(count, len(names)) - 6
    return ", ".join(names[:6]) + (f" and {rest:,} more" if rest > 0 else "")
