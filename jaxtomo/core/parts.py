"""The parts of a model that a user gives in place of the built-in ones, and whether they suit the experiment."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxtomo.core.protocol import check_part
from jaxtomo.core.readout import Readout
from jaxtomo.core.sampling import Sampling
from jaxtomo.core.space import StateSpace
from jaxtomo.errors import InputError

_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Parts:
    space: StateSpace | None = None
    readout: Readout | None = None
    sampling: Sampling | None = None

    def __post_init__(self) -> None:
        for name, protocol in (("space", StateSpace), ("readout", Readout), ("sampling", Sampling)):
            if getattr(self, name) is not None:
                check_part(name, getattr(self, name), protocol)

    def __bool__(self) -> bool:
        return any(part is not None for part in vars(self).values())


@contextmanager
def on_host() -> Iterator[None]:
    """Runs JAX code at once and in double precision, also while the caller is being traced."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        yield


def first_transition(readout: Readout, shape: tuple[int, int]) -> np.ndarray:
    """Q at the start of a fit to counts of this shape."""
    with on_host():
        return np.asarray(readout.transition(readout.start(jnp.ones(shape))))


def check_readout_part(readout: Readout, outcomes: int, shape: tuple[int, int]) -> None:
    transition = first_transition(readout, shape)
    if transition.shape != (outcomes, shape[1]):
        raise InputError(
            f"`readout` gives shape {transition.shape}. Return (outcomes, bins) = ({outcomes}, {shape[1]})."
        )
    with on_host():
        guess = np.asarray(readout.start(jnp.ones(shape)))
    is_stochastic = (
        np.isrealobj(transition) and transition.min() >= 0 and np.abs(transition.sum(1) - 1).max() < _ROUNDING
    )
    if not is_stochastic or not (guess > 0).all():
        raise InputError("`readout` needs a positive first guess, and rows of probabilities that sum to one. Check it.")


def restricted_on_host(space: StateSpace, matrices: np.ndarray) -> np.ndarray:
    with on_host():
        return np.asarray(space.restricted(jnp.asarray(matrices, complex)), complex)


def check_space_part(space: StateSpace, count: int, dimension: int) -> None:
    if (space.count, space.dimension) != (count, dimension):
        raise InputError(
            f"`space` gives shape {(space.count, space.dimension, space.dimension)}, but the experiment needs "
            f"(unknown states, d, d) = {(count, dimension, dimension)}. Make it for that count and dimension."
        )
    generic = np.random.default_rng(0).normal(size=(2, dimension, dimension, 2)) @ [1, 1j]
    generic += generic.conj().swapaxes(1, 2)
    first, second = members = restricted_on_host(space, generic)
    inside = np.array([first, np.eye(dimension), first @ second, first.conj().T])
    is_closed = np.abs(restricted_on_host(space, inside) - inside).max() < _ROUNDING * dimension
    is_orthogonal = abs(np.vdot(members[0], generic[1] - members[1]).real) < _ROUNDING * dimension**2
    if not (is_closed and is_orthogonal):
        raise InputError(
            "`space.restricted` is not an orthogonal projection on a set that holds the identity, and the products and "
            "adjoints of its members. For any other set of states, use ParametricStates."
        )
