"""What the data determine of a model that has parameters of the user's.

The rank of the probabilities' Jacobian is the same at almost all parameters, and lower only at special ones, such as
where a state is pure. So it is taken at a point near the first guess that has nothing special about it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo.algebra.hermitian import inner
from jaxtomo.algebra.vectors import as_vectors, operator_basis
from jaxtomo.core.model import Model, Point
from jaxtomo.core.parametric import as_vector
from jaxtomo.core.space import StateSpace
from jaxtomo.models.designs.bases import Basis, MatrixBasis

_NUDGE = 0.05
_STARTS = 8  # of the search for an observable's range
_ROUNDING = 1e-6


class FlatDirections(NamedTuple):
    """The changes of the unknowns that change no probability to first order, one row each."""

    parameters: np.ndarray  # (n, parameters of the states): none unless the space is parametric
    readout: np.ndarray  # (n, parameters of the readout)
    states: np.ndarray  # (n, unknown states, d, d)


@jax.jit
def _jacobians(model: Model, counts: Array) -> tuple[Array, Array]:
    """Of the standardised probabilities and of the states, by the states' coordinates and then the readout's."""
    start = model.start(counts)
    key = jax.random.key(0)
    if start.parameters is None:
        directions = model.space.tangent(model.space.restricted(jnp.asarray(operator_basis(model.space.dimension))))[1:]
        origin = jnp.zeros((model.space.count, len(directions)))
        generic = 0.5 * (start.states + model.space.random(key, counts.dtype))

        def states_at(vector: Array) -> Array:
            return generic + jnp.tensordot(vector.reshape(origin.shape), directions, 1)
    else:
        space: Any = model.space
        origin, restored = as_vector(start.parameters)
        origin += _NUDGE * (jnp.abs(origin) + 0.1) * jax.random.normal(key, origin.shape)

        def states_at(vector: Array) -> Array:
            return space.states(restored(vector))

    def outputs(vector: Array) -> tuple[Array, Array]:
        states = states_at(vector[: origin.size])
        readout = start.readout * (1 + vector[origin.size :].reshape(start.readout.shape))
        return model.probabilities(Point(states, model.readout.interior(readout, jnp.zeros(())))), states

    vector = jnp.concatenate([origin.ravel(), jnp.zeros(start.readout.size)])
    on_probabilities, on_states = jax.jacfwd(outputs)(vector)
    weights = jnp.sqrt(model.sampling.exposure(counts) / jnp.maximum(outputs(vector)[0], 1e-9))
    return (on_probabilities * weights[..., None]).reshape(-1, len(vector)), jnp.moveaxis(on_states, -1, 0)


def flat_directions(model: Model, counts: np.ndarray) -> FlatDirections:
    """JAX's 64-bit mode must be on."""
    scores, tangents = map(np.asarray, _jacobians(model, counts))
    readout_size = jax.eval_shape(model.readout.start, counts).size
    state_size = scores.shape[1] - readout_size
    # In units in which each parameter of the states moves them equally, whatever its scale.
    lengths = np.linalg.norm(tangents.reshape(len(tangents), -1), axis=1)
    units = 1 / np.where(lengths > 1e-12, lengths, 1)
    padded = np.vstack([scores * units, np.zeros((max(len(units) - len(scores), 0), len(units)))])
    _, sizes, directions = np.linalg.svd(padded, full_matrices=False)
    flat = directions[sizes < 1e-9 * np.sqrt(counts.sum())]
    parameters = flat[:, : state_size if model.space.family == "parametric" else 0]
    return FlatDirections(parameters, flat[:, state_size:], np.tensordot(flat * units, tangents, 1))


def are_determined(flat: np.ndarray) -> np.ndarray:
    """For each column of flat directions, whether none of them moves it."""
    return np.linalg.norm(flat, axis=0) < _ROUNDING


@jax.jit
def _expectation(space: Any, vector: Array, operators: Array) -> tuple[Array, Array]:
    restored = as_vector(space.start(vector.dtype)[1])[1]
    return jax.value_and_grad(lambda moved: inner(operators, space.states(restored(moved))).sum())(vector)


@dataclass(frozen=True, eq=False)
class FamilyBasis(MatrixBasis):
    """The operators whose values the data determine in one state of a parametric space, whether measured or not."""

    space: StateSpace
    index: int  # of the state

    def affords_bounds(self, programs: int) -> bool:
        return False

    def why_undetermined(self, is_linear: bool) -> str:
        return "it can change with parameters of the model that the measurements do not see. Fix some, or add settings"

    def narrowed(self, operator: np.ndarray, extremes: tuple[float, float]) -> tuple[float, float]:
        """By local searches from a few starts."""
        from scipy.optimize import minimize

        scale = extremes[1] - extremes[0]
        if scale <= 0:
            return extremes
        placed = np.eye(self.space.count)[self.index, :, None, None] * operator / scale
        ends = []
        with jax.enable_x64(True):
            keys = [None, *jax.random.split(jax.random.key(0), _STARTS - 1)]
            starts = [np.asarray(as_vector(self.space.start(np.dtype(float), key)[1])[0]) for key in keys]
            for sign, extreme in zip((1, -1), extremes, strict=True):

                def objective(vector: np.ndarray, sign: int = sign) -> Any:
                    return jax.device_get(_expectation(self.space, vector, sign * placed))

                found = [minimize(objective, start, jac=True, options={"gtol": 1e-12}).fun for start in starts]
                end = sign * scale * float(np.nanmin(found))
                ends.append(extreme if abs(end - extreme) < 1e-9 * scale else round(end, 10))
        return ends[0], ends[1]


def family_bases(space: StateSpace, flat: FlatDirections) -> list[Basis]:
    """For each unknown state, all that is orthogonal to its flat directions."""
    everything = operator_basis(space.dimension)
    bases: list[Basis] = []
    for index in range(space.count):
        _, sizes, directions = np.linalg.svd(as_vectors(flat.states[:, index]) @ as_vectors(everything).T)
        bases.append(FamilyBasis(np.tensordot(directions[(sizes > _ROUNDING).sum() :], everything, 1), space, index))
    return bases
