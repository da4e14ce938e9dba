"""How long the tasks of an analysis should take, from the size of its model. Only the order of magnitude holds."""

from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.method import interval_method

FITTING = "compiling and fitting"
_COMPILING_SECONDS = 6.0  # for a solver. Fewer where it is in the cache.
_ALONE_SECONDS = 0.5  # to fit one of many states by itself, and to search for its interval's ends


def planned_seconds(inference: Inference, interval: str | None, restarts: int) -> dict[str, float]:
    """By the names under which the tasks report their progress. ``inference`` needs no data yet."""
    each = inference.engine.seconds_a_fit
    compiling = _COMPILING_SECONDS * (2 if inference.alone or inference.engine.searches else 1)
    seconds = {FITTING: compiling + 2 * (1 + restarts) * each, "bootstrap": inference.replicates * each}
    for quantity in inference.quantities:
        applies = interval is not None and inference.obstacle(interval, quantity) is None
        method = interval if applies else inference.default_method(quantity)
        tasks = {} if method is None else interval_method(method).planned_seconds(inference, quantity)
        if method == "calibrated":
            is_shared = inference.engine.shares_a_program(inference.engine.solver) and not inference.alone
            overhead = compiling * (not is_shared) + (_ALONE_SECONDS if inference.alone else 0)
            tasks = {task: overhead + time for task, time in tasks.items()}
            compiling = 0.0  # Later calibrations use the same program.
        seconds |= tasks
    return seconds
