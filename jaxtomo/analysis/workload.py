"""How long the tasks of an analysis should take, from the size of its model. Only the order of magnitude holds."""

from jaxtomo.uncertainty.inference import DOUBLE_INNER, DOUBLE_OUTER, Inference

FITTING = "compiling and fitting"
_COMPILING_SECONDS = 6.0  # for the fit, and as many for the profile. Fewer where they are in the cache.


def planned_seconds(inference: Inference, interval: str | None, restarts: int) -> dict[str, float]:
    """By the names under which the tasks report their progress. ``inference`` needs no data yet."""
    each = inference.engine.seconds_a_fit
    compiling = _COMPILING_SECONDS * (2 if inference.alone or inference.engine.searches else 1)
    seconds = {FITTING: compiling + 2 * (1 + restarts) * each, "bootstrap": inference.replicates * each}
    for quantity in inference.quantities:
        applies = interval is not None and inference.obstacle(interval, quantity) is None
        method = interval if applies else inference.default_method(quantity)
        if method == "calibrated":
            profiler = inference.profilers[quantity]
            seconds[profiler.task] = compiling + profiler.expected_fits * profiler.engine.seconds_a_fit
            compiling = 0.0  # Later calibrations use the same program.
        elif method == "nonparametric":
            seconds["nonparametric bootstrap"] = inference.replicates * each
        elif method == "double":
            seconds["double bootstrap"] = min(inference.replicates, DOUBLE_OUTER) * DOUBLE_INNER * each
        elif method == "bca":
            runs, bins = inference.engine.model.shape
            seconds["influence"] = 2 * runs * bins * each
    return seconds
