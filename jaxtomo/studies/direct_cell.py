"""A cell of a study in which shots are drawn from matrix-product states, and estimated directly."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtomo import policy
from jaxtomo.analysis.direct import method_of
from jaxtomo.analysis.options import Options
from jaxtomo.analysis.representation import Direct
from jaxtomo.batching.chunks import Arrays, run_jobs
from jaxtomo.batching.source import source_digest
from jaxtomo.device import current
from jaxtomo.direct.intervals import Level
from jaxtomo.direct.model import DirectModel, estimates_of
from jaxtomo.direct.simulation import drawn_shots
from jaxtomo.errors import InputError
from jaxtomo.estimators.choice import Choice
from jaxtomo.io.inputs import Inputs
from jaxtomo.models.simulation.chain_scenario import ChainSimulator, true_chains
from jaxtomo.models.simulation.chain_values import value_in
from jaxtomo.models.simulation.scenario import truth_of
from jaxtomo.studies.cell import DEFAULT, Cell, Task

_SECONDS_A_VALUE = 1.5e-8  # for one ion in one shot, on two cores
_BYTES_A_VALUE = 16
_BLOCK_SECONDS = 5


class Followed(NamedTuple):
    name: str
    state: str
    range: tuple[float, float]
    identifiable: bool
    bounded: bool = True


def _kernel(shared: tuple[ChainSimulator, DirectModel, Level, Array], number: Array, replicates: int) -> dict[str, Any]:
    simulator, model, level, seed = shared
    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), number)
    shots = drawn_shots(simulator, key)
    return estimates_of(model, shots, level, jax.random.fold_in(key, 2**31), replicates)._asdict()


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectCell(Cell):
    simulator: ChainSimulator
    model: DirectModel
    true_values: np.ndarray

    @property
    def representation(self) -> str:
        return "direct"

    @property
    def _values(self) -> int:
        return self.model.shape[0] * self.model.shape[1]

    @property
    def seconds_a_fit(self) -> float:
        return 1e-4 + _SECONDS_A_VALUE * self._values

    @property
    def truths(self) -> np.ndarray:
        return self.true_values

    @cached_property
    def digest(self) -> str:
        inputs = Inputs(Path())
        leaves, structure = jax.tree.flatten((self.simulator, self.model))
        code = [source_digest(), re.sub(r" at 0x[0-9a-f]+", "", str(structure))]
        inputs.note([code, list(map(np.asarray, leaves)), self.options.record | {"chunk": None}])
        return inputs.digest

    def fits_each(self, task: Task, ends: bool) -> int:
        return 0 if ends else 1

    def block(self, task: Task, ends: bool) -> int:
        return int(np.clip(2 ** np.floor(np.log2(_BLOCK_SECONDS / self.seconds_a_fit)), 2, policy.STUDY_BLOCK))

    def compute(self, task: Task, numbers: np.ndarray, ends: bool) -> Arrays:
        options = self.options
        device = current()
        level = jax.tree.map(np.asarray, Level.of(options.confidence, options.side))
        shared = self.simulator, self.model, level, np.array(divmod(options.seed, 2**32), np.uint32)
        # On a CPU, the shots of one experiment are enough for a core.
        chunk = options.chunk or (
            device.batch(self._values, _BYTES_A_VALUE * self._values) if device.batches_large else 1
        )
        found: Arrays = {}
        for method in {method for methods in task.methods for method in methods} or {"linear"}:
            replicates = options.replicates if method == "nonparametric" else 0
            with jax.enable_x64(True):
                jobs = numbers.astype(np.uint32)
                estimates = run_jobs(_kernel, shared, jobs, chunk, False, "small", replicates=replicates)
            for place in (place for place, methods in enumerate(task.methods) if method in methods):
                found[f"interval/{place}/{method}"] = estimates["interval"][:, place]
        bounds = estimates["bounds"]
        is_identifiable = np.array([quantity.identifiable for quantity in self.quantities])
        return found | self.columns(bounds, np.where(is_identifiable, bounds[..., 0], np.nan))

    def columns(self, bounds: np.ndarray, values: np.ndarray) -> Arrays:
        """All but the intervals, for estimates that come with no density matrix and no model check."""
        missing = np.full(bounds.shape[:2], np.nan)
        return {
            "estimate": bounds[..., 0],
            "value": values,
            "bounds": bounds,
            "bound_errors": bounds - self.truths[:, None],
            "hs_error": missing,
            "hs_measured": missing,
            "p_value": np.full(len(bounds), np.nan),
            "failed_replicates": np.zeros(len(bounds), int),
        }


def build_direct_cell(
    labels: dict[str, Any], direct: Direct, options: Options, sizes: tuple[int, int], methods: Sequence[str]
) -> tuple[Cell, list[str], dict[str, str]]:
    """As ``build_cell``."""
    plan = direct.plan
    scenario = plan.experiment
    model = plan.model
    if not plan.numbers:
        raise InputError(f"{scenario.source} has no observable that is one number. Add one under [observables].")
    truth = truth_of(scenario)
    states = true_chains(scenario, truth)
    quantities = []
    chosen = []
    defaults = []
    obstacles: dict[str, str] = {}
    for entry, place, is_entropy in zip(plan.numbers, model.places, model.is_entropy, strict=True):
        assert entry.planned is not None
        limits = -np.log2(model.limits[place[0], ::-1]) if is_entropy else model.limits[place[0]]
        quantities.append(Followed(entry.name, entry.state, tuple(limits), entry.identifiable))
        defaults.append(method_of(entry.planned, options))
        possible = Direct.intervals[: 2 if entry.planned.is_random and options.replicates else 1]
        wanted = dict.fromkeys(defaults[-1] if method == DEFAULT else method for method in methods)
        chosen.append(tuple(method for method in wanted if method in possible))
        reason = f"{entry.label}: with no state fitted, it has the interval {' or '.join(possible)}"
        obstacles |= {method: reason for method in wanted if method not in possible}
    truths = np.array([float(f"{value_in(e.observable, states[e.state], states):.13g}") for e in plan.numbers])
    cell = DirectCell(
        labels=labels,
        quantities=quantities,
        options=options,
        experiments=sizes[0],
        interval_experiments=sizes[1],
        tasks=(Task(Choice("direct"), tuple(chosen), tuple(defaults)),),
        simulator=ChainSimulator.of(scenario, truth, plan.edges),
        model=model,
        true_values=np.clip(truths, *np.array([quantity.range for quantity in quantities]).T),
    )
    return cell, plan.warnings, obstacles
