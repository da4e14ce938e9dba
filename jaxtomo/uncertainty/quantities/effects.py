"""The figures that are reported for a detector. Its effects are held as Π_k / d."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.models.designs.bases import Basis
from jaxtomo.notation import Observable
from jaxtomo.uncertainty.quantities.base import BoundSolver, Quantity, expectation


@dataclass(frozen=True, eq=False)
class EffectFigure(Quantity):
    """Σ_k Tr(O_k Π_k)."""

    has_operator = True
    is_linear = True

    blocks: np.ndarray  # the O_k, (outcomes, d, d)

    @cached_property
    def identifiable(self) -> bool:
        return all(map(self.basis.contains, self.blocks))

    @property
    def has_profile(self) -> bool:
        return True

    @cached_property
    def range(self) -> tuple[float, float]:
        spectra = np.linalg.eigvalsh(self.blocks)
        return float(f"{spectra.clip(max=0).sum():.14g}"), float(f"{spectra.clip(min=0).sum():.14g}")

    def placed(self, states: np.ndarray, measured: bool = False) -> np.ndarray:
        blocks = self.blocks - self.basis.unmeasured_part(self.blocks) if measured else self.blocks
        return np.broadcast_to(states.shape[-1] * blocks, states.shape)

    def values(self, states: np.ndarray) -> np.ndarray:
        return expectation(self.placed(states), states).sum(1)

    def _solve_bounds(self, states: np.ndarray, solver: BoundSolver) -> np.ndarray:
        scale = max(map(abs, self.range))
        return scale * solver(self.constraints, states, self.placed(states) / scale)

    def distances(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of all effects together."""
        parts = errors, errors - self.basis.unmeasured_part(errors)
        whole, measured = (errors.shape[-1] * np.linalg.norm(part.reshape(len(part), -1), axis=1) for part in parts)
        return whole, measured

    @property
    def definition(self) -> list[Any]:
        return [*super().definition, self.blocks]


def effect_figures(experiment: Experiment, basis: Basis, outcomes: int) -> list[Quantity]:
    """Each observable on each effect. With as many outcomes as levels, the assignment fidelity comes first."""
    size = experiment.space.dimension
    figures: list[Quantity] = []

    def add(name: str, subject: str, text: str, blocks: np.ndarray) -> None:
        figures.append(EffectFigure(name, subject, 0, Observable(text, experiment.space, "linear"), basis, blocks + 0j))

    if outcomes == size:
        add("assignment_fidelity", "detector", "mean of <k|Π_k|k>", np.eye(size)[:, :, None] * np.eye(size) / size)
    operators = {} if experiment.observables else {"mean_probability": ("Tr(Π)/d", np.eye(size) / size)}
    for name, observable in experiment.observables.items():
        if observable.kind != "linear":
            raise InputError(f"the observable '{name}' is not linear, so an effect has no value of it. Leave it out.")
        operators[name] = observable.text, observable.matrix()
    for outcome, chosen in enumerate(np.eye(outcomes)[:, :, None, None]):
        for name, (text, matrix) in operators.items():
            add(name, f"outcome {outcome}", text, chosen * matrix)
    return figures
