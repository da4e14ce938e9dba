"""Global pulses that determine every spin block."""

import math
from fractions import Fraction

_STEPS = 10_000  # in half a turn. Angles are rounded to these, so that a file can state them exactly.


def complete_pulses(ions: int) -> list[tuple[Fraction, Fraction]]:
    """The angles (θ, φ) of C(N + 2, 2) pulses R(θ, φ), in units of π. No fewer can determine all blocks.

    The first gives the populations and the last N + 1 are a parity scan, so a GHZ fidelity is measured directly.
    The others follow a golden-angle spiral over the upper half of the sphere, evenly in area.
    """
    count = math.comb(ions + 1, 2)
    golden = 3 - math.sqrt(5)
    lowest = math.cos(math.pi / 2 * ions / (ions + 1))
    spiral = (
        (math.acos(1 - (1 - lowest) * (index + 0.5) / count) / math.pi if index else 0, golden * index % 2)
        for index in range(count)
    )
    rounded = [
        (Fraction(round(_STEPS * theta), _STEPS), Fraction(round(_STEPS * phi), _STEPS)) for theta, phi in spiral
    ]
    return rounded + [(Fraction(1, 2), Fraction(index, ions + 1)) for index in range(ions + 1)]
