"""Tests of the cosine spectrum of each signal, in each run and in all runs together.

In a steady run the shots come in a random order. Each coefficient of a signal's cosine transform is then close to
normal, with the signal's own variance, and independent of the others. Mode k goes through k/2 periods in a run.

SciPy has the transform and the tail, but importing it would add a tenth to the time of a small analysis.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxtomo.analysis.drift.signals import BRIGHTNESS

_TOGETHER = 0.5  # of the false alarms go to the tests of all runs together, and the rest to those of single runs
_SLOW = 0.5  # of each test's false alarms go to its first modes, and the rest evenly to all


class Spectrum(NamedTuple):
    run: int
    signal: str
    modes: np.ndarray  # from mode 1, in standard deviations
    sd: float  # of one shot's signal


class Finding(NamedTuple):
    p_value: float  # among all that were tested
    signal: str
    run: int | None  # None for all runs together
    mode: int
    amplitude: float  # of the cosine, in the signal's units, or as a share of the brightness
    is_alike: bool = True  # whether the runs move the same way


def spectrum_of(run: int, signal: str, series: np.ndarray) -> Spectrum:
    count = len(series)
    centred = series - series.mean()
    mirrored = np.fft.rfft(np.concatenate([centred, centred[::-1]]))[1:count]
    cosines = (mirrored * np.exp(-0.5j * np.pi / count * np.arange(1, count))).real / math.sqrt(2 * count)
    sd = float(series.std(ddof=1))
    return Spectrum(run, signal, cosines / sd, sd)


def chi_squared_tail(value: float, degrees: int) -> float:
    """The finite sum that holds for whole degrees of freedom."""
    half = max(value / 2, 1e-300)
    powers = (degrees / 2 - step for step in range(1, degrees // 2 + 1))
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return sum(terms) + degrees % 2 * math.erfc(math.sqrt(half))


def _shares(count: int) -> np.ndarray:
    falling = np.arange(1, count + 1) ** -2.0
    return _SLOW * falling / falling.sum() + (1 - _SLOW) / count


def _strongest(powers: np.ndarray, share: float, degrees: np.ndarray | int = 1) -> tuple[float, int]:
    """Šidák's correction with weights: the least p-value for its share, among χ² tests of all modes, and its place."""
    degrees = np.broadcast_to(degrees, powers.shape).astype(int)
    # The shares fall, so only a mode that is stronger than all earlier ones with as many degrees can be the strongest.
    alike = np.split(powers, np.flatnonzero(np.diff(degrees)) + 1)
    places = np.flatnonzero(powers == np.concatenate(list(map(np.maximum.accumulate, alike))))
    p_values = np.array(list(map(chi_squared_tail, powers[places], degrees[places])))
    rates = -np.log1p(-np.minimum(p_values, 1 - 1e-16)) / (share * _shares(len(powers))[places])
    return -math.expm1(-rates.min()), int(places[rates.argmin()])


def _amplitude(spectrum: Spectrum, place: int) -> float:
    """The variance of the brightness score is also its response to a change."""
    scale = 1 / spectrum.sd if spectrum.signal == BRIGHTNESS else spectrum.sd
    return spectrum.modes[place] * scale * math.sqrt(2 / (len(spectrum.modes) + 1))


def of_one_run(spectra: Sequence[Spectrum], share: float = 1.0) -> Finding:
    """Among the signals of one run, which have this share of all false alarms."""
    findings = []
    for spectrum in spectra:
        p_value, place = _strongest(spectrum.modes**2, share / len(spectra))
        findings.append(Finding(p_value, spectrum.signal, spectrum.run, place + 1, _amplitude(spectrum, place)))
    return min(findings, key=lambda finding: finding.p_value)


def _together(spectra: Sequence[Spectrum], share: float) -> Finding:
    """Brightness moves all runs the same way. Other signals move each in its own, so their powers add."""
    signal = spectra[0].signal
    count = max(len(spectrum.modes) for spectrum in spectra)
    sums, totals = np.zeros((2, count))
    for spectrum in spectra:
        reach = len(spectrum.modes)
        weight = spectrum.sd * math.sqrt(reach + 1) if signal == BRIGHTNESS else 1
        sums[:reach] += weight * spectrum.modes if signal == BRIGHTNESS else spectrum.modes**2
        totals[:reach] += weight**2
    if signal == BRIGHTNESS:
        p_value, place = _strongest(sums**2 / totals, share)
        return Finding(p_value, signal, None, place + 1, math.sqrt(2) * sums[place] / totals[place])
    p_value, place = _strongest(sums, share, totals)
    strongest = max((each for each in spectra if len(each.modes) > place), key=lambda each: abs(each.modes[place]))
    return Finding(p_value, signal, None, place + 1, _amplitude(strongest, place), is_alike=False)


def of_all_runs(by_run: Mapping[int, Sequence[Spectrum]]) -> Finding:
    """The strongest finding. Its p-value is that of the whole experiment."""
    by_signal: dict[str, list[Spectrum]] = {}
    for spectrum in (spectrum for spectra in by_run.values() for spectrum in spectra):
        by_signal.setdefault(spectrum.signal, []).append(spectrum)
    shared = [spectra for spectra in by_signal.values() if len(spectra) > 1]
    together = _TOGETHER * bool(shared)
    findings = [of_one_run(spectra, (1 - together) / len(by_run)) for spectra in by_run.values()]
    findings += [_together(spectra, together / len(shared)) for spectra in shared]
    return min(findings, key=lambda finding: (finding.p_value, finding.signal != BRIGHTNESS, finding.run is not None))
