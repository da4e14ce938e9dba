"""The maximum-likelihood fit of an experiment's data, with its restarts, and what must be said of it."""

from dataclasses import dataclass

import numpy as np

from jaxtomo.analysis import diagnostics
from jaxtomo.analysis.options import Options
from jaxtomo.batching.chunks import Arrays, concatenated, take
from jaxtomo.estimators.tolerance import DEFAULT_TOLERANCE
from jaxtomo.results.records import FitRecord, RestartsRecord
from jaxtomo.uncertainty.bootstrap import Fitted
from jaxtomo.uncertainty.engine import Engine


@dataclass(frozen=True, eq=False)
class Fitting:
    data: Fitted  # a batch of one
    fit: Arrays  # its one row, with what ``Engine.assess`` adds
    record: FitRecord

    @classmethod
    def of(cls, engine: Engine, counts: np.ndarray, options: Options, warnings: list[str]) -> "Fitting":
        fits, restarts = _best_fit(engine, counts[None], options.restarts, warnings)
        fit = take(fits | engine.assess(counts[None], fits), 0)
        _warn_of_fit(engine, fit, options, warnings)
        warnings += diagnostics.engine_warnings(engine, counts, options.float32)
        solver = engine.fallback if fit["fell_back"] and engine.fallback else engine.solver
        record = FitRecord(
            estimator=options.estimator,
            solver=solver.name,
            iterations=fit["iterations"],
            state_gap=fit["state_gap"],
            readout_gap=fit["readout_gap"],
            tolerance=engine.tolerance,
            readout_certificate="global" if engine.model.readout.global_gap else "local",
            restarts=restarts,
            separation=engine.separation,
            searched=engine.searches,
        )
        return cls(Fitted(counts[None].astype(engine.real_type), fits, np.zeros(1, int)), fit, record)


def _best_fit(engine: Engine, counts: np.ndarray, restarts: int, warnings: list[str]) -> tuple[Arrays, RestartsRecord]:
    """The best of the fit from the pseudo-inverse start and those from random starts."""
    fits = engine.fit(counts, polish=True)
    if not restarts:
        return fits, RestartsRecord()
    others = engine.restart(counts[0], restarts)
    fits = concatenated([fits, others])
    heights = np.where(fits["converged"], fits["statistic"], -np.inf)
    spread = float(np.ptp(heights[fits["converged"]])) if fits["converged"].any() else None
    if spread is not None and spread > 10 * engine.tolerance.max():
        warnings.append(
            f"The restarts ended at different maxima, up to {spread:.3g} apart in log-likelihood. The best is "
            "reported, and a better one may exist. More references pin the readout down."
        )
    record = RestartsRecord(restarts, others["converged"].sum(), spread)
    return take(fits, np.array([heights.argmax()])), record


def _warn_of_fit(engine: Engine, fit: Arrays, options: Options, warnings: list[str]) -> None:
    if not fit["converged"]:
        warnings.append(
            f"The fit did not converge: after {fit['iterations']} steps its gaps are {fit['state_gap']:.3g} for the "
            f"states and {fit['readout_gap']:.3g} for the readout, above the tolerance of "
            f"{engine.tolerance.min():.3g}. No intervals were computed. Loosen the tolerance, or try another --solver."
        )
    elif options.tolerance is None and engine.tolerance[0] > 1.01 * DEFAULT_TOLERANCE:
        warnings.append(
            f"The tolerance is {engine.tolerance[0]:.2g}: with this many shots, {engine.real_type} resolves no less."
        )
