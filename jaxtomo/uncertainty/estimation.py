"""A built-in estimator on the batched path, for bootstraps and studies."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtomo.algebra.pytree import in_precision
from jaxtomo.batching.chunks import Arrays, run_jobs, take
from jaxtomo.estimators.catalogue import Choice, estimate_kernel
from jaxtomo.estimators.inversion import nearest_states
from jaxtomo.uncertainty.engine import Engine, points

_compiled = jax.jit(estimate_kernel, static_argnames=("name", "solver", "settings"))


def lowest_eigenvalues(states: np.ndarray) -> np.ndarray:
    """Of (..., d, d), with zero for what is negative only by rounding, or not finite."""
    lowest = np.linalg.eigvalsh(np.nan_to_num(states))[..., 0]
    return np.where(np.abs(lowest) > 100 * np.finfo(lowest.dtype).eps, lowest, 0)


def made_positive(states: np.ndarray) -> np.ndarray:
    """States (n, d, d), with the nearest density matrix in place of each that is not one."""
    negative = lowest_eigenvalues(states) < 0
    return np.where(negative[:, None, None], nearest_states(jnp.asarray(states)), states) if negative.any() else states


class _Projecting(Engine):
    """No state may share the measured part of an estimate that is not positive, so its bounds are the nearest's."""

    def bounds(self, basis: np.ndarray, states: np.ndarray, operators: np.ndarray) -> np.ndarray:
        return super().bounds(basis, made_positive(states), operators)


def suited_to(choice: Choice | None, engine: Engine) -> Engine:
    return engine if choice is None or choice.entry.positive else _Projecting(**vars(engine))


@dataclass(frozen=True, eq=False)
class Batched:
    """An ``Estimator``: called with counts and their ML fits, it gives the states, and NaN where it fails."""

    engine: Engine
    choice: Choice

    def __call__(self, counts: np.ndarray, fits: Arrays) -> np.ndarray:
        found = self.run(counts, fits)
        return np.where(found["converged"][:, None, None, None], found["states"], np.nan)

    def run(self, counts: np.ndarray, fits: Arrays) -> Arrays:
        """``states`` as far as they got, ``converged``, and the estimator's own figures."""
        engine = self.engine
        choice = self.choice
        entry = self.choice.entry
        shared = in_precision((engine.model, engine.tolerance, choice.values), engine.real_type)
        jobs = in_precision((counts, points(fits)), engine.real_type)
        settings: dict[str, Any] = {"name": choice.name, "solver": engine.solver, "settings": choice.settings}
        if entry.shared_solver or (entry.pure and jax.default_backend() != "cpu"):
            lanes = engine.lanes and entry.shared_solver
            found = run_jobs(estimate_kernel, shared, jobs, engine.chunk, lanes, **settings)
        else:
            # One at a time: on a CPU, batched LAPACK calls from several threads deadlock XLA's thread pool.
            kernel = _compiled if entry.pure else estimate_kernel
            shared = jax.device_put(shared)
            parts = []
            for index in range(len(counts)):
                parts.append(jax.device_get(kernel(shared, take(jobs, index), **settings)))
                if len(counts) > 1:
                    engine.progress(choice.name, index + 1, len(counts))
            found = {name: np.array([part[name] for part in parts]) for name in parts[0]}
        return found | {"converged": found["converged"] & (fits["converged"] | (not entry.uses_ml(engine.model)))}
