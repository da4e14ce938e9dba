"""An engine for many ions, where compiling takes as long as a hundred fits."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxtomo import policy
from jaxtomo.batching.chunks import Arrays
from jaxtomo.core.model import Model, Point
from jaxtomo.core.solver import Solver
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.profile import Search


def is_large(model: Model) -> bool:
    return model.measurement.many_ions


class LargeEngine(Engine):
    """One compiled program serves fits and profiles: a constraint whose operator is zero leaves a fit free."""

    def _fit(
        self, solver: Solver, counts: np.ndarray, start: Point | None, warm: bool, polish: bool, local: bool = False
    ) -> Arrays:
        if solver != self.constrained_solver:
            return super()._fit(solver, counts, start, warm, polish, local)
        if start is None:
            starts = [self.model.start(data_set) for data_set in counts.astype(self.real_type)]
            start = jax.tree.map(lambda *parts: np.array(parts), *starts)
        zero = np.zeros(len(counts))
        search = Search(np.zeros_like(start.states), start, zero, zero, zero, zero + 1)  # type: ignore[arg-type]
        ends = self.profile(counts, search, 1, local)
        fits = {
            name: ends[name] for name in ("states", "readout", "parameters", "probabilities", "converged", "iterations")
        }
        return fits | {"statistic": -0.5 * ends["ratio"], "fell_back": np.zeros(len(counts), bool)}


def engine_for(model: Model, counts: np.ndarray, **options: Any) -> Engine:
    """As ``Engine.of``. Fits of many ions differ in length, so each is a job of its own."""
    if not is_large(model):
        return Engine.of(model, counts, **options)
    return LargeEngine.of(model, counts, chunk=options.pop("chunk", None) or 1, **options)


def for_replicates(engine: Engine) -> Engine:
    """With the tolerance that replicates need: a gap of 1 gives their likelihood ratios to a few percent or better."""
    if not is_large(engine.model):
        return engine
    return replace(
        engine,
        tolerance=np.maximum(
            engine.tolerance, np.minimum(policy.REPLICATE_LOOSENING * engine.tolerance, policy.LOOSE_TOLERANCE)
        ),
    )
