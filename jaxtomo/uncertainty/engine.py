"""Draws, fits and bounds for any number of data sets, on the tuned batched path.

Arguments and results are NumPy arrays with one row a job. Each method is one compiled kernel.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtomo import policy
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.batching.chunks import Arrays, Kernel, cores, run_jobs, take
from jaxtomo.core.model import Model, Point
from jaxtomo.core.problem import resolution
from jaxtomo.core.readout import ENOUGH_SEPARATION
from jaxtomo.core.solver import Solver
from jaxtomo.estimators.tolerance import Tolerance, tolerances
from jaxtomo.schedule import Progress
from jaxtomo.solvers.choice import Asked, choose_solver, fit_cost, second_solver, suits_lanes
from jaxtomo.solvers.loop import Effort
from jaxtomo.solvers.maxima import CLEARLY_HIGHER
from jaxtomo.uncertainty.kernels import (
    DrawJob,
    FitInputs,
    ProfileInputs,
    assess_kernel,
    bounds_kernel,
    draw_kernel,
    fit_kernel,
    linear_kernel,
    points,
    profile_kernel,
)
from jaxtomo.uncertainty.profile import Search

# For each multiplication of ``fit_cost``, on two cores: with small matrices, and with the large ones of many qubits.
_SECONDS_SMALL = 2e-9
_SECONDS_LARGE = 1.2e-10
_SEARCH_COST = 30  # fits, as each start takes more steps than a replicate does from its parent


@jax.jit
def _separation(model: Model, counts: Array) -> Array:
    return model.readout.separation(counts)


def _tuned(model: Model, asked: Asked, chunk: int | None) -> dict[str, Any]:
    """The fields of an engine that follow from the model's size."""
    solver = choose_solver(model, asked)
    if chunk is None:
        # On a CPU, what stays in a core's cache. Elsewhere, what fills the device.
        work, most = policy.CPU_CHUNK if jax.default_backend() == "cpu" else policy.DEVICE_CHUNK
        chunk = int(np.clip(2 ** np.floor(np.log2(work / fit_cost(model))), 1, most))
    fallback = second_solver(model, solver) if asked == "auto" else None
    return {"model": model, "solver": solver, "fallback": fallback, "chunk": chunk}


@dataclass(frozen=True, eq=False)
class Engine:
    model: Model
    solver: Solver
    fallback: Solver | None  # the solver for fits that the first one cannot certify
    tolerance: np.ndarray
    seed: int
    chunk: int
    progress: Progress
    separation: float  # of the outcomes by the references, in standard deviations
    float32: bool  # whether replicates are fitted in single precision
    asked: tuple[Asked, int | None]  # the solver and the chunk as the user gave them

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
            separation=float(_separation(model, counts)) if model.readout.has_rivals else np.inf,
            float32=bool(float32 and resolution(counts.astype(np.float32)) <= accepted.min()),
            asked=(solver, chunk),
        )

    def for_model(self, model: Model) -> "Engine":
        """For a part of the same experiment."""
        return replace(self, **_tuned(in_precision(model, np.float64), *self.asked))

    @property
    def cost(self) -> float:
        """As ``fit_cost``, with the search for other maxima."""
        return fit_cost(self.model) * (_SEARCH_COST if self.searches else 1)

    @property
    def seconds_a_fit(self) -> float:
        """Roughly, on two cores."""
        return self.cost * (_SECONDS_LARGE if self.model.space.measured else _SECONDS_SMALL)

    @property
    def searches(self) -> bool:
        """Whether the references are so weak that every fit searches for other maxima."""
        return self.separation < ENOUGH_SEPARATION

    @property
    def real_type(self) -> np.dtype:
        return self.tolerance.dtype

    @property
    def lanes(self) -> bool:
        return self.chunk >= 8 and suits_lanes(self.model, self.solver)

    @property
    def constrained_solver(self) -> Solver:
        return choose_solver(self.model, self.asked[0], constrained=True)

    @property
    def wave(self) -> int:
        """How many jobs to hold at once: enough to keep every worker busy, in bounded memory."""
        space = self.model.space
        workers = max(cores(), jax.local_device_count())
        size = 64 * (space.count * space.dimension**2 + self.model.shape[0] * self.model.shape[1])
        return self.chunk * workers * max(2, policy.WAVE_BYTES // (size * self.chunk * workers))

    def run(self, kernel: Kernel, shared: Any, jobs: Any, **settings: Any) -> Arrays:
        shared, jobs = in_precision((shared, jobs), self.real_type)
        # On a CPU, large matrices gain nothing from a batch, and LAPACK must not be given one.
        chunk = self.chunk if self.lanes or jax.default_backend() != "cpu" else 1
        return run_jobs(kernel, shared, jobs, chunk, self.lanes, **settings)

    def draw(self, identities: np.ndarray, counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Data sets with the shots of ``counts``. Each depends only on the seed and its row of whole ``identities``."""
        seed = np.array(divmod(self.seed, 2**32), np.uint32)
        jobs = DrawJob(identities.astype(np.uint32), self.model.sampling.exposure(counts), probabilities)
        jobs = in_precision(jobs, self.real_type)
        return run_jobs(draw_kernel, (self.model.sampling, seed), jobs, 2 * self.chunk, False)["counts"]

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
            for old, new in zip(jax.tree.leaves(fits), jax.tree.leaves(again), strict=True):
                old[failed[better]] = new[better]
        return fits

    def _search(self, local: bool) -> bool | None:
        """The argument of ``highest_maximum``."""
        return not local if self.searches else None

    def _fit(
        self, solver: Solver, counts: np.ndarray, start: Point | None, warm: bool, polish: bool, local: bool = False
    ) -> Arrays:
        given = start is not None
        if start is None:
            shapes = jax.eval_shape(self.model.start, counts[0])
            start = jax.tree.map(lambda part: np.zeros((len(counts), *part.shape), part.dtype), shapes)
        effort = Effort(np.int32(solver.max_iterations), given and warm, polish)  # type: ignore[arg-type]
        shared = FitInputs(self.model, self.tolerance, effort, given, self._search(local))
        fits = self.run(fit_kernel, shared, (counts, start), solver=solver)
        return fits | {"fell_back": np.full(len(counts), solver != self.solver)}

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
        found = run_jobs(assess_kernel, self.model, in_precision((counts, points(fits)), self.real_type), 1, False)
        return found | {name: fits[name] for name in ("state_gap", "readout_gap") if name in fits}

    def bounds(self, basis: np.ndarray, states: np.ndarray, operators: np.ndarray) -> np.ndarray:
        """(n, 2), and NaN where the solver failed. The operators have norm at most one."""
        return self.run(bounds_kernel, basis, (states, operators.astype(complex)))["bounds"]

    def profile(self, counts: np.ndarray, search: Search, max_steps: int, local: bool = False) -> Arrays:
        """The fields of ``profile.End``. With ``local``, the fits stay at the maximum that ``search.best`` leads to."""
        shared = ProfileInputs(self.model, self.tolerance, np.int32(max_steps), self._search(local))
        return self.run(profile_kernel, shared, (counts, search), solver=self.constrained_solver)

    def linear(self, weights: np.ndarray, counts: np.ndarray, threshold: float) -> Arrays:
        """The unbiased ``estimate`` and both ``ends`` of the linear profile, always in double precision."""
        with jax.enable_x64(True):
            jobs = (np.broadcast_to(weights, counts.shape), counts.astype(float))
            return run_jobs(linear_kernel, np.float64(threshold), jobs, max(self.chunk // 8, 1), False)
