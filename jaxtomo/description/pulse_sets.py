"""Global pulses that determine every spin block."""

import math
from fractions import Fraction

_STEPS = 10_000  # Angles are rounded to multiples of π / _STEPS, so that a file can state them exactly.


def complete_pulses(ions: int) -> list[tuple[Fraction, Fraction]]:
    """The angles (θ, φ) of C(N + 2, 2) pulses R(θ, φ), in units of π. No fewer can determine all blocks.

    The first gives the populations and the last N + 1 are a parity scan, so a GHZ fidelity is measured directly.
    The others follow a golden-angle spiral over the upper half of the sphere, evenly in area.
    """
    count = math.comb(ions + 1, 2)
    golden_angle = 3 - math.sqrt(5)
    lowest_z = math.cos(math.pi / 2 * ions / (ions + 1))
    spiral = []
    for index in range(count):
        z = 1 - (1 - lowest_z) * (index + 0.5) / count
        theta = math.acos(z) / math.pi if index else 0
        phi = golden_angle * index % 2
        spiral.append((_rounded(theta), _rounded(phi)))
    parity_scan = [(Fraction(1, 2), Fraction(index, ions + 1)) for index in range(ions + 1)]
    return spiral + parity_scan


def _rounded(angle: float) -> Fraction:
    return Fraction(round(_STEPS * angle), _STEPS)
