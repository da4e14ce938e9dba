"""Draws, fits and bounds for any number of data sets, on the tuned batched path.

Arguments and results are NumPy arrays with one row a job. Each method is one compiled kernel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.pytree import Leaf, in_precision
from jaxtomo.batching.chunks import Arrays, by_rows, run_jobs, take
from jaxtomo.batching.programs import Kernel, Work
from jaxtomo.batching.source import is_foreign
from jaxtomo.core.model import Model, Point
from jaxtomo.core.padding import Padding
from jaxtomo.core.problem import resolution
from jaxtomo.core.readout import ENOUGH_SEPARATION
from jaxtomo.core.solver import Solver
from jaxtomo.device import current
from jaxtomo.estimators.tolerance import Tolerance, tolerances
from jaxtomo.schedule import Progress
from jaxtomo.solvers.choice import Asked, choose_solver, fit_bytes, fit_cost, second_solver, suits_lanes
from jaxtomo.solvers.loop import Effort
from jaxtomo.solvers.maxima import CLEARLY_HIGHER
from jaxtomo.uncertainty.kernels import (
    OF_A_FIT,
    DrawJob,
    FitInputs,
    ProfileInputs,
    assess_kernel,
    bounds_kernel,
    draw_kernel,
    fit_kernel,
    linear_kernel,
    points,
    probabilities_kernel,
    profile_kernel,
)
from jaxtomo.uncertainty.profile import Search
from jaxtomo.uncertainty.quantities.base import Quantity

# For each multiplication of ``fit_cost``, on two cores: with small matrices, with many qubits, and with many ions.
_SECONDS_SMALL = 2e-9
_SECONDS_LARGE = 5e-11
_SECONDS_BLOCKS = 6e-11
_SEARCH_COST = 30  # fits, as each start takes more steps than a replicate does from its parent


def _tuned(model: Model, asked: Asked, chunk: int | None) -> dict[str, Any]:
    """The fields of an engine that follow from the model's size."""
    solver = choose_solver(model, asked)
    padding = Padding.of(model)
    if chunk is None:
        device = current()
        # Fits of many ions differ in length, so a CPU takes each as a job of its own.
        alone = model.measurement.many_ions and not device.batches_large
        chunk = 1 if alone else device.batch(fit_cost(padding.model), fit_bytes(padding.model, solver))
    fallback = second_solver(model, solver) if asked == "auto" else None
    return {"model": model, "padding": padding, "solver": solver, "fallback": fallback, "chunk": chunk}


def _point_shapes(model: Model, real_type: np.dtype) -> Point:
    return jax.eval_shape(Model.start, model, jax.ShapeDtypeStruct(model.shape, real_type))


def _separation(model: Model, counts: np.ndarray) -> float:
    """A readout of the user's is promised a JAX array. Ours take NumPy's, and then compile nothing."""
    if not model.readout.has_rivals:
        return np.inf
    return float(
        model.readout.separation(jax.numpy.asarray(counts) if is_foreign(jax.tree.structure(model.readout)) else counts)
    )


def _put(fits: Arrays, rows: np.ndarray, others: Arrays) -> None:
    for old, new in zip(jax.tree.leaves(fits), jax.tree.leaves(others), strict=True):
        old[rows] = new


@dataclass(frozen=True, eq=False)
class Engine:
    model: Model
    padding: Padding  # what the programs get
    solver: Solver
    fallback: Solver | None  # the solver for fits that the first one cannot certify
    tolerance: np.ndarray
    seed: int
    chunk: int
    progress: Progress
    separation: float  # of the outcomes by the references, in standard deviations
    float32: bool  # whether replicates are fitted in single precision
    asked: tuple[Asked, int | None]  # the solver and the chunk as the user gave them
    widens: bool = False  # whether a profile of an unmeasured operator is expected, whose program then serves all fits

    @classmethod
    def of(
        cls,
        model: Model,
        counts: np.ndarray,
        *,
        solver: Asked = "auto",
        tolerance: Tolerance = None,
        seed: int = 0,
        chunk: int | None = None,
        float32: bool = False,
        progress: Progress | None = None,
    ) -> "Engine":
        """For data sets about the size of ``counts``. JAX's 64-bit mode must be on.

        ``float32`` is heeded only if single precision can certify the tolerance.
        """
        model, counts = in_precision((model, counts), np.float64)
        fields = _tuned(model, solver, chunk)
        accepted = tolerances(tolerance, counts)
        if accepted.min() < 0.1 * resolution(counts):  # No solver gets below the rounding.
            fields["fallback"] = None
        return cls(
            **fields,
            tolerance=accepted,
            seed=seed,
            progress=progress or (lambda *_: None),
            separation=_separation(model, counts),
            float32=bool(float32 and resolution(counts.astype(np.float32)) <= accepted.min()),
            asked=(solver, chunk),
        )

    def for_model(self, model: Model) -> "Engine":
        """For a part of the same experiment."""
        return replace(self, **_tuned(in_precision(model, np.float64), *self.asked))

    def for_quantities(self, quantities: Sequence[Quantity]) -> "Engine":
        """Prepared for their profiles, so that no fit before them compiles a program of its own."""
        if self.model.span is None or self.model.space.family != "matrix":
            return self
        operators = (quantity.generic_placed(self.model.space.count) for quantity in quantities if quantity.has_profile)
        return replace(self, widens=any(map(self.leaves_span, operators)))

    @property
    def cost(self) -> float:
        """As ``fit_cost``, with the search for other maxima."""
        return fit_cost(self.model) * (_SEARCH_COST if self.searches else 1)

    @property
    def seconds_a_fit(self) -> float:
        """Roughly, on two cores."""
        if self.model.measurement.many_ions:
            return self.cost * _SECONDS_BLOCKS
        return self.cost * (_SECONDS_LARGE if self.model.space.measured else _SECONDS_SMALL)

    @property
    def searches(self) -> bool:
        """Whether the references are so weak that every fit searches for other maxima."""
        return self.separation < ENOUGH_SEPARATION

    @property
    def real_type(self) -> np.dtype:
        return self.tolerance.dtype

    @property
    def is_small(self) -> bool:
        """Whether work on a few data sets takes less time than optimising its program would."""
        return math.prod(self.padding.model.shape) <= policy.BRIEF_UP_TO_ENTRIES

    @property
    def work(self) -> Work:
        has_small_blocks = self.model.measurement.many_ions and self.model.space.cost <= policy.ONE_CORE_UP_TO_COST
        return "small" if self.lanes or (has_small_blocks and self.is_small) else "large"

    @property
    def key_data(self) -> np.ndarray:
        return np.array(divmod(self.seed, 2**32), np.uint32)

    @property
    def lanes(self) -> bool:
        return self.chunk >= 8 and suits_lanes(self.padding.model, self.solver)

    @property
    def constrained_solver(self) -> Solver:
        return choose_solver(self.model, self.asked[0], constrained=True)

    @property
    def wave(self) -> int:
        """How many jobs to hold at once: enough to keep every worker busy, in bounded memory."""
        space = self.model.space
        size = 64 * (space.count * space.dimension**2 + math.prod(self.model.shape))
        at_once = self.chunk * current().workers
        return at_once * max(2, policy.WAVE_BYTES // (size * at_once))

    def in_waves(self, jobs: np.ndarray) -> list[np.ndarray]:
        return [jobs[start : start + self.wave] for start in range(0, len(jobs), self.wave)]

    def run(self, kernel: Kernel, shared: Any, jobs: Any, **settings: Any) -> Arrays:
        shared, jobs = in_precision((shared, jobs), self.real_type)
        # On a CPU, large matrices gain nothing from a batch, and LAPACK must not be given one.
        chunk = self.chunk if self.lanes or current().batches_large else 1
        return run_jobs(kernel, shared, jobs, chunk, self.lanes, self.work, **settings)

    def draw(self, identities: np.ndarray, counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Data sets with the shots of ``counts``. Each depends only on the seed and its row of whole ``identities``."""
        # A draw takes less time than handing it to a core does, unless there are many in a batch.
        chunk = 2 * self.chunk if self.lanes and current().group else self.chunk
        exposure = by_rows(lambda rows: self.model.sampling.exposure(self.padding.added(rows)), counts)
        jobs = DrawJob(identities.astype(np.uint32), exposure, by_rows(self.padding.added, probabilities))
        drawn = run_jobs(
            draw_kernel,
            (self.model.sampling, self.key_data),
            in_precision(jobs, self.real_type),
            chunk,
            self.lanes,
            self.work,
        )
        return self.padding.removed(drawn["counts"])

    def fit(self, counts: np.ndarray, start: Point | None = None, *, warm: bool = True, polish: bool = False) -> Arrays:
        """Maximum-likelihood fits. Those that fail are regrouped and retried, in double precision."""
        is_replicate = start is not None and warm
        if self.float32 and is_replicate and not polish:
            fits = self._fit_in_single_precision(counts, start)
        else:
            fits = self._fit(self.solver, counts, start, warm, polish)
        for solver in (self.solver if is_replicate or self.searches else None, self.fallback):
            failed = np.flatnonzero(~fits["converged"])
            if solver is None or not len(failed):
                continue
            # After a search, go on from its highest point. Otherwise begin again at the pseudo-inverse start.
            resumed = self.searches and bool(np.isfinite(fits["statistic"][failed]).all())
            point = take(points(fits), failed) if resumed else None
            again = self._fit(solver, counts[failed], point, resumed, polish, local=resumed)
            better = ~(fits["statistic"][failed] >= again["statistic"] + CLEARLY_HIGHER * again["converged"])
            better &= np.isfinite(again["statistic"])
            _put(fits, failed[better], take(again, better))
        return fits

    def _search(self, local: bool) -> bool | None:
        """The argument of ``highest_maximum``."""
        return not local if self.searches else None

    def placeholders(self, count: int) -> Point:
        """Points of the right shapes, for jobs that have none."""
        shapes = _point_shapes(self.padding.model, self.real_type)
        return jax.tree.map(lambda part: np.zeros((count, *part.shape), part.dtype), shapes)

    def shares_a_program(self, solver: Solver) -> bool:
        """Whether the profile's program serves free fits too. That saves a compilation, and costs a fit little."""
        # A search must weigh fits that have not reached their finer aim, which only the free fit's program does.
        is_cheap = (solver.is_second_order and not self.searches) or self.model.measurement.many_ions
        takes_constraint = self.model.space.family == "matrix" and solver.obstacle(self.model, True) is None
        return is_cheap and takes_constraint and solver == self.constrained_solver

    def _fit(
        self, solver: Solver, counts: np.ndarray, start: Point | None, warm: bool, polish: bool, local: bool = False
    ) -> Arrays:
        given = start is not None
        warm = warm and given
        first = self.placeholders(len(counts)) if start is None else start
        model = self.padding.model
        if not self.shares_a_program(solver):
            effort = Effort(np.int32(solver.max_iterations), warm, polish)  # type: ignore[arg-type]
            shared = FitInputs(model, self.tolerance, effort, given, self._search(local))
            fits = self._run_on_counts(fit_kernel, shared, counts, first, solver=solver)
            return fits | {"fell_back": np.full(len(counts), solver != self.solver)}
        polish = polish and solver.is_second_order and not self.searches
        zero = np.zeros(len(counts))
        free = Search(by_rows(np.zeros_like, first.states), first, zero, zero, zero, zero + 1)  # type: ignore[arg-type]
        inputs = ProfileInputs(model, self.tolerance, np.int32(1), self._search(local), given, warm, polish)
        ends = self._run_on_counts(profile_kernel, inputs, counts, free, solver=solver, widen=self.widens)
        fits = {name: ends[name] for name in OF_A_FIT} | {"fell_back": np.full(len(counts), solver != self.solver)}
        short = np.flatnonzero(~fits["converged"])
        if polish and len(short):  # The finer aim may be out of reach where the tolerance is not.
            _put(fits, short, self._fit(solver, counts[short], take(start, short), warm, False, local))
        return fits

    def _run_on_counts(self, kernel: Kernel, shared: Any, counts: np.ndarray, jobs: Any, **settings: Any) -> Arrays:
        found = self.run(kernel, shared, (self.padding.added(counts), jobs), **settings)
        return found | {"probabilities": self.padding.removed(found["probabilities"])}

    def _fit_in_single_precision(self, counts: np.ndarray, start: Point | None) -> Arrays:
        single = replace(self, tolerance=self.tolerance.astype(np.float32))
        with jax.enable_x64(False):
            fits = in_precision(single._fit(self.solver, counts, start, True, False), np.float64)
        if fits["parameters"] is not None:
            return fits
        # Rounding may have left an eigenvalue below zero, and then no bound could be found in double precision.
        mixing = 2 * self.model.space.dimension * float(np.finfo(np.float32).eps)
        fits["states"] = (1 - mixing) * fits["states"] + mixing * np.asarray(self.model.space.centre(self.real_type))
        return fits

    def restart(self, counts: np.ndarray, restarts: int) -> Arrays:
        """Fits of one data set from random starts."""
        counts = counts.astype(self.real_type)
        keys = jax.random.split(jax.random.key(self.seed % 2**31), restarts)
        starts = jax.jit(jax.vmap(Model.start, (None, None, 0)))(self.model, counts, keys)
        return self._fit(self.solver, take(counts[None], np.zeros(restarts, int)), starts, False, True, local=True)

    def assess(self, counts: np.ndarray, fits: Arrays) -> Arrays:
        """The gaps, the likelihood and the transition matrix at the points of ``fits``."""
        padding = self.padding
        jobs = in_precision((padding.added(counts), points(fits)), self.real_type)
        found = run_jobs(assess_kernel, padding.model, jobs, 1, False, "brief" if self.is_small else "large")
        if "gradient" in found:
            pairs = zip(jobs[1].states, found.pop("gradient"), strict=True)
            gap = self.model.space.gap
            found["state_gap"] = np.array(
                [gap(states, slope) if np.isfinite(slope).all() else np.nan for states, slope in pairs]
            )
        found["state_gap"] = np.maximum(found["state_gap"], 0)
        found["half_deviance"] = padding.removed(found["half_deviance"])
        found["populations"] = found["populations"][:, : padding.runs]
        if padding.model.shape[1] > self.model.shape[1]:
            found["transition"] = found["transition"][..., padding.bins]
        return found | {name: fits[name] for name in ("state_gap", "readout_gap") if name in fits}

    def probabilities(self, at: Point) -> np.ndarray:
        """(n, runs, bins)."""
        model, at = in_precision((self.padding.model, at), self.real_type)
        found = run_jobs(probabilities_kernel, model, at, min(self.chunk, 32), False, "brief")
        return self.padding.removed(found["probabilities"])

    def bounds(self, basis: np.ndarray, states: np.ndarray, operators: np.ndarray) -> np.ndarray:
        """(n, 2), and NaN where the solver failed. The operators have norm at most one."""
        return self.run(bounds_kernel, basis, (states, np.asarray(operators, complex)))["bounds"]

    def profile(self, counts: np.ndarray, search: Search, max_steps: int, local: bool = False) -> Arrays:
        """The fields of ``profile.End``. With ``local``, the fits stay at the maximum that ``search.best`` leads to."""
        shared = ProfileInputs(self.padding.model, self.tolerance, np.int32(max_steps), self._search(local))
        widen = self.widens or self.leaves_span(search.operator[0])
        return self._run_on_counts(profile_kernel, shared, counts, search, solver=self.constrained_solver, widen=widen)

    def leaves_span(self, operator: Leaf) -> bool:
        """Whether a constraint on this operator, (states, d, d), needs a coordinate beyond the measured ones."""
        return self.model.span is not None and not self.model.span.holds(operator)

    def linear(self, weights: np.ndarray, counts: np.ndarray, threshold: float) -> Arrays:
        """The unbiased ``estimate`` and both ``ends`` of the linear profile, always in double precision."""
        with jax.enable_x64(True):
            jobs = tuple(map(self.padding.added, (np.broadcast_to(weights, counts.shape), counts.astype(float))))
            brief = self.is_small and len(counts) == 1
            chunk = 1 if brief else max(self.chunk // 8, 1)
            return run_jobs(linear_kernel, np.float64(threshold), jobs, chunk, False, "brief" if brief else self.work)
