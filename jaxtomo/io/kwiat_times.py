"""Whether the counts of a Kwiat-lab file grow with their integration times.

The lab's Quantum-Tomography uses the times only for accidentals. So a file with unequal times either includes them in
its intensities, or has counts already scaled to one time, or has raw counts that Quantum-Tomography would misread.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxtomo.io.inputs import Inputs

_LARGEST_DIMENSION = 16  # up to which the counts are fitted both with and without the times
_DECISIVE = 25  # the difference in χ² that decides between those two fits
_SCALED = (
    "the integration times differ, and each count is taken to grow with its time. The Kwiat lab's tool uses times only "
    "for accidentals. If the counts or the intensities already allow for them, give all rows the same time."
)
_UNSCALED = (
    "the integration times differ, but are used only for accidentals, as in the Kwiat lab's tool. If neither the "
    "counts nor the intensities allow for them, multiply each intensity by its time."
)


@dataclass(frozen=True, eq=False)
class Count:
    """The coincidences of one set of detectors in one setting."""

    name: str
    place: str
    effect: np.ndarray
    count: float
    accidentals: float
    time: float
    intensity: float
    efficiency: float


def exposures(counts: Sequence[Count], source: str, inputs: Inputs) -> np.ndarray:
    """The factor on each count's mean: intensity times efficiency, and possibly times the integration time.

    Unequal times are included if that fits clearly better, and left out if it fits clearly worse. Otherwise they are
    included unless the intensities vary too.
    """
    times = np.array([count.time for count in counts])
    weights = np.array([count.intensity * count.efficiency for count in counts])
    if not np.ptp(times):
        return weights * (times[0] or 1)
    scaled = times.all() and len({count.intensity for count in counts}) == 1
    if times.all() and len(counts[0].effect) <= _LARGEST_DIMENSION:
        plain = _misfit(counts, weights)
        timed = _misfit(counts, weights * times)
        # Where neither fits, as with drift, the better must also halve the misfit.
        if abs(plain - timed) > max(_DECISIVE, min(plain, timed)):
            scaled = timed < plain
    inputs.warn(source, _SCALED if scaled else _UNSCALED)
    return weights * times if scaled else weights


def _misfit(counts: Sequence[Count], weights: np.ndarray) -> float:
    """The least χ² of any Hermitian matrix."""
    effects = np.array([(count.effect.real + count.effect.imag).ravel() for count in counts])
    errors = np.sqrt([count.count + 1 for count in counts])
    signal = np.array([count.count - count.accidentals for count in counts]) / errors
    design = effects * (weights / errors)[:, None]
    return float(np.square(design @ np.linalg.lstsq(design, signal, rcond=None)[0] - signal).sum())
