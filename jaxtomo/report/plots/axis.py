"""The range of an axis, and round numbers to mark on it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxtomo.report.plots.svg import CHARACTER

Ticks = list[tuple[float, str]]
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def round_ticks(low: float, high: float, count: float, whole: bool = False) -> Ticks:
    """About ``count`` multiples of 1, 2 or 5 times a power of ten."""
    rough = max((high - low) / max(count, 2), 1 if whole else 0)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= 0.85 * rough)
    values = [index * step for index in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
    largest = max(abs(low), abs(high))
    last = math.floor(math.log10(step) + 1e-9)
    if 1e-3 <= largest < 1e6:
        return [(value, f"{value:z.{max(-last, 0)}f}".replace("-", "−")) for value in values]
    form = f".{max(math.floor(math.log10(largest)) - last, 0)}e"
    return [(value, _scientific(value, form)) for value in values]


def _scientific(value: float, form: str) -> str:
    if not value:
        return "0"
    return format(value, form).replace("e+0", "e").replace("e-0", "e-").replace("-", "−")


def _log_ticks(low: float, high: float, count: float) -> Ticks:
    """``low`` and ``high`` are logarithms."""
    if high - low < 0.8:
        return round_ticks(10**low, 10**high, count)
    factors = (1, 2, 5) if 3 * (high - low) <= count + 1 or high - low < 1.7 else (1,)
    stride = max(math.ceil((high - low) / (count + 1)), 1)
    plain = low > -4 and high < 5
    ticks = []
    for power in range(math.floor(low), math.ceil(high) + 1):
        if power % stride:
            continue
        raised = "10" + str(power).translate(_SUPERSCRIPTS)
        for factor in factors:
            value = factor * 10.0**power
            if low - 1e-9 <= math.log10(value) <= high + 1e-9:
                scientific = raised if factor == 1 else f"{factor}×{raised}"
                ticks.append((value, f"{value:g}" if plain else scientific))
    return ticks


class Axis:
    """Grows to hold what is plotted, unless ``limits`` are given. ``names`` label the positions 0, 1, 2, …"""

    def __init__(
        self, label: str, log: bool, limits: Sequence[float] | None, names: Sequence[str] | None, whole: bool = False
    ) -> None:
        self.label = label
        self.log = log
        self.limits = limits
        self.names = names
        self.whole = whole
        self.low = math.inf
        self.high = -math.inf
        self.grounded = False  # whether bars stand on the lower end
        self.start = 0.0  # the pixel of the lower end
        self.stop = 1.0  # the pixel of the upper end

    def scaled(self, values: ArrayLike) -> np.ndarray:
        """The values, or on a log axis their logarithms, with −∞ for those that are not positive."""
        with np.errstate(divide="ignore"):
            return np.log10(np.maximum(np.asarray(values, float), 0)) if self.log else np.asarray(values, float)

    def hold(self, values: ArrayLike) -> None:
        """Widen the range to include these values."""
        scaled = self.scaled(values)
        finite = scaled[np.isfinite(scaled)]
        if finite.size:
            self.low = min(self.low, finite.min())
            self.high = max(self.high, finite.max())

    def ends(self) -> tuple[float, float]:
        if self.names:
            return -0.6, len(self.names) - 0.4
        low, high = (self.low, self.high) if self.limits is None else self.scaled(self.limits)
        if not -math.inf < low <= high < math.inf:
            return 0, 1
        if high - low <= 1e-12 * max(abs(low), abs(high), 1e-100):
            margin = 0.5 if self.log or not low else 0.05 * abs(low)
        else:
            margin = 0.05 * (high - low) if self.limits is None else 0
        if self.grounded and self.limits is None:
            return low - 0.3 if self.log else low, high + margin
        return low - margin, high + margin

    def pixels(self, values: ArrayLike) -> np.ndarray:
        """The positions of the values in pixels, clipped to the ends of the axis."""
        low, high = self.ends()
        return self.start + (self.stop - self.start) * np.clip((self.scaled(values) - low) / (high - low), 0, 1)

    def shows(self, values: ArrayLike) -> np.ndarray:
        low, high = self.ends()
        scaled = self.scaled(values)
        return (scaled >= low) & (scaled <= high)

    def ticks(self, spacing: float) -> Ticks:
        """At least about ``spacing`` pixels apart."""
        length = abs(self.stop - self.start)
        if self.names:
            stride = math.ceil(len(self.names) * (CHARACTER * min(max(map(len, self.names)), 12) + 8) / length)
            return [(index, self.names[index]) for index in range(0, len(self.names), stride)]
        low, high = self.ends()
        if self.log:
            return _log_ticks(low, high, length / spacing)
        return round_ticks(low, high, length / spacing, self.whole)
