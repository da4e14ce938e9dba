"""The built-in estimators by name, and ``estimate``, which runs any of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtomo.algebra.pytree import in_precision
from jaxtomo.algebra.space import Space
from jaxtomo.batching.lapack import without_lapack_batches
from jaxtomo.core.model import Model, Point
from jaxtomo.errors import InputError
from jaxtomo.estimators import bayes, channels, entropy, factored, inversion, variational
from jaxtomo.estimators.diluted import diluted
from jaxtomo.estimators.held import Estimate
from jaxtomo.estimators.likelihood import Tolerance, checked_counts, fit, tolerances
from jaxtomo.estimators.parameters import EFFECTS, STATE, Given, Parameter, by_name, one_of, positive, whole
from jaxtomo.estimators.sequential import calibrate_then_fit, missing_references
from jaxtomo.models.readouts.fixed import FixedReadout
from jaxtomo.models.spaces.channels import Channels
from jaxtomo.models.spaces.density import DensityMatrices
from jaxtomo.models.spaces.rated import RatedStates
from jaxtomo.notation.matrices import ARRAY_TEXT, ArrayLoader
from jaxtomo.notation.tokens import quoted, suggestion
from jaxtomo.solvers.diluted import RULES
from jaxtomo.solvers.samplers.posterior import PRIORS


@dataclass(frozen=True)
class Entry:
    """``function(model, counts, best, tolerance, **parameters)`` gives an ``Estimate``.

    ``best`` is the ML point, or only a first guess with the right readout if the readout is fixed and ``needs_ml``
    is false.
    """

    function: Callable[..., Any]
    title: str = ""
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    # From a model and counts: why the estimator does not apply, or None if it does. The counts may be traced.
    obstacle: Callable[[Model, Any], str | None] = lambda model, counts: None
    needs_ml: bool = False
    pure: bool = True
    positive: bool = True  # whether its estimates are always density matrices
    # Built on the shared solvers, and batched as they are. The function is then (model, counts, tolerance, solver),
    # and gives the states, or NaN where it fails.
    shared_solver: bool = False

    def uses_ml(self, model: Model) -> bool:
        return not self.shared_solver and (self.needs_ml or not isinstance(model.readout, FixedReadout))


def maximum_likelihood(model: Model, counts: Array, tolerance: Tolerance = None, solver: str = "auto") -> Array:
    found = fit(model, counts, tolerance, solver=solver)
    return jnp.where(found.converged, found.states, jnp.nan)


def _steps(default: int) -> dict[str, Parameter]:
    return {"max_steps": whole(default, 1, 10**9)}


_SEED = whole(0, 0, 2**31 - 1)
_RHOR = {"step": one_of(RULES), "epsilon": positive(math.inf, math.inf), "seed": _SEED}
_SDP: dict[str, Any] = {"parameters": {"unmeasured": EFFECTS}, "obstacle": variational.obstacle, "pure": False}
_ENTROPIC: dict[str, Any] = {"obstacle": entropy.too_large, "needs_ml": True}
ESTIMATORS = {
    "ml": Entry(maximum_likelihood, "maximum likelihood", shared_solver=True),
    "diluted": Entry(
        diluted, "maximum likelihood by diluted RρR", _RHOR | _steps(100_000) | {"history": whole(0, 0, 10**6)}
    ),
    "linear": Entry(inversion.linear, "linear inversion", positive=False),
    "projected": Entry(inversion.projected, "linear inversion, projected on the density matrices"),
    "mlme": Entry(entropy.mlme, "maximum likelihood, maximum entropy", **_ENTROPIC),
    "hedged": Entry(factored.hedged, "hedged maximum likelihood", {"beta": positive(0.5)} | _steps(20_000)),
    "evidence": Entry(
        entropy.evidence,
        "the evidence procedure",
        {"target": STATE, "mixing": positive(0.05, 1), "mu": positive(None)},
        **_ENTROPIC,
    ),
    "vqt": Entry(variational.vqt, "variational tomography", **_SDP),
    "vqt-max": Entry(variational.vqt_max, "variational tomography, max variant", **_SDP),
    "low-rank": Entry(
        factored.low_rank, "a fit of low rank", {"rank": whole(1, 1), "loss": one_of(factored.LOSSES)} | _steps(5000)
    ),
    "bayes": Entry(
        bayes.posterior_mean,
        "the Bayesian mean",
        {"prior": one_of(PRIORS), "samples": whole(4096, 1, 10**8), "seed": _SEED},
        obstacle=bayes.too_large,
        needs_ml=True,
    ),
    "calibrate-then-fit": Entry(
        calibrate_then_fit, "the readout first, then the states", obstacle=missing_references, shared_solver=True
    ),
}


def estimator_named(text: str) -> str:
    name = str(text).strip().lower().replace("_", "-")
    if name not in ESTIMATORS:
        raise InputError(
            f"there is no estimator {quoted(str(text))}.{suggestion(name, ESTIMATORS)} "
            f"Choose from {', '.join(ESTIMATORS)}."
        )
    return name


@dataclass(frozen=True, eq=False)
class Choice:
    """An estimator with checked parameters."""

    name: str
    settings: tuple[tuple[str, Any], ...]  # the parameters that are compiled in
    values: dict[str, Any]  # those that are traced
    record: dict[str, Any]  # all of them, as text and finite numbers

    @property
    def entry(self) -> Entry:
        return ESTIMATORS[self.name]

    def obstacle(self, model: Model, counts: Any) -> str | None:
        if isinstance(model.space, Channels) and self.name != "ml":
            return channels.obstacle(self.name, model)
        if not self.entry.shared_solver and type(model.space) not in (DensityMatrices, RatedStates):
            return "it works on plain density matrices, and this model's states have more structure"
        return self.entry.obstacle(model, counts)

    def check(self, model: Model, counts: Any) -> None:
        if obstacle := self.obstacle(model, counts):
            raise InputError(f"the estimator {self.name} does not apply: {obstacle}. Choose another.")


def choose(estimator: str, given: Given, space: Space, load_array: ArrayLoader | None = None) -> Choice:
    name = estimator_named(estimator)
    given = by_name(given)
    known = ESTIMATORS[name].parameters
    for key in sorted(given.keys() - known.keys()):
        remedy = f"Choose from {', '.join(known)}." if known else "It takes none, so leave it out."
        raise InputError(f"the estimator {name} has no parameter {quoted(key)}.{suggestion(key, known)} {remedy}")
    settings = {}
    values = {}
    record: dict[str, Any] = {}
    for key, parameter in known.items():
        try:
            value = parameter.default if given.get(key) is None else parameter.read(given[key], space, load_array)
        except InputError as error:
            raise InputError(f"parameter {key} of {name}: {error}") from None
        if value is None or isinstance(value, str | int):
            settings[key] = record[key] = value
        elif isinstance(value, float):
            values[key] = value
            record[key] = value if math.isfinite(value) else "inf"
        else:
            values[key] = value
            record[key] = given[key] if isinstance(given[key], str) else ARRAY_TEXT
    return Choice(name, tuple(settings.items()), values, record)


def estimate(
    model: Model,
    counts: ArrayLike,
    estimator: str = "ml",
    *,
    tolerance: Tolerance = None,
    solver: str = "auto",
    **parameters: Any,
) -> Estimate:
    """The states by any built-in estimator, with ``converged`` and the estimator's own ``figures``.

    Like ``fit`` it is pure, works under ``jit`` and ``vmap``, and does not raise when it fails to converge. Only
    ``vqt`` and ``vqt-max`` need concrete counts. Parameters that are real numbers may be traced.

    Args:
        model: from ``prepare`` or ``simulate``. A readout with unknowns is held at its ML value.
        counts: (runs, bins).
        estimator: a name, as for ``--estimator``.
        tolerance: as for ``fit``.
        solver: for the ML fit, where one is needed.
        parameters: the estimator's own, such as ``beta=0.5``.
    """
    counts = checked_counts(model, counts)
    size = model.space.dimension
    space = Space(size.bit_length() - 1) if size.bit_count() == 1 else Space(1, size, False)
    choice = choose(estimator, parameters, space)
    choice.check(model, counts)
    if not choice.entry.pure and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((model, counts))):
        raise InputError(f"{choice.name} is solved by cvxpy, so it cannot be traced. Call it outside jit and vmap.")
    best = model.start(counts)
    certified = jnp.asarray(True)
    if choice.entry.uses_ml(model) or choice.name == "ml":
        found = fit(model, counts, tolerance, solver=solver)
        best = found.point
        certified = found.converged
        if choice.name == "ml":
            return Estimate(found.states, certified, {"steps": found.iterations, "gap": found.gap})
    values = {
        key: value if isinstance(value, jax.core.Tracer) else in_precision(value, counts.dtype)
        for key, value in choice.values.items()
    }
    shared = (model, tolerances(tolerance, counts), values)
    result = (_compiled if choice.entry.pure else _run)(shared, (counts, best), choice.name, solver, choice.settings)
    return result._replace(converged=result.converged & certified)


def _run(shared: tuple, job: tuple[Array, Point], name: str, solver: str, settings: tuple) -> Estimate:
    model, tolerance, values = shared
    counts, best = job
    entry = ESTIMATORS[name]
    if entry.shared_solver:
        states = entry.function(model, counts, tolerance=tolerance, solver=solver)
        return Estimate(states, jnp.isfinite(states).all(), {})
    with jax.default_matmul_precision("highest"):
        function = channels.ESTIMATORS[name] if isinstance(model.space, Channels) else entry.function
        found = function(model, counts, best, tolerance, **dict(settings), **values)
    return found._replace(converged=found.converged & jnp.isfinite(found.states).all())


_compiled = jax.jit(_run, static_argnums=(2, 3, 4))


def estimate_kernel(shared: tuple, job: tuple[Array, Point], name: str, solver: str, settings: tuple) -> dict:
    """For ``run_jobs``. The model, the tolerance and a choice's values are shared. A job is counts and their fit."""
    run = partial(_run, name=name, solver=solver, settings=settings)
    found = (without_lapack_batches(run) if ESTIMATORS[name].pure else run)(shared, job)
    return {**found.figures, "states": found.states, "converged": found.converged}
