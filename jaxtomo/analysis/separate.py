"""With a fixed readout, unknown states share nothing. Analysed one by one, their cost is linear in their number."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtomo.analysis import diagnostics
from jaxtomo.analysis.options import Options
from jaxtomo.description.experiment import Experiment
from jaxtomo.estimators.likelihood import checked_tolerance
from jaxtomo.results.result import Result, jsonable


def is_separable(experiment: Experiment) -> bool:
    """Only where each part has the same bins, and keeps its runs as they are."""
    plain = not (experiment.is_direct or experiment.is_scenario or experiment.readout.bins or experiment.systematics)
    references = any(run.state in experiment.known for run in experiment.runs)
    return plain and len(experiment.unknown) > 1 and experiment.readout.noise in ("none", "fixed") and not references


def analyze_separately(
    experiment: Experiment, options: Options, analyze: Callable[[Experiment, Options], Result]
) -> Result:
    """The result of a joint analysis: likelihoods, gaps and the replicates' statistics add up."""
    names = experiment.unknown
    places = [[index for index, run in enumerate(experiment.runs) if run.state == name] for name in names]
    shared: Any = options.tolerance
    if shared is not None:
        shared = (np.asarray(checked_tolerance(shared)) / len(names)).tolist()
    results = [
        analyze(
            replace(experiment, runs=tuple(experiment.runs[index] for index in indices)),
            replace(options, tolerance=shared, seed=(options.seed + number * 0x9E3779B9) % 2**63),
        )
        for number, indices in enumerate(places)
    ]
    parts = [result.document for result in results]
    arrays = diagnostics.raw_histograms(experiment)
    for key in set.intersection(*(set(result.arrays) for result in results)) - set(arrays):
        by_state = [result.arrays[key] for result in results]
        arrays[key] = (
            np.sum(by_state, 0) if key == "statistic" else np.concatenate(by_state, int(key.endswith("bounds")))
        )

    def total(*keys: str) -> Any:
        values: Any = parts
        for key in keys:
            values = [value[key] for value in values]
        return np.array(values, float).sum(0)

    def merged(key: str) -> dict[str, Any]:
        return {name: value for part in parts for name, value in (part[key] or {}).items()}

    order = np.argsort(np.concatenate(places))
    listed = [run for part in parts for run in part["runs"]]
    runs = [listed[index] for index in order]
    statistic = float(total("model_check", "statistic"))
    warnings = [warning for part in parts for warning in part["warnings"] if not warning.startswith(diagnostics.MISFIT)]
    warnings = list(dict.fromkeys(warnings))
    drawn = arrays.get("statistic", np.zeros(0))
    good = int(np.isfinite(drawn).sum())
    p_value = (1 + int((drawn <= statistic).sum())) / (1 + good) if good else None
    ranks = {name: part["span"]["rank"] for name, part in zip(names, parts, strict=True)}
    failed = max(len(drawn) - good, *(part["bootstrap"]["failed"] for part in parts))
    document: dict[str, Any] = parts[0] | {
        "converged": all(part["converged"] for part in parts),
        "log_likelihood": total("log_likelihood"),
        "gap": total("gap"),
        "span": parts[0]["span"] | {"rank": min(ranks.values()), "ranks": ranks},
        "states": merged("states"),
        "design": merged("design"),
        "observables": [entry for part in parts for entry in part["observables"]],
        "bootstrap": {"replicates": len(drawn), "failed": failed},
        "model_check": diagnostics.model_check(runs, statistic, p_value, warnings),
        "fit": parts[0]["fit"] | {key: total("fit", key) for key in ("iterations", "state_gap", "readout_gap")},
        "runs": runs,
        "warnings": warnings,
    }
    document["fit"]["iterations"] = int(document["fit"]["iterations"])
    if shared is not None:
        document["fit"]["tolerance"] = total("fit", "tolerance")
    if document["mode"]:
        photons = {name: part["mode"]["photons"][name] for name, part in zip(names, parts, strict=True)}
        document["mode"] = document["mode"] | {"photons": photons}
    return Result(jsonable(document), arrays, experiment.inputs)
