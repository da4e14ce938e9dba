"""The choices of an analysis that are not part of the experiment, checked once."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from jaxtomo import policy
from jaxtomo.errors import InputError
from jaxtomo.estimators.parameters import Given
from jaxtomo.estimators.tolerance import Tolerance, checked_tolerance
from jaxtomo.limits import MAX_CALIBRATION_REPLICATES, MAX_CHUNK, MAX_REPLICATES, MAX_RESTARTS
from jaxtomo.notation.numbers import whole_number
from jaxtomo.solvers.choice import Asked, solver_named
from jaxtomo.uncertainty.intervals.method import is_bootstrap, method_named
from jaxtomo.uncertainty.profiler import SIDES


@dataclass
class Options:
    estimator: str = "ml"
    solver: Asked = "auto"
    tolerance: Tolerance = None
    restarts: int = 0
    float32: bool = False
    replicates: int = policy.REPLICATES
    calibration_replicates: int | None = None
    interval: str | None = None
    confidence: float = 0.95
    side: str = "both"
    seed: int = 0
    chunk: int | None = None
    parameter: Given = None  # the estimator's

    def __post_init__(self) -> None:
        solver_named(self.solver)
        if self.tolerance is not None:
            self.tolerance = list(map(float, checked_tolerance(self.tolerance)))  # type: ignore[arg-type]
        self.restarts = whole_number("restarts", self.restarts, 0, MAX_RESTARTS)
        self.replicates = whole_number("replicates", self.replicates, 0, MAX_REPLICATES)
        self.seed = whole_number("seed", self.seed, 0, 2**63 - 1)
        if self.chunk is not None:
            self.chunk = whole_number("chunk", self.chunk, 1, MAX_CHUNK)
        if not isinstance(self.confidence, Real) or not 0.5 < self.confidence < 1:
            raise InputError(f"confidence is {self.confidence!r}. Give a number above 0.5 and below 1, such as 0.95.")
        self.confidence = float(self.confidence)
        if self.side not in SIDES:
            raise InputError(f"side is {self.side!r}. Choose both, lower or upper.")
        if self.calibration_replicates is not None:
            fewest = math.ceil(1 / (1 - self.confidence) - 1 - 1e-9)
            self.calibration_replicates = whole_number(
                "calibration replicates", self.calibration_replicates, fewest, MAX_CALIBRATION_REPLICATES
            )
        if self.interval is not None:
            self.interval = None if self.interval == "auto" else method_named(self.interval)
        if is_bootstrap(self.interval) and not self.replicates:
            raise InputError(f"the {self.interval} interval needs a bootstrap. Set replicates above 0.")

    @property
    def record(self) -> dict[str, Any]:
        """As plain values."""
        return vars(self) | {"solver": self.solver if isinstance(self.solver, str) else repr(self.solver)}

    @property
    def for_engine(self) -> dict[str, Any]:
        """The choices that an ``Engine`` takes, as its keywords."""
        return {name: getattr(self, name) for name in ("solver", "tolerance", "seed", "chunk", "float32")}

    @property
    def for_inference(self) -> dict[str, Any]:
        """The same for an ``Inference``."""
        return {name: getattr(self, name) for name in ("replicates", "calibration_replicates", "confidence", "side")}
