"""Single-qubit pulses followed by a detector a qubit, applied one qubit at a time. No effect is ever formed."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.models.experiment import Experiment
from jaxtomo.models.outcomes import detector_groups
from jaxtomo.notation import Pulse, Setting


def reads_each_qubit(experiment: Experiment) -> bool:
    """Whether every run is single-qubit pulses followed by one detector a qubit, in the qubits' order."""
    space = experiment.space
    return (
        space.qubits
        and space.levels == 2
        and not experiment.is_direct
        and detector_groups(experiment) == tuple((site,) for site in range(space.sites))
        and all(run.setting.pulses is not None for run in experiment.runs)
    )


def pulses_by_site(setting: Setting) -> list[tuple[Pulse, ...]]:
    return [tuple(p for p in setting.pulses or () if p.site in (None, site)) for site in range(setting.space.sites)]


@cache
def projectors_after(pulses: tuple[Pulse, ...]) -> np.ndarray:
    """What one qubit's two outcomes project on after these pulses, (2, 2, 2)."""
    unitary = np.eye(2, dtype=complex)
    for pulse in pulses:
        unitary = pulse.matrix() @ unitary
    return unitary.conj()[:, :, None] * unitary[:, None, :]


def projectors_of(setting: Setting) -> np.ndarray:
    """(qubits, 2, 2, 2)."""
    return np.array(list(map(projectors_after, pulses_by_site(setting))))


def contract(projectors: Any, matrix: Any) -> Any:
    """Tr(Π · matrix) for each of the 2^N outcomes of one run. NumPy or JAX."""
    rest = matrix[None]
    for own in projectors:
        half = rest.shape[-1] // 2
        parts = rest.reshape(-1, 2, half, 2, half).transpose(0, 3, 1, 2, 4).reshape(-1, 4, half**2)
        rest = (own.reshape(2, 4) @ parts).reshape(-1, half, half)
    return rest.real.ravel()


def expand(projectors: Any, weights: Any) -> Any:
    """Σ weights · Π, the adjoint of ``contract``."""
    rest = weights[:, None, None]
    for own in projectors[::-1]:
        half = rest.shape[-1]
        parts = (own.reshape(2, 4).T @ rest.reshape(-1, 2, half**2)).reshape(-1, 2, 2, half, half)
        rest = parts.transpose(0, 1, 3, 2, 4).reshape(-1, 2 * half, 2 * half)
    return rest[0]


def local_populations(setting: Setting, density: np.ndarray) -> np.ndarray:
    """The diagonal of U ρ U†. What is zero but for rounding is zero."""
    values = contract(projectors_of(setting), density)
    return np.where(values > 1e-14, values, 0)


@pytree
class LocalMeasurement:
    """Runs are taken one after the other, so memory is that of one state."""

    projectors: Leaf  # (probes, qubits, 2, 2, 2)
    states: Leaf  # (probes,): which state a probe measures
    owners: Leaf  # the same, one-hot: (probes, states)
    rows: Leaf  # (runs, probes): 1 where a run is that probe
    known: Leaf  # (runs, outcomes), zero for probes

    @property
    def probes(self) -> Leaf:
        return self.rows.sum(1)

    @property
    def cost(self) -> float:
        return 40.0 * len(self.projectors) * self.known.shape[1] ** 2

    def apply(self, states: Array) -> Array:
        probed = lax.map(lambda run: contract(run[0], jnp.asarray(states)[run[1]]), (self.projectors, self.states))
        return self.known + self.rows @ probed

    def adjoint(self, weights: Array) -> Array:
        def add(total: Array, run: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return total.at[run[1]].add(expand(run[0], run[2])), None

        size = self.known.shape[1]
        nothing = jnp.zeros((self.owners.shape[1], size, size), self.projectors.dtype)
        return lax.scan(add, nothing, (self.projectors, self.states, self.rows.T @ weights))[0]

    def shots_on_states(self, shots: Array) -> Array:
        return shots @ self.rows @ self.owners
