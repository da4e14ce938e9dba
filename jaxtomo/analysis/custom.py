"""``custom_fit``: ``analyze`` for a state or a readout that is a function of a vector."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtomo.analysis.analyze import analyze
from jaxtomo.analysis.sources import Source, as_experiment
from jaxtomo.core.parametric import ParametricReadout, ParametricStates
from jaxtomo.errors import InputError

Family = tuple[Callable[[Array], Array], ArrayLike]  # a function of a vector of parameters, and a first guess
_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class CustomFit:
    """``parameters``, ``intervals`` and ``replicates`` have the keys "state" and "readout", where those were given."""

    parameters: dict[str, np.ndarray]
    intervals: dict[str, np.ndarray]  # (parameters, 2): bootstrap percentiles, and NaN for what is not determined
    observables: list[dict[str, Any]]
    converged: bool
    log_likelihood: float
    p_value: float | None  # of the model check
    failed: int  # replicates that did not converge, and are left out
    warnings: list[str]
    states: np.ndarray = field(repr=False)
    transition: np.ndarray = field(repr=False)
    replicates: dict[str, np.ndarray] = field(repr=False)


def custom_fit(
    experiment: Source,
    *,
    state: Family | None = None,
    readout: Family | None = None,
    bit_order: str | None = None,
    replicates: int = 2000,
    confidence: float = 0.95,
    seed: int = 0,
) -> CustomFit:
    """Fit a model of your own, and bootstrap it. What you give no model for is fitted as ``analyze`` would.

    ``analyze`` with ``space`` and ``readout`` does more: calibrated intervals, any pytree of parameters, and a report.

    Args:
        state: ``(function, guess)``. The function is JAX code from a vector of any real numbers to a density
            matrix (d, d), or to one for each unknown state.
        readout: ``(function, guess)``, from a vector of positive numbers to the transition matrix (outcomes, bins).
    """
    if state is None and readout is None:
        raise InputError("there is no model to fit. Give `state` or `readout` as (function, first guess).")
    loaded = as_experiment(experiment, bit_order=bit_order)
    with jax.enable_x64(True):
        result = analyze(
            replace(loaded, systematics={}),
            space=None if state is None else ParametricStates.of(*_pair("state", state)),
            readout=None if readout is None else ParametricReadout.of(*_pair("readout", readout)),
            interval="percentile" if state is not None and replicates else None,
            tolerance=None if state is None else _TOLERANCE,
            representation="dense",
            replicates=replicates,
            confidence=confidence,
            seed=seed,
        )
    document = result.document
    parameters = document["parameters"]
    drawn = {part: result.arrays[f"{part}_parameters"] for part in parameters}
    unused = ["[systematics] applies to `analyze`, and is not used here."] if loaded.systematics else []
    return CustomFit(
        parameters={part: np.array([entry["estimate"] for entry in parameters[part]], float) for part in parameters},
        intervals={
            part: np.array([entry["interval"] or [None, None] for entry in parameters[part]], float)
            for part in parameters
        },
        observables=[
            entry | {"estimate": float(np.array(entry["estimate"], float))} for entry in document["observables"]
        ],
        converged=result.converged,
        log_likelihood=document["log_likelihood"],
        p_value=(document["model_check"] or {}).get("p_value"),
        failed=document["bootstrap"]["failed"],
        warnings=[*result.warnings, *unused],
        states=np.array(list(result.states.values())),
        transition=np.array(document["readout"]["transition"], float),
        replicates={part: values[np.isfinite(values).all(1)] for part, values in drawn.items()},
    )


def _pair(argument: str, family: Any) -> tuple[Callable[[Array], Array], np.ndarray]:
    try:
        return family[0], np.array(family[1], float)
    except (TypeError, ValueError, LookupError):
        raise InputError(
            f"`{argument}` is not usable. Give (function, first guess), with a list of numbers as the guess."
        ) from None
