"""The options of Gram tomography, checked once."""

import math
from dataclasses import dataclass
from numbers import Real

from jaxtomo.errors import InputError
from jaxtomo.gram_tomography.problem import MAX_DIMENSION
from jaxtomo.limits import MAX_GRAM_LABELS, MAX_REPLICATES, MAX_SHOTS
from jaxtomo.notation.numbers import whole_number


@dataclass
class Choices:
    dimension: int | None
    shots: int | None
    outcomes: int | None
    threshold: float | None
    method: str = "linear"
    slack: float | None = None
    bounds: int | None = None
    explicit: bool = True
    replicates: int = 0
    confidence: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        self.replicates = whole_number("replicates", self.replicates, 0, MAX_REPLICATES)
        self.seed = whole_number("seed", self.seed, 0, 2**63 - 1)
        if not isinstance(self.confidence, Real) or not 0.5 < self.confidence < 1:
            raise InputError(f"confidence is {self.confidence!r}. Give a number above 0.5 and below 1, such as 0.95.")
        self.confidence = float(self.confidence)
        if self.dimension is not None:
            self.dimension = whole_number("dimension", self.dimension, 2, MAX_DIMENSION)
        if self.shots is not None:
            self.shots = whole_number("shots", self.shots, 1, MAX_SHOTS)
        if self.outcomes is not None:
            self.outcomes = whole_number("outcomes", self.outcomes, 1, MAX_GRAM_LABELS)
        if self.bounds is not None:
            self.bounds = whole_number("bounds", self.bounds, 0, MAX_GRAM_LABELS**2)
        for name, value in (("slack", self.slack), ("threshold", self.threshold)):
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"{name} is {value!r}. Give a number that is not negative.")
        if self.method not in ("linear", "sdp"):
            raise InputError(f"method is {self.method!r}. Choose linear or sdp.")
        if self.slack is not None and self.method != "sdp":
            raise InputError("slack belongs to the method sdp. Choose that method, or remove it.")
