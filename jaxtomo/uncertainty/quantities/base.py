"""The figures that are reported: one observable on one unknown state. Arrays of states are (n, states, d, d)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from jaxtomo.batching.chunks import by_rows
from jaxtomo.models.designs.bases import Basis
from jaxtomo.models.designs.resolution import negligible_share
from jaxtomo.notation import Observable
from jaxtomo.results.records import GhzFigures
from jaxtomo.solvers.bounds import blockwise
from jaxtomo.uncertainty.quantities.figure import Figure

# (basis, states (n, d, d), operators (n, d, d) of norm at most one) to bounds (n, 2)
BoundSolver = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def expectation(operators: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...ba->...", operators, states).real


@dataclass(frozen=True, eq=False)
class Quantity:
    has_operator: ClassVar[bool] = False  # whether ``operators`` gives it as an expectation, at least near a state
    is_linear: ClassVar[bool] = False  # whether that operator is the same for all states
    takes_all_states: ClassVar[bool] = False  # whether its profile needs the joint model, and Newton's method

    name: str
    state: str
    index: int  # of the state
    observable: Observable
    basis: Basis  # of what the state's runs measure
    shots: float = field(default=math.inf, kw_only=True)  # of those runs
    has_faint: bool = field(default=False, kw_only=True)  # whether they measure more, but too faintly to resolve
    # (n, states, d, d), for an observable of the truth: one for each state that it is asked about, or one for all.
    truths: np.ndarray | None = field(default=None, kw_only=True)

    def given(self, truths: np.ndarray | None) -> Self:
        """The quantity for experiments with these true states."""
        return replace(self, truths=truths) if truths is not None and self.observable.of_truth else self

    @property
    def targets(self) -> np.ndarray:
        """What it compares a state with, (n or 1, d, d)."""
        if not self.observable.of_truth:
            return self.observable.matrix()[None]
        assert self.truths is not None
        return self.truths[:, self.index]

    def without_bounds(self) -> "Quantity":
        """A stand-in for a bootstrap, which gives the value in place of bounds that take too long."""
        if not self.by_blocks:
            return self
        return _Valued(self.name, self.state, self.index, self.observable, self.basis, self, shots=self.shots)

    def is_measured(self, operator: np.ndarray) -> bool:
        """Whether the operator lies in the span, but for a part that is small beside the shot noise."""
        return self.basis.contains(operator, negligible_share(self.shots))

    @property
    def by_blocks(self) -> bool:
        """Whether its bounds are found a block at a time, which is too slow for every replicate of a bootstrap."""
        return self.basis.bounds_by_blocks and not self.identifiable

    @property
    def identifiable(self) -> bool:
        """Whether states that the measurements cannot tell apart all have the same value."""
        raise NotImplementedError

    @property
    def bounded(self) -> bool:
        """Whether the data say anything about it: a value, or at least bounds that can be computed."""
        return self.identifiable or self.basis.affords_bounds(self._programs)

    @property
    def needs_batched_bounds(self) -> bool:
        """Whether each replicate of a bootstrap takes semidefinite programs for it."""
        return self.bounded and not self.identifiable and not self.by_blocks

    @property
    def _programs(self) -> int:
        """How many pairs of semidefinite programs its bounds take."""
        return 1

    @cached_property
    def constraints(self) -> Any:
        return self.basis.blocks() if self.by_blocks else self.basis.matrices()

    def _block_solver(self, constraints: Any, states: np.ndarray, operators: np.ndarray) -> np.ndarray:
        pairs = zip(map(self.basis.split, states.astype(complex)), map(self.basis.split, operators), strict=True)
        return np.array([blockwise.bounds(constraints, state, operator) for state, operator in pairs])

    @property
    def is_constant(self) -> bool:
        """Whether all states give it the same value."""
        return False

    @property
    def has_profile(self) -> bool:
        return False

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def true_values(self, truths: np.ndarray) -> np.ndarray:
        kind = self.observable.kind
        if self.observable.of_truth or kind == "relative_entropy":
            return np.full(len(truths), float(kind == "fidelity"))
        return self.values(truths)

    def scores(self, states: np.ndarray) -> np.ndarray:
        """The values, but not cut off at the end of the range where its formula does that."""
        return self.values(states)

    def operators(self, states: np.ndarray) -> np.ndarray:
        """The O, (n, d, d), with value Tr(O ρ) at and near these states."""
        raise NotImplementedError

    @property
    def generic_operator(self) -> np.ndarray:
        """One that a design measures only if it identifies the quantity in every state."""
        raise NotImplementedError

    def generic_placed(self, count: int) -> np.ndarray:
        """That one among zeros for the other states, (count, d, d)."""
        return np.eye(count)[self.index, :, None, None] * self.basis.restricted(self.generic_operator)

    def placed(self, states: np.ndarray, measured: bool = False) -> np.ndarray:
        """Those operators, shaped like the states, with zeros for the other ones.

        ``measured`` leaves out the part that the design does not resolve, which is negligible if it is identifiable.
        """
        operators = self.basis.restricted(self.operators(states))
        placed = np.zeros(states.shape, complex)
        placed[:, self.index] = operators - self.basis.unmeasured_operator(operators) if measured else operators
        return placed

    def figure(self, count: int) -> Figure | None:
        """Its form on the device, among so many states. None for one that only NumPy evaluates."""
        return None

    def _figure(self, count: int, operator: np.ndarray, coherence: np.ndarray) -> Figure:
        return Figure(
            chosen=np.eye(count)[self.index],
            operator=self.basis.restricted(operator).astype(complex),
            coherence=coherence.astype(complex),
            limits=np.array(self.range),
            constraints=self.constraints if self.needs_batched_bounds else None,
            shift=np.float64(self.has_faint / self.shots),
        )

    def needs_two_degrees(self, states: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """For which fits, whose linear intervals have these widths, the χ² threshold has two degrees of freedom."""
        return np.zeros(len(states), bool)

    def figures(self, states: np.ndarray, warnings: list[str]) -> GhzFigures | None:
        """What is reported beside its value, for the one fit of ``states``."""
        return None

    @property
    def parts(self) -> "list[Quantity | None]":
        """The contrast and the two populations of those figures. None stands for one that the runs do not determine."""
        return []

    def distances(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Hilbert–Schmidt norm of the errors of its state, and that of their measured part."""
        whole = errors[:, self.index]
        measured = whole - self.basis.unmeasured_part(whole)
        return np.linalg.norm(whole, axis=(1, 2)), np.linalg.norm(measured, axis=(1, 2))

    @property
    def definition(self) -> list[Any]:
        """All that decides its numbers. Its names do not."""
        target = self.observable.matrix() if self.observable.target and not self.is_linear else None
        return [self.index, self.observable.kind, target, self.range, len(self.basis)]

    @property
    def label(self) -> str:
        return f"{self.name} of {self.state}"

    def values(self, states: np.ndarray) -> np.ndarray:
        return expectation(self.operators(states), states[:, self.index])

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
        operators = by_rows(lambda rows: self.basis.restricted(rows).astype(complex) / scale, self.operators(states))
        return scale * solver(self.constraints, states[:, self.index], operators)


@dataclass(frozen=True, eq=False)
class _Valued(Quantity):
    of: Quantity

    def figure(self, count: int) -> Figure | None:
        return self.of.figure(count)

    def bounds(self, states: np.ndarray, solver: BoundSolver) -> np.ndarray:
        return self.of.values(states)[:, None].repeat(2, 1)


class Linear(Quantity):
    has_operator = True
    is_linear = True

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.basis.matrix_of(self.observable)

    @cached_property
    def identifiable(self) -> bool:
        return self.is_measured(self.matrix)

    @property
    def is_constant(self) -> bool:
        return self.range[1] - self.range[0] <= 1e-9 * max(map(abs, self.range))

    @property
    def has_profile(self) -> bool:
        return self.basis.has_profile and not self.is_constant

    @cached_property
    def range(self) -> tuple[float, float]:
        low, high = (0, 1) if self.observable.target is not None else np.linalg.eigvalsh(self.matrix)[[0, -1]]
        return self.basis.narrowed(self.matrix, (float(f"{low:.14g}"), float(f"{high:.14g}")))

    def operators(self, states: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.matrix, (len(states), *self.matrix.shape))

    @property
    def generic_operator(self) -> np.ndarray:
        return self.matrix

    def figure(self, count: int) -> Figure | None:
        return self._figure(count, self.matrix, np.zeros_like(self.matrix))

    @property
    def definition(self) -> list[Any]:
        return [*super().definition, self.matrix]
