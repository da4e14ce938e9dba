"""``custom_fit``: the fit and the bootstrap for a user's own model of the state or the readout."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxtomo.algebra.hermitian import identity_like, is_positive
from jaxtomo.analysis.diagnostics import MISFIT, unsearched_warnings
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.sources import Source, as_experiment
from jaxtomo.batching.chunks import Arrays, run_jobs, take
from jaxtomo.core.model import Model, Point
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import outcome_shape
from jaxtomo.errors import InputError
from jaxtomo.models.apparatus import require_pulsed
from jaxtomo.models.preparation import Prepared, prepare_data
from jaxtomo.models.readouts.parametric import CustomReadout
from jaxtomo.solvers.scoring import fit_parameters
from jaxtomo.uncertainty.bootstrap import Fitted, Stream, identities
from jaxtomo.uncertainty.engine import Engine, points
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.information import scores, state_coordinates, variances
from jaxtomo.uncertainty.model_check import REJECTION_LEVEL
from jaxtomo.uncertainty.quantities import Quantity, quantities_of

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

    Args:
        state: ``(function, guess)``. The function is JAX code from a vector of any real numbers to a density
            matrix (d, d), or to one for each unknown state.
        readout: ``(function, guess)``, from a vector of positive numbers to the transition matrix (outcomes, bins).
    """
    options = Options(replicates=replicates, confidence=confidence, seed=seed)
    if state is None and readout is None:
        raise InputError("there is no model to fit. Give `state` or `readout` as (function, first guess).")
    with jax.enable_x64(True):
        prepared = _prepared(as_experiment(experiment, bit_order=bit_order), readout, options.seed)
        engine = Engine.of(prepared.model, prepared.counts, seed=options.seed)
        family = None
        counts = prepared.counts[None]
        warnings = list(prepared.warnings)
        warnings += unsearched_warnings(engine)
        if state is None:
            best = engine.fit(counts, polish=True)
        else:
            family, guess = _checked_states(state, prepared.model)
            best = _refit(engine, family, counts, guess[None], np.asarray(engine.model.readout.start(counts[0]))[None])
        if prepared.experiment.systematics:
            warnings.append("[systematics] applies to `analyze`, and is not used here.")
        if not (converged := bool(best["converged"][0])):
            warnings.append("The fit did not converge, so there is no bootstrap. Try another first guess.")
        fit = take(best, 0)
        transition = np.asarray(engine.model.readout.transition(best["readout"][0]))
        quantities = quantities_of(prepared.experiment, prepared.measured(transition) if converged else prepared.bases)
        count = options.replicates if converged else 0
        drawn = _bootstrap(engine, family, quantities, counts, best, count)
        keys = {
            name: key for name, key, given in (("state", "parameters", state), ("readout", "readout", readout)) if given
        }
        levels = [(1 - options.confidence) / 2, (1 + options.confidence) / 2]

        def percentiles(values: np.ndarray) -> np.ndarray:
            return np.quantile(values, levels, axis=0).T if len(values) else np.full((*values.shape[1:], 2), np.nan)

        intervals = {name: percentiles(drawn[key]) for name, key in keys.items()}
        known = _determined(engine.model, family, quantities, fit, counts[0]) if converged else {}
        for name in intervals if converged else ():
            if len(loose := np.flatnonzero(~known[name])):
                warnings.append(f"The data do not determine the {name} parameters {loose.tolist()}. Fix some of them.")
                intervals[name][loose] = np.nan
        inference = Inference(engine, quantities, Fitted(counts, best, np.zeros(1, int)), count, None, confidence)
        observables = []
        for place, quantity in enumerate(quantities if converged else ()):
            entry = {
                "name": quantity.name,
                "state": quantity.state,
                "estimate": float(quantity.values(best["states"])[0]),
            }
            if family is None:
                method = inference.default_method(quantity)
                seen = quantity.identifiable
                ends = np.full(2, np.nan) if method is None else inference.interval(method, quantity)[0]
            else:
                method = "percentile"
                seen = bool(known["observables"][place])
                ends = percentiles(drawn["values"])[place] if seen else np.full(2, np.nan)
            found = {"interval": ends.tolist(), "method": method} if np.isfinite(ends).all() else {}
            observables.append(entry | {"identifiable": seen, "interval": None, "method": None} | found)
        log_likelihood = float(engine.model.sampling.log_likelihood(counts[0], fit["probabilities"]))  # type: ignore[arg-type]
    if failed := count - len(statistics := drawn["statistic"]):
        warnings.append(f"{failed} of {count} bootstrap replicates did not converge, and are left out.")
    p_value = float(1 + (statistics <= fit["statistic"]).sum()) / (1 + len(statistics)) if len(statistics) else None
    if p_value is not None and p_value < REJECTION_LEVEL:
        warnings.append(f"{MISFIT} (p = {p_value:.2g}), so its intervals may not hold.")
    return CustomFit(
        {name: fit[key] for name, key in keys.items()}, intervals, observables, converged, log_likelihood, p_value,
        failed, warnings, fit["states"], transition, {name: drawn[key] for name, key in keys.items()},
    )  # fmt: skip


def _checked(family: Any, name: str) -> tuple[Callable[[Array], Array], np.ndarray, np.ndarray]:
    """The function, the first guess, and the function's value there."""
    try:
        function = family[0]
        guess = np.array(family[1], float)
    except (TypeError, ValueError, LookupError):
        function = None
        guess = np.zeros(0)
    if not callable(function) or guess.ndim != 1 or not guess.size or not np.isfinite(guess).all():
        raise InputError(f"`{name}` is not usable. Give (function, first guess), with a list of numbers as the guess.")
    try:
        value, slopes = jax.jit(lambda parameters: (function(parameters), jax.jacfwd(function)(parameters)))(guess)
    except jax.errors.JAXTypeError as error:
        raise InputError(f"JAX cannot trace the function of `{name}`. Write it with jax.numpy only.") from error
    if not isinstance(value, Array) or not (np.isfinite(value).all() and np.isfinite(slopes).all()):
        raise InputError(f"at the first guess, `{name}` gives no finite array with a finite derivative. Check both.")
    return function, guess, np.asarray(value)


def _prepared(experiment: Experiment, readout: Family | None, seed: int) -> Prepared:
    if readout is None or experiment.is_direct:
        prepared = prepare_data(experiment, seed)
        require_pulsed(experiment, prepared.model, "a custom model")
        return prepared
    function, guess, matrix = _checked(readout, "readout")
    spec = experiment.readout
    outcomes = math.prod(outcome_shape(experiment))
    bins = None if spec.edges is None else math.prod(len(cuts) + 1 for cuts in spec.edges)
    if spec.bins is not None:
        raise InputError(f"{experiment.source}: a readout of your own must know its bins. Give `edges`, not `bins`.")
    if matrix.ndim != 2 or matrix.shape != (outcomes, bins or matrix.shape[1]):
        raise InputError(
            f"`readout` gives shape {matrix.shape}. Return (outcomes, bins) = ({outcomes}, {bins or '…'})."
        )
    if np.iscomplexobj(matrix) or matrix.min() < 0 or np.abs(matrix.sum(1) - 1).max() > 1e-6 or guess.min() <= 0:
        raise InputError("`readout` needs a positive first guess, and rows of probabilities that sum to one. Check it.")
    prepared = prepare_data(replace(experiment, readout=replace(spec, noise="fixed", transition=matrix)), seed)
    require_pulsed(experiment, prepared.model, "a custom model")
    return replace(prepared, model=replace(prepared.model, readout=CustomReadout(Partial(function), guess)))


def _checked_states(state: Family, model: Model) -> tuple[Partial, np.ndarray]:
    function, guess, value = _checked(state, "state")
    size = model.space.dimension
    shape = (model.space.count, size, size)
    if value.shape != shape and (1, *value.shape) != shape:
        raise InputError(f"`state` gives shape {value.shape}. Return (unknown states, d, d) = {shape}.")
    value = value.reshape(shape)
    flaws = (np.abs(value - value.conj().swapaxes(1, 2)), np.abs(np.einsum("saa->s", value) - 1))
    if max(flaws[0].max(), flaws[1].max(), -np.linalg.eigvalsh(value).min()) > 1e-6:
        raise InputError("at the first guess, `state` is not a density matrix. Make it positive, with trace one.")
    return Partial(lambda parameters: jnp.asarray(function(parameters), complex).reshape(shape)), guess


def _kernel(shared: tuple, job: tuple) -> dict[str, Array]:
    model, family = shared
    counts, parameters, readout = job
    found = fit_parameters(model, family, counts, parameters, readout, _TOLERANCE)
    # A function that has left the density matrices on the way gives no fit.
    physical = is_positive(found["states"] + 1e-9 * identity_like(found["states"])).all()
    return found | {"converged": found["converged"] & physical}


def _refit(engine: Engine, family: Partial, counts: np.ndarray, parameters: np.ndarray, readout: np.ndarray) -> Arrays:
    return run_jobs(_kernel, (engine.model, family), (counts, parameters, readout), min(engine.chunk, 32), False)


def _bootstrap(
    engine: Engine, family: Partial | None, quantities: list[Quantity], counts: np.ndarray, best: Arrays, count: int
) -> Arrays:
    """The parameters, statistics and observables of the replicates that converged."""

    def kept(fits: Arrays) -> Arrays:
        values = (
            np.array([quantity.values(fits["states"]) for quantity in quantities]).reshape(-1, len(fits["states"])).T
        )
        parts = {name: fits[name] for name in ("parameters", "readout", "statistic") if name in fits}
        return take(parts | {"values": values}, fits["converged"])

    waves = [take(kept(best), slice(0))]
    for first in range(0, count, engine.wave):
        numbers = np.arange(first, min(first + engine.wave, count))
        parent = take(best, 0 * numbers)
        names = identities(Stream.PARAMETRIC, np.array(0), numbers)
        drawn = engine.draw(names, counts[0 * numbers], parent["probabilities"])
        if family is None:
            waves.append(kept(engine.fit(drawn, points(parent))))
        else:
            waves.append(kept(_refit(engine, family, drawn, parent["parameters"], parent["readout"])))
    return {name: np.concatenate([wave[name] for wave in waves]) for name in waves[0]}


def _determined(
    model: Model, family: Partial | None, quantities: list[Quantity], fit: Arrays, counts: np.ndarray
) -> dict[str, np.ndarray]:
    """Which parameters, and with a model of the state which observables, the Fisher information determines."""
    rows = np.asarray(jax.jit(scores)(model, Point(fit["states"], fit["readout"]), counts.sum(1, keepdims=True)))  # type: ignore[arg-type]
    size = rows.shape[-1] - fit["readout"].size
    slopes = np.zeros((0, 0))
    if family is not None:
        tangents = np.moveaxis(np.asarray(jax.jit(jax.jacfwd(family))(fit["parameters"])), -1, 0)
        tangents = tangents / np.maximum(np.abs(tangents).max((1, 2, 3), keepdims=True), 1e-100)
        along = np.asarray(state_coordinates(jnp.asarray(tangents))).reshape(len(tangents), size)
        rows = np.concatenate([rows[..., :size] @ along.T, rows[..., size:]], -1)
        size = len(tangents)
        above, below = (
            [quantity.values(fit["states"] + step * tangents) for quantity in quantities] for step in (1e-6, -1e-6)
        )
        slopes = np.subtract(above, below).reshape(-1, size) / 2e-6
    slopes = np.pad(np.where(np.abs(slopes) > 1e-7, slopes, 0), [(0, 0), (0, rows.shape[-1] - slopes.shape[1])])
    known = np.asarray(variances(rows, np.concatenate([np.eye(rows.shape[-1]), slopes]), size)[1])
    return {"state": known[:size], "readout": known[size : rows.shape[-1]], "observables": known[rows.shape[-1] :]}
