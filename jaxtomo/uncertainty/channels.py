"""The figures that are reported for a channel, and its other estimators on the batched path."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxtomo.algebra.channels import unitarity, with_lost_level, without_lost_level
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.algebra.space import Space
from jaxtomo.batching.chunks import Arrays, run_jobs
from jaxtomo.description.process import NAME
from jaxtomo.errors import InputError
from jaxtomo.estimators.channels import channel_kernel
from jaxtomo.models.process import PreparedProcess
from jaxtomo.models.readouts.fixed import PostselectedReadout
from jaxtomo.notation import Observable, State
from jaxtomo.uncertainty.engine import Engine, points
from jaxtomo.uncertainty.quantities import Linear, Nonlinear, Quantity

PROCESS_FIDELITY = "process_fidelity"
AVERAGE_FIDELITY = "average_gate_fidelity"


class ChannelLinear(Linear):
    """A fidelity or a probability."""

    @property
    def bounded(self) -> bool:
        return self.identifiable or isinstance(self.basis, np.ndarray)

    @property
    def has_profile(self) -> bool:
        return isinstance(self.basis, np.ndarray)

    @cached_property
    def range(self) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True, eq=False)
class ChannelNonlinear(Nonlinear):
    """Unitarity, process entropy in bits, or the fidelity with a target that is not unitary."""

    inputs: int
    lossy: bool
    complete: bool

    @property
    def identifiable(self) -> bool:
        return self.complete

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, (float(np.log2(self.observable.space.dimension)) if self.name == "process_entropy" else 1.0)

    def _of(self, states: np.ndarray) -> np.ndarray:
        states = without_lost_level(states, self.inputs) if self.lossy else states
        if self.name == "unitarity":
            return unitarity(self.inputs * states, self.inputs)
        if self.name == "process_entropy":
            states = states / np.maximum(np.einsum("naa->n", states).real, 1e-300)[:, None, None]
        return super()._of(states)


def channel_quantities(prepared: PreparedProcess, basis: Any) -> list[Quantity]:
    """The average gate fidelity is among them only where it does not follow from the process fidelity."""
    experiment = prepared.experiment
    inputs = experiment.input_space.dimension
    outputs = experiment.space.dimension
    target = experiment.target
    space = Space(1, inputs * outputs, qubits=False)
    operators = {}
    shots = prepared.channel.shots[prepared.channel.probes].sum()
    has_faint = prepared.model.span is not None and prepared.model.span.faint is not None
    found: list[Quantity] = []

    def nonlinear(name: str, observable: Observable) -> Quantity:
        complete = len(basis) == prepared.channel.full_rank
        return ChannelNonlinear(name, NAME, 0, observable, basis, inputs, experiment.lossy, complete)

    if target is not None and len(target.kraus) > 1:
        state = State(target.text, space, array=target.choi / inputs)
        found.append(nonlinear(PROCESS_FIDELITY, Observable(target.text, space, "fidelity", target=state)))
    elif target is not None:
        operators[PROCESS_FIDELITY] = target.choi / inputs
        if experiment.lossy or inputs != outputs:
            inside = np.kron(np.eye(inputs), target.kraus[0] @ target.kraus[0].conj().T)
            operators[AVERAGE_FIDELITY] = (target.choi + inside) / (inputs + 1)
    if experiment.lossy:
        operators["survival"] = np.eye(inputs * outputs, dtype=complex)
    for name, operator in operators.items():
        if experiment.lossy:
            operator = with_lost_level(operator, inputs)
            operator[outputs :: outputs + 1] = 0
        text = target.text if target is not None and name != "survival" else name
        observable = Observable(text, Space(1, len(operator), qubits=False), "linear", array=operator)
        found.append(ChannelLinear(name, NAME, 0, observable, basis, shots=shots, has_faint=has_faint))
    return [
        *found,
        nonlinear("unitarity", Observable("unitarity", space, "purity")),
        nonlinear("process_entropy", Observable("process_entropy", space, "entropy")),
    ]


def studied_quantities(prepared: PreparedProcess, basis: Any) -> list[Quantity]:
    """What a study follows: the fidelities, and the survival of a map that loses trace."""
    source = prepared.experiment.source
    if prepared.experiment.target is None:
        raise InputError(f"{source} has no fidelity to study. Give a `target` in [process].")
    if isinstance(prepared.model.readout, PostselectedReadout):
        raise InputError(f"{source}: a study of lossy detectors counts the lost shots. Set lossy = true in [process].")
    return channel_quantities(prepared, basis)[:-2]


@dataclass(frozen=True, eq=False)
class ChannelEstimator:
    """An ``Estimator``: called with counts and their ML fits, it gives the channels, and NaN where it fails."""

    engine: Engine
    name: str

    def run(self, counts: np.ndarray, fits: Arrays) -> Arrays:
        engine = self.engine
        jobs = in_precision((counts, points(fits)), engine.real_type)
        return run_jobs(
            channel_kernel, (engine.model, engine.tolerance), jobs, min(engine.chunk, 16), False, name=self.name
        )

    def __call__(self, counts: np.ndarray, fits: Arrays) -> np.ndarray:
        found = self.run(counts, fits)
        return np.where(found["converged"][:, None, None, None], found["states"], np.nan)
