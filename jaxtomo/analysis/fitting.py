"""The steps and the result's keys that analyses of states and of processes share."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from jaxtomo.analysis import diagnostics
from jaxtomo.analysis.observables import check_interval
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.provenance import provenance_of
from jaxtomo.analysis.workload import FITTING, planned_seconds
from jaxtomo.batching.chunks import Arrays, take
from jaxtomo.description.outcomes import outcome_labels
from jaxtomo.estimators.likelihood import DEFAULT_TOLERANCE
from jaxtomo.models.one_state import one_state_models
from jaxtomo.models.preparation import Prepared
from jaxtomo.models.readouts.sparse import SparseReadout
from jaxtomo.results.result import FORMAT
from jaxtomo.schedule import Schedule
from jaxtomo.uncertainty.bootstrap import Estimator, Fitted
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Fitting:
    """One experiment with its maximum-likelihood fit. Every step adds to ``warnings``."""

    prepared: Prepared
    engine: Engine
    options: Options
    warnings: list[str]
    data: Fitted
    fit: Arrays  # the one row of the data's fits, with what ``Engine.assess`` adds
    restarts: dict[str, Any]
    planner: Inference  # with all its choices, and no data

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        engine: Engine,
        options: Options,
        warnings: list[str],
        schedule: Schedule,
        quantities: Sequence[Quantity],
        barred: dict[str, str],
    ) -> "Fitting":
        """Plans the work for these quantities, and fits. The engine must report its progress to ``schedule``."""
        counts = prepared.counts[None]
        alone = one_state_models(prepared)
        unfitted = Fitted(counts[:0], {}, np.zeros(0, int))
        planner = Inference(engine, quantities, unfitted, **options.for_inference, barred=barred, alone=alone)
        schedule.plan(planned_seconds(planner, options.interval, options.restarts))
        fits, restarts = _best_fit(engine, counts, options.restarts, warnings)
        fit = take(fits | engine.assess(counts, fits), 0)
        schedule(FITTING, 1, 1)
        _warn_of_fit(engine, fit, options, warnings)
        warnings += diagnostics.engine_warnings(engine, prepared.counts, options.float32)
        data = Fitted(counts.astype(engine.real_type), fits, np.zeros(1, int))
        return cls(prepared, engine, options, warnings, data, fit, restarts, planner)

    def inference(
        self, engine: Engine, quantities: Sequence[Quantity], estimator: Estimator | None, **more: Any
    ) -> Inference:
        """An interval method that applies to no quantity is refused here."""
        inference = replace(
            self.planner, engine=engine, quantities=quantities, data=self.data, estimator=estimator, **more
        )
        check_interval(inference, self.options.interval)
        return inference

    def entries(self, inference: Inference, converged: bool, checked: bool = True) -> tuple[dict[str, Any], Arrays]:
        """The shared keys of the document, and the arrays. This runs the bootstrap, if no interval has yet."""
        prepared = self.prepared
        engine = self.engine
        options = self.options
        fit = self.fit
        experiment = prepared.experiment
        warnings = self.warnings
        arrays = diagnostics.raw_histograms(experiment)
        bootstrap = {"replicates": 0, "failed": 0}
        p_value = None
        if converged and options.replicates:
            bootstrap = _bootstrap_entry(inference, options, arrays, warnings)
            p_value = float(inference.p_values()[0]) if bootstrap["failed"] < options.replicates else None
        expected = prepared.model.sampling.exposure(prepared.counts) * fit["probabilities"]  # type: ignore[arg-type]
        runs = diagnostics.run_entries(experiment, prepared.counts, expected, fit["half_deviance"])
        check = diagnostics.model_check(
            runs, float(fit["statistic"]), p_value, warnings if converged and checked else []
        )
        return {
            "format": FORMAT,
            "converged": converged,
            "log_likelihood": fit["log_likelihood"],
            "gap": (np.add if experiment.has_unknown_rate else np.maximum)(fit["state_gap"], fit["readout_gap"]),
            "readout": _readout_entry(prepared, fit),
            "confidence": options.confidence,
            "side": options.side,
            "bootstrap": bootstrap,
            "model_check": check if checked else None,
            "fit": {
                "estimator": options.estimator,
                "solver": engine.fallback if fit["fell_back"] else engine.solver,
                **{name: fit[name] for name in ("iterations", "state_gap", "readout_gap")},
                "tolerance": engine.tolerance,
                "readout_certificate": "global" if engine.model.readout.global_gap else "local",
                "restarts": self.restarts,
                "separation": engine.separation,
                "searched": engine.searches,
            },
            "system": asdict(experiment.space),
            "runs": runs if checked else [],
            "provenance": provenance_of(experiment, options.seed, options.record),
            "warnings": warnings,
        }, arrays


def _readout_entry(prepared: Prepared, fit: Arrays) -> dict[str, Any]:
    """Runs with their own detectors have neither bin edges nor a transition matrix."""
    experiment = prepared.experiment
    direct = prepared.experiment.is_direct
    edges = [[int(edge) if edge == int(edge) else edge for edge in cuts] for cuts in prepared.edges]
    return {
        "noise": "rate" if experiment.has_unknown_rate else experiment.readout.noise,
        "edges": None if direct else edges,
        "outcomes": None if direct else outcome_labels(experiment),
        "transition": None if direct or isinstance(prepared.model.readout, SparseReadout) else fit["transition"],
        "parameters": prepared.model.readout.describe(fit["readout"]),  # type: ignore[arg-type]
        "training_shots": prepared.training_shots,
    }


def _best_fit(engine: Engine, counts: np.ndarray, restarts: int, warnings: list[str]) -> tuple[Arrays, dict[str, Any]]:
    """The best of the fit from the pseudo-inverse start and those from random starts."""
    fits = engine.fit(counts, polish=True)
    if not restarts:
        return fits, {"count": 0, "converged": 0, "spread": None}
    others = engine.restart(counts[0], restarts)
    fits = {name: np.concatenate([fits[name], others[name]]) for name in fits}
    heights = np.where(fits["converged"], fits["statistic"], -np.inf)
    spread = float(np.ptp(heights[fits["converged"]])) if fits["converged"].any() else None
    if spread is not None and spread > 10 * engine.tolerance.max():
        warnings.append(
            f"The restarts ended at different maxima, up to {spread:.3g} apart in log-likelihood. The best is "
            "reported, and a better one may exist. More references pin the readout down."
        )
    entry = {"count": restarts, "converged": others["converged"].sum(), "spread": spread}
    return take(fits, np.array([heights.argmax()])), entry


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


def _bootstrap_entry(inference: Inference, options: Options, arrays: Arrays, warnings: list[str]) -> dict[str, int]:
    arrays |= {"bounds": inference.parametric.bounds[0], "statistic": inference.parametric.statistic[0]}
    failed = int(inference.parametric.failed[0])
    if options.interval == "nonparametric":
        arrays["nonparametric_bounds"] = inference.nonparametric.bounds[0]
        failed = max(failed, int(inference.nonparametric.failed[0]))
    if failed:
        warnings.append(
            f"{failed} of {options.replicates} bootstrap replicates did not converge, also when retried, and are left "
            "out of the bootstrap intervals. Try a looser tolerance."
        )
    return {"replicates": options.replicates, "failed": failed}


def is_unfinished(entry: dict[str, Any]) -> bool:
    no_bounds = entry["bounds"] is not None and not np.isfinite(entry["bounds"]).all()
    return no_bounds or (entry["method"] is not None and entry["interval"] is None)
