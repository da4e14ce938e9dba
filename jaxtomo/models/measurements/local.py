"""Single-qubit pulses followed by one detector per qubit, applied one qubit at a time. No effect is ever formed."""

from collections.abc import Sequence
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.pytree import Leaf, pytree
from jaxtomo.description.experiment import Experiment
from jaxtomo.description.outcomes import detector_groups
from jaxtomo.models.measurements import pauli
from jaxtomo.models.measurements.dense import ProbeMeasurement
from jaxtomo.notation import Pulse, Setting

_GROUP = 3  # qubits that are contracted in one step


def reads_each_qubit(experiment: Experiment) -> bool:
    """Whether every run is single-qubit pulses followed by one detector per qubit, in the qubits' order."""
    space = experiment.space
    return (
        space.qubits
        and space.levels == 2
        and not experiment.has_run_detectors
        and detector_groups(experiment) == tuple((site,) for site in range(space.sites))
        and all(run.setting.array is None for run in experiment.runs)
    )


def pulses_by_site(setting: Setting) -> list[tuple[Pulse, ...]]:
    return [tuple(p for p in setting.pulses or () if p.site in (None, site)) for site in range(setting.space.sites)]


@cache
def projectors_after(pulses: tuple[Pulse, ...]) -> np.ndarray:
    """The projectors U†|0><0|U and U†|1><1|U, (2, 2, 2), where U is the product of one qubit's pulses."""
    unitary = np.eye(2, dtype=complex)
    for pulse in pulses:
        unitary = pulse.matrix() @ unitary
    return projectors_before(unitary)


def projectors_before(unitaries: np.ndarray) -> np.ndarray:
    """The same from the unitaries, (…, 2, 2)."""
    return unitaries.conj()[..., :, None] * unitaries[..., None, :]


def projectors_of(setting: Setting) -> np.ndarray:
    """(qubits, 2, 2, 2): for each qubit, the projectors of its dark and of its bright outcome."""
    if setting.rotations is not None:
        by_level = projectors_before(setting.rotations)
    else:
        by_level = np.array(list(map(projectors_after, pulses_by_site(setting))))
    return by_level[:, [setting.space.dark, setting.space.bright]]


def contract(projectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Tr(Π · matrix) for each run and each of its 2^N outcomes.

    The first qubits take nearly all the work, so runs that measure them alike share it.
    """
    runs, qubits = projectors.shape[:2]
    found = np.empty((runs, 2**qubits))
    stages = [matrix[None]]  # what is left after each qubit of the last run
    last = projectors[:1] * np.nan
    for run in sorted(range(runs), key=lambda run: projectors[run].tobytes()):
        alike = np.cumprod((projectors[run] == last).reshape(qubits, -1).all(1)).sum()
        last = projectors[run]
        del stages[alike + 1 :]
        for pair in last[alike:]:
            half = stages[-1].shape[-1] // 2
            parts = stages[-1].reshape(-1, 2, half, 2, half).transpose(0, 3, 1, 2, 4).reshape(-1, 4, half**2)
            stages.append((pair.reshape(2, 4) @ parts).reshape(-1, half, half))
        found[run] = stages[-1].real.ravel()
    return found


def expand(projectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights · Π for one run, the adjoint of ``contract``."""
    rest = weights[:, None, None]
    for pair in projectors[::-1]:
        half = rest.shape[-1]
        parts = (pair.reshape(2, 4).T @ rest.reshape(-1, 2, half**2)).reshape(-1, 2, 2, half, half)
        rest = parts.transpose(0, 1, 3, 2, 4).reshape(-1, 2 * half, 2 * half)
    return rest[0]


def local_populations(settings: Sequence[Setting], density: np.ndarray) -> np.ndarray:
    """(settings, underlying outcomes). Values within rounding error of zero are set to zero."""
    values = contract(np.array(list(map(projectors_of, settings))), density)
    return np.where(values > 1e-14, values, 0)


def pauli_factors(projectors: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each group of qubits, (runs, outcomes, strings): the weights of its Pauli strings in its projectors."""

    def tensor_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("rkab,rlcd->rklacbd", left, right).reshape(len(left), *[2 * left.shape[1]] * 3)

    factors = []
    for first in range(0, projectors.shape[1], _GROUP):
        group = projectors[:, first : first + _GROUP]
        products = reduce(tensor_product, group.swapaxes(0, 1))
        factors.append(pauli.expectations(products) / 2 ** group.shape[1])
    return tuple(factors)


@pytree
class LocalMeasurement(ProbeMeasurement):
    """The states' Pauli expectations, contracted with each run's projectors a group of qubits at a time."""

    factors: tuple[Leaf, ...]  # as from ``pauli_factors``, for the probes
    owners: Leaf  # (probes, unknown states), one-hot
    rows: Leaf  # (runs, probes): 1 where a run is that probe
    known: Leaf  # (runs, outcomes), zero for probes

    @property
    def cost(self) -> float:
        return (20.0 * len(self.owners) + 200) * self.known.shape[1] ** 2

    def _probed(self, expectations: Array) -> Array:
        """The probes' populations (runs, outcomes), from the states' Pauli expectations. Zero for references."""
        first, *others = self.factors
        sizes = [factor.shape[1] for factor in self.factors]
        # A string's index is its x bits and then its z bits. Bring those of each group together.
        order = np.arange(1, 1 + 2 * len(sizes)).reshape(2, -1).T.ravel()
        rest = expectations.reshape(-1, *sizes, *sizes).transpose(0, *order)
        first_by_state = (self.owners[:, None, :, None] * first[:, :, None]).reshape(*first.shape[:2], -1)
        rest = first_by_state @ rest.reshape(first_by_state.shape[2], -1)
        for factor in others:
            rest = jnp.einsum("pka,pjab->pjkb", factor, rest.reshape(*rest.shape[:2], factor.shape[2], -1))
            rest = rest.reshape(len(rest), -1, rest.shape[-1])
        return self.rows @ rest[:, :, 0]

    def apply(self, states: Array) -> Array:
        return self.known + self._probed(pauli.expectations(states))

    def adjoint(self, weights: Array) -> Array:
        shape = jax.ShapeDtypeStruct((self.owners.shape[1], self.known.shape[1] ** 2), weights.dtype)
        return pauli.combination(*jax.linear_transpose(self._probed, shape)(weights))
