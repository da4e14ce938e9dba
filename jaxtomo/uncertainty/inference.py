"""Every interval method, for one experiment or a batch of them, and the choice among the methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.batching.chunks import Arrays, take
from jaxtomo.core.model import Model
from jaxtomo.errors import InputError
from jaxtomo.models.one_state import OneState
from jaxtomo.models.readouts.product import ProductReadout
from jaxtomo.models.sampling.poisson import Poisson
from jaxtomo.notation.tokens import suggestion
from jaxtomo.solvers.choice import fit_cost
from jaxtomo.uncertainty import linear, percentiles
from jaxtomo.uncertainty.bootstrap import (
    Estimator,
    Fitted,
    Replicates,
    Stream,
    all_bounds,
    fitted_replicates,
    replicate,
)
from jaxtomo.uncertainty.engine import Engine, points
from jaxtomo.uncertainty.free_readout import FreeComparison
from jaxtomo.uncertainty.large import for_replicates, is_large
from jaxtomo.uncertainty.profiler import SIDES, Profiler, normal_level
from jaxtomo.uncertainty.quantities import GhzFidelity, Linear, Quantity

PROFILE_METHODS = ("calibrated", "profile", "linear")
BOOTSTRAP_METHODS = ("basic", "bias_corrected", "percentile", "bca", "double", "nonparametric")
METHODS = PROFILE_METHODS + BOOTSTRAP_METHODS

DOUBLE_OUTER = 1000
DOUBLE_INNER = 100


def is_biased(quantity: Quantity) -> bool:
    """Whether the system is so large that the bias of maximum likelihood spoils the χ² threshold."""
    return quantity.observable.space.dimension >= policy.BIASED_FROM_DIMENSION


def _affordable(model: Model) -> int:
    return int(policy.CALIBRATION_BUDGET / fit_cost(model))


def calibration_count(engine: Engine, confidence: float) -> int:
    """The default number of calibration replicates. Fewer keep the test exact, and make the ends scatter more."""
    affordable = policy.CALIBRATION_BUDGET / engine.cost
    if not is_large(engine.model):
        return next((n for n in (999, 399) if n <= affordable), 199)
    fewest = math.ceil(1 / (1 - confidence) - 1 - 1e-9)
    return max(next((n for n in (199, 99) if n <= 5 * affordable), 39), fewest)


def method_named(text: str) -> str:
    name = str(text).strip().lower().replace("-", "_").replace("non_parametric", "nonparametric")
    if name not in METHODS:
        raise InputError(f"there is no interval '{text}'.{suggestion(name, METHODS)} Choose from {', '.join(METHODS)}.")
    return name


@dataclass(eq=False)
class Inference:
    """What can be said about ``quantities`` from each of the data sets. Work that methods share is done once.

    With an ``estimator``, estimates and bootstrap intervals are its own. Replicates are still drawn from the ML fit.
    """

    engine: Engine
    quantities: Sequence[Quantity]
    data: Fitted
    replicates: int
    calibration_replicates: int | None = None  # None: as many as are affordable, up to 999
    confidence: float = 0.95
    side: str = "both"
    estimator: Estimator | None = None
    comparison: FreeComparison | None = field(default=None, kw_only=True)  # is shown the bootstrap's replicates
    barred: dict[str, str] = field(default_factory=dict, kw_only=True)  # methods that the data rule out, and why
    # Where these are given, a state's profile is taken with its own runs and the references alone.
    alone: Sequence[OneState] = field(default=(), kw_only=True)
    thresholds: dict[Quantity, np.ndarray] = field(default_factory=dict, init=False)  # of the calibrated ends
    _linear: dict[Quantity, Arrays] = field(default_factory=dict, init=False)
    _fitted_alone: dict[int, Fitted] = field(default_factory=dict, init=False)

    @cached_property
    def bounds(self) -> np.ndarray:
        """(experiments, quantities, 2). Both are the estimate, for a quantity that is identifiable."""
        return all_bounds(self.engine, self.quantities, self.data, self.estimator)

    @cached_property
    def _fitted_bounds(self) -> np.ndarray:
        """The truth in the bootstrap's world."""
        return self.bounds if self.estimator is None else all_bounds(self.engine, self.quantities, self.data)

    @cached_property
    def parametric(self) -> Replicates:
        def watched(counts: np.ndarray, fits: Arrays) -> np.ndarray:
            if self.comparison is not None:
                self.comparison.watch(counts, fits)
            return fits["states"] if self.estimator is None else self.estimator(counts, fits)

        return self._replicated(Stream.PARAMETRIC, watched)

    def _replicated(self, stream: Stream, estimator: Estimator | None) -> Replicates:
        quantities = [quantity.without_bounds() for quantity in self.quantities]
        task = "bootstrap" if stream == Stream.PARAMETRIC else "nonparametric bootstrap"
        return replicate(for_replicates(self.engine), quantities, self.data, self.replicates, stream, estimator, task)

    @cached_property
    def nonparametric(self) -> Replicates:
        return self._replicated(Stream.NONPARAMETRIC, self.estimator)

    @cached_property
    def deviations(self) -> np.ndarray:
        """The replicates' errors, (experiments, replicates, quantities, 2). Their mean estimates the bias."""
        return self.parametric.bounds - self._fitted_bounds[:, None]

    def p_values(self) -> np.ndarray:
        return self.parametric.p_values(self.data.fits["statistic"])

    @cached_property
    def profilers(self) -> dict[Quantity, Profiler]:
        profilers = {}
        for quantity in self.quantities:
            engine = for_replicates(self._profile_engine(quantity))
            count = self.calibration_replicates or calibration_count(engine, self.confidence)
            profiled = replace(quantity, index=0) if self.alone else quantity
            profilers[quantity] = Profiler(engine, profiled, self.confidence, self.side, count, is_large(engine.model))
        return profilers

    def _profile_engine(self, quantity: Quantity) -> Engine:
        return self.engine.for_model(self.alone[quantity.index].model) if self.alone else self.engine

    def _profile_data(self, quantity: Quantity) -> Fitted:
        if not self.alone:
            return self.data
        if quantity.index not in self._fitted_alone:
            counts = self.data.counts[:, self.alone[quantity.index].runs]
            fits = self._profile_engine(quantity).fit(counts, polish=True)
            self._fitted_alone[quantity.index] = Fitted(counts, fits, self.data.numbers)
        return self._fitted_alone[quantity.index]

    def obstacle(self, method: str, quantity: Quantity) -> str | None:
        """Why the method does not apply to the quantity, or None if it does."""
        if method in self.barred:
            return self.barred[method]
        if not quantity.bounded:
            return "the data do not determine it"
        if method == "bca" and isinstance(self.engine.model.sampling, Poisson):
            return "the total number of counts is not fixed"
        if method in BOOTSTRAP_METHODS:
            if quantity.by_blocks:
                return "its bounds take too long to find for every replicate"
            return None if self.replicates else "there are no bootstrap replicates"
        if method == "linear":
            if not isinstance(self.engine.model.readout, linear.READOUTS):
                return "the readout is not fixed, nor a product"
            is_linear = isinstance(quantity, Linear | GhzFidelity)
            return None if is_linear and quantity.identifiable else "it is not linear and identifiable"
        if not quantity.has_profile:
            return "it has no profile likelihood"
        if is_large(self.engine.model) and self.calibration_replicates:
            return None
        if fit_cost(self._profile_engine(quantity).model) > policy.PROFILE_UP_TO_COST:
            return "the system is too large for constrained fits"
        return None

    def default_method(self, quantity: Quantity) -> str | None:
        """The method to quote: the calibrated profile, unless it does not apply or costs too much."""
        order = ["linear", "profile"] if is_biased(quantity) else ["profile", "linear"]
        affordable = _affordable(self._profile_engine(quantity).model)
        worthwhile = affordable >= 999 or is_large(self.engine.model)
        if self.calibration_replicates or (self.replicates and worthwhile):
            order.insert(0, "calibrated")
        elif self.replicates and affordable >= 5:
            order.insert(order.index("profile"), "calibrated")
        return next((method for method in [*order, "basic"] if self.obstacle(method, quantity) is None), None)

    def linear_profile(self, quantity: Quantity) -> Arrays:
        """The unbiased ``estimate`` (experiments,), and the ``ends`` before they are cut to the quantity's range."""
        if quantity in self._linear:
            return self._linear[quantity]
        weights = self._linear_weights(quantity)
        counts = self.data.counts
        found = self.engine.linear(weights, counts, normal_level(self.confidence, self.side) ** 2)
        if isinstance(quantity, GhzFidelity):
            # A coherence lost in the noise chooses its own phase, and so has two degrees of freedom.
            faint = np.abs(quantity.coherence(self.data.fits["states"])) < np.ptp(found["ends"], axis=1)
            if faint.any():
                wider = self.engine.linear(weights, counts, -2 * math.log(1 - self.confidence))
                found["ends"] = np.where(faint[:, None], wider["ends"], found["ends"])
        return self._linear.setdefault(quantity, found)

    def _linear_weights(self, quantity: Quantity) -> np.ndarray:
        """(experiments, runs, bins), or one row that serves them all."""
        model = self.engine.model
        states = self.data.fits["states"]
        measured = quantity.measured_operators(states[:1] if isinstance(quantity, Linear) else states)
        shots = self.data.counts[0].sum(-1, dtype=float)
        operators = np.zeros((len(measured), *states.shape[1:]), complex)
        operators[:, quantity.index] = measured
        with jax.enable_x64(True):
            weights = np.array([linear.coefficients(model, shots, operator) for operator in operators])
            if isinstance(model.readout, ProductReadout):
                model, best = in_precision((model, points(self.data.fits)), np.float64)
                rows = np.broadcast_to(weights, (len(states), *weights.shape[1:]))
                weights = np.array([linear.through_readout(model, take(best, i), row) for i, row in enumerate(rows)])
        return weights

    def interval(self, method: str, quantity: Quantity) -> np.ndarray:
        """(experiments, 2), within the quantity's range, and NaN where it failed. The method must have no obstacle."""
        if method == "linear":
            ends = self.linear_profile(quantity)["ends"]
        elif method == "profile":
            ends, _ = self.profilers[quantity].intervals(self._profile_data(quantity), False)
        elif method == "calibrated":
            ends, self.thresholds[quantity] = self.profilers[quantity].intervals(self._profile_data(quantity), True)
        else:
            ends = self._bootstrap_interval(method, self.quantities.index(quantity))
        return np.clip(np.where(np.isin([0, 1], SIDES[self.side]), ends, quantity.range), *quantity.range)

    def accepts(self, quantity: Quantity, value: float) -> np.ndarray:
        """Whether each calibrated interval holds ``value``, as 1, 0 or NaN, without finding its ends."""
        return self.profilers[quantity].accepts(self._profile_data(quantity), np.full(len(self.data), value))

    def _bootstrap_interval(self, method: str, place: int) -> np.ndarray:
        tail = (1 - self.confidence) / len(SIDES[self.side])
        levels = np.array([tail, 1 - tail])
        estimates = self.bounds[:, place]
        if method == "nonparametric":
            return percentiles.basic(estimates, self.nonparametric.bounds[:, :, place], levels)
        replicates = estimates[:, None] + self.deviations[:, :, place]
        if method == "basic":
            return percentiles.basic(estimates, replicates, levels)
        if method == "percentile":
            return percentiles.quantiles(replicates, levels)
        if method == "double":
            return percentiles.double(replicates, self._ranks[:, :, place], levels)
        acceleration = (
            percentiles.acceleration(self.data.counts, self._influence[..., place, :]) if method == "bca" else 0.0
        )
        return percentiles.bias_corrected(estimates, replicates, levels, acceleration)

    @cached_property
    def _influence(self) -> np.ndarray:
        """∂bounds/∂counts, (experiments, runs, bins, quantities, 2), from refits half a standard deviation away."""
        counts = self.data.counts
        influence = np.zeros((*counts.shape, len(self.quantities), 2))
        seen = np.argwhere(counts > 0)
        for done in range(0, len(seen), self.engine.wave):
            self.engine.progress("influence", done, len(seen))
            cells = tuple(seen[done : done + self.engine.wave].T)
            step = 0.5 * np.minimum(np.sqrt(counts[cells]), counts[cells])
            rows = cells[0]
            for sign in (1, -1):
                moved = counts[rows]
                moved[np.arange(len(rows)), *cells[1:]] += sign * step
                fits = self.engine.fit(moved, take(points(self.data.fits), rows), polish=True)
                found = all_bounds(self.engine, self.quantities, Fitted(moved, fits, rows), self.estimator)
                influence[cells] += sign * found / (2 * step[:, None, None])
        self.engine.progress("influence", len(seen), len(seen))
        return influence

    @cached_property
    def _ranks(self) -> np.ndarray:
        """For the double bootstrap: where the first fit's bounds lie among each replicate's own replicates."""
        outer = min(self.replicates, DOUBLE_OUTER)
        ranks = np.empty((len(self.data), outer, *self.bounds.shape[1:]))
        step = max(self.engine.wave // DOUBLE_INNER, 1)
        done = 0
        total = len(self.data) * outer
        for rows, columns, wave in fitted_replicates(self.engine, self.data, range(outer), Stream.PARAMETRIC):
            for part in (slice(start, start + step) for start in range(0, len(wave), step)):
                inner = replicate(
                    self.engine, self.quantities, wave[part], DOUBLE_INNER, Stream.INNER, self.estimator, None
                )
                shares = percentiles.share_below(inner.bounds, self._fitted_bounds[rows[part]])
                ranks[rows[part], columns[part]] = np.where(wave.fits["converged"][part, None, None], shares, np.nan)
                self.engine.progress("double bootstrap", done := done + len(shares), total)
        return ranks
