"""The figures that are reported: one observable on one unknown state. Arrays of states are (n, states, d, d)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxtomo import policy
from jaxtomo.algebra.operators import PAULIS, qubit_indices
from jaxtomo.description.experiment import Experiment
from jaxtomo.models.designs.bases import Basis, as_matrices, in_span, unmeasured_operator
from jaxtomo.models.designs.block_basis import BlockSpan, parameters
from jaxtomo.models.designs.resolution import negligible_share
from jaxtomo.models.spaces.blocks import joined, split
from jaxtomo.models.spaces.symmetric import operator_blocks
from jaxtomo.notation import Observable
from jaxtomo.solvers.bounds import blockwise

# (basis, states (n, d, d), operators (n, d, d) of norm at most one) to bounds (n, 2)
BoundSolver = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_PHASES = 12


def _expectation(operators: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...ba->...", operators, states).real


@dataclass(frozen=True, eq=False)
class Quantity:
    name: str
    state: str
    index: int  # of the state
    observable: Observable
    basis: Basis  # of what the state's runs measure
    shots: float = field(default=math.inf, kw_only=True)  # of those runs
    has_faint: bool = field(default=False, kw_only=True)  # whether they measure more, but too faintly to resolve

    def without_bounds(self) -> "Quantity":
        """A stand-in for a bootstrap, which gives the value in place of bounds that take too long."""
        if not self.by_blocks:
            return self
        return _Valued(self.name, self.state, self.index, self.observable, self.basis, self, shots=self.shots)

    def is_measured(self, operator: np.ndarray) -> bool:
        """Whether the operator lies in the span, but for a part that is small beside the shot noise."""
        return in_span(self.basis, operator, negligible_share(self.shots))

    @property
    def by_blocks(self) -> bool:
        """Whether its bounds are found a block at a time, which is too slow for every replicate of a bootstrap."""
        return (
            isinstance(self.basis, BlockSpan)
            and self.basis.ions > policy.WRITTEN_BLOCKS_UP_TO_IONS
            and not self.identifiable
        )

    @property
    def identifiable(self) -> bool:
        """Whether states that the measurements cannot tell apart all have the same value."""
        raise NotImplementedError

    @property
    def bounded(self) -> bool:
        """Whether the data say anything about it: a value, or at least bounds that can be computed."""
        rank, size, _ = self.basis.shape
        if self.by_blocks:
            return rank**2 * parameters(self.basis.ions) * self._programs < policy.BLOCK_BOUNDS_UP_TO_COST
        return self.identifiable or rank * size**2 * (rank + size) < policy.BOUNDS_UP_TO_COST

    @property
    def _programs(self) -> int:
        """How many pairs of semidefinite programs its bounds take."""
        return 1

    @cached_property
    def constraints(self) -> Any:
        return self.basis.blocks() if self.by_blocks else as_matrices(self.basis)

    def _block_solver(self, basis: Any, states: np.ndarray, operators: np.ndarray) -> np.ndarray:
        pairs = zip(states.astype(complex), operators, strict=True)
        ions = self.basis.ions
        return np.array(
            [blockwise.bounds(basis, split(state, ions), split(operator, ions)) for state, operator in pairs]
        )

    @property
    def has_profile(self) -> bool:
        return False

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def operators(self, states: np.ndarray) -> np.ndarray:
        """The O, (n, d, d), with value Tr(O ρ) at and near these states."""
        raise NotImplementedError

    def measured_operators(self, states: np.ndarray) -> np.ndarray:
        """Of an identifiable quantity, without the negligible part that the design does not resolve."""
        operators = self.operators(states)
        return operators - unmeasured_operator(self.basis, operators)

    def values(self, states: np.ndarray) -> np.ndarray:
        return _expectation(self.operators(states), states[:, self.index])

    def bounds(self, states: np.ndarray, solver: BoundSolver) -> np.ndarray:
        """(n, 2): the lowest and highest value among the states that fit as well as each of these."""
        values = self.values(states)[:, None]
        if self.identifiable or not self.bounded:
            return np.concatenate([values, values], 1)
        solver = self._block_solver if self.by_blocks else solver
        found = np.clip(self._solve_bounds(states, self._relaxed(solver) if self.has_faint else solver), *self.range)
        return np.concatenate([np.minimum(found[:, :1], values), np.maximum(found[:, 1:], values)], 1)

    def _relaxed(self, solver: BoundSolver) -> BoundSolver:
        """With eigenvalues allowed down to minus one shot's worth.

        Faint directions tilt the resolved ones. At a state on the boundary, the slightest tilt would turn an
        eigenvalue of zero into a wall across what is not measured.
        """
        size = self.basis.shape[-1]
        shift = 1 / self.shots

        def relaxed(basis: np.ndarray, states: np.ndarray, operators: np.ndarray) -> np.ndarray:
            found = solver(basis, (states + shift * np.eye(size)) / (1 + shift * size), operators)
            return (1 + shift * size) * found - shift * np.einsum("naa->n", operators).real[:, None]

        return relaxed

    def _solve_bounds(self, states: np.ndarray, solver: BoundSolver) -> np.ndarray:
        scale = max(map(abs, self.range))
        return scale * solver(self.constraints, states[:, self.index], self.operators(states) / scale)


@dataclass(frozen=True, eq=False)
class _Valued(Quantity):
    of: Quantity

    def bounds(self, states: np.ndarray, solver: BoundSolver) -> np.ndarray:
        return self.of.values(states)[:, None].repeat(2, 1)


class Linear(Quantity):
    @cached_property
    def matrix(self) -> np.ndarray:
        blocks = operator_blocks(self.observable) if isinstance(self.basis, BlockSpan) else None
        return self.observable.matrix() if blocks is None else joined(blocks)

    @cached_property
    def identifiable(self) -> bool:
        return self.is_measured(self.matrix)

    @property
    def has_profile(self) -> bool:
        return self.range[1] - self.range[0] > 1e-9 * max(map(abs, self.range))

    @cached_property
    def range(self) -> tuple[float, float]:
        if self.observable.target is not None:
            return 0.0, 1.0
        low, high = np.linalg.eigvalsh(self.matrix)[[0, -1]]
        return float(f"{low:.14g}"), float(f"{high:.14g}")

    def operators(self, states: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.matrix, (len(states), *self.matrix.shape))


class GhzFidelity(Quantity):
    """The fidelity with (|0…0> + exp(iφ)|1…1>)/√2 at the best φ: half the two populations, plus |coherence|."""

    @cached_property
    def corners(self) -> tuple[int, int]:
        if isinstance(self.basis, BlockSpan):
            return 0, self.basis.ions
        indices = qubit_indices(self.observable.space)
        return int(indices[0]), int(indices[-1])

    def at_phase(self, phases: np.ndarray, contrast: float = 1.0) -> np.ndarray:
        dark, bright = self.corners
        operators = np.zeros((*phases.shape, *self.basis.shape[1:]), complex)
        operators[..., dark, dark] = operators[..., bright, bright] = 0.5
        operators[..., bright, dark] = 0.5 * contrast * np.exp(1j * phases)
        operators[..., dark, bright] = 0.5 * contrast * np.exp(-1j * phases)
        return operators

    def coherence(self, states: np.ndarray) -> np.ndarray:
        """<1…1|ρ|0…0>: its argument is the best phase, and twice its size is the contrast of a parity scan."""
        return states[:, self.index, self.corners[1], self.corners[0]]

    @cached_property
    def coherence_is_measured(self) -> bool:
        parts = self.at_phase(np.array([0, np.pi / 2])) - self.at_phase(np.zeros(2), 0)
        return all(self.is_measured(part) for part in parts)

    @property
    def _programs(self) -> int:
        return 1 if self.coherence_is_measured else 6 * _PHASES

    def population_is_measured(self, corner: int) -> bool:
        return self.is_measured(np.diag(np.arange(self.basis.shape[-1]) == corner).astype(complex))

    @cached_property
    def identifiable(self) -> bool:
        return self.coherence_is_measured and self.is_measured(self.at_phase(np.zeros(()), 0))

    @property
    def has_profile(self) -> bool:
        return self.coherence_is_measured

    def operators(self, states: np.ndarray) -> np.ndarray:
        return self.at_phase(np.angle(self.coherence(states)))

    def _solve_bounds(self, states: np.ndarray, solver: BoundSolver) -> np.ndarray:
        if self.coherence_is_measured:
            return super()._solve_bounds(states, solver)
        # Each bound is the largest, over the phase, of that bound at a fixed phase. Zoom in on it.
        chosen = states[:, self.index]
        count = len(states)
        best = np.zeros((count, 2, 1))
        width = np.pi
        for _ in range(3):
            phases = best + width * np.linspace(-1, 1, _PHASES, endpoint=False)
            operators = self.at_phase(phases).reshape(-1, *chosen.shape[1:])
            found = solver(self.constraints, chosen.repeat(2 * _PHASES, 0), operators).reshape(count, 2, _PHASES, 2)
            found = np.einsum("nepe->nep", found)
            best = np.take_along_axis(phases, found.argmax(-1)[..., None], -1)
            width = 2 * width / _PHASES
        return np.maximum(found.max(-1), solver(self.constraints, chosen, self.at_phase(np.zeros(count), 0)))


class Nonlinear(Quantity):
    """Purity, von Neumann entropy in bits, concurrence, or the fidelity with a mixed target."""

    @property
    def identifiable(self) -> bool:
        return len(self.basis) == self.basis.shape[-1] ** 2

    @property
    def bounded(self) -> bool:
        return self.identifiable

    @property
    def range(self) -> tuple[float, float]:
        size = self.observable.space.dimension
        return {"purity": (1 / size, 1.0), "entropy": (0.0, math.log2(size))}.get(self.observable.kind, (0.0, 1.0))

    def values(self, states: np.ndarray) -> np.ndarray:
        if isinstance(self.basis, BlockSpan):  # It depends on more than the blocks.
            return np.full(len(states), np.nan)
        chosen = np.nan_to_num(states[:, self.index])
        finite = np.isfinite(states[:, self.index]).all((1, 2))
        return np.where(finite, self._of(chosen), np.nan)

    def _of(self, states: np.ndarray) -> np.ndarray:
        kind = self.observable.kind
        if kind == "purity":
            return _expectation(states, states)
        if kind == "entropy":
            weights = np.maximum(np.linalg.eigvalsh(states), 1e-300)
            return np.maximum(-(weights * np.log2(weights)).sum(-1), 0)
        root = _square_root(states)
        if kind == "fidelity":
            return np.linalg.svd(root @ _square_root(self.observable.matrix()), compute_uv=False).sum(-1) ** 2
        values = np.linalg.svd(root @ np.kron(PAULIS["Y"], PAULIS["Y"]) @ root.conj(), compute_uv=False)
        return np.maximum(2 * values[:, 0] - values.sum(-1), 0)


def _square_root(states: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(states)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ np.swapaxes(vectors, -1, -2).conj()


def quantities_of(experiment: Experiment, bases: list[Basis], faint: Sequence[int] = ()) -> list[Quantity]:
    """``faint`` is as from the design. Without it, bounds take the bases as exact."""
    kinds: dict[str, type[Quantity]] = {"linear": Linear, "ghz_free": GhzFidelity}
    shots = {state: sum(run.shots for run in experiment.runs if run.state == state) for state in experiment.unknown}
    return [
        kinds.get(observable.kind, Nonlinear)(
            name, state, index, observable, bases[index], shots=shots[state], has_faint=bool(faint and faint[index])
        )
        for index, state in enumerate(experiment.unknown)
        for name, observable in experiment.observables.items()
    ]
