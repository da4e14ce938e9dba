"""The quantities of state tomography: each observable on each unknown state."""

from collections.abc import Sequence

from jaxtomo.description.experiment import Experiment
from jaxtomo.models.designs.bases import Basis
from jaxtomo.uncertainty.quantities.base import Linear, Quantity
from jaxtomo.uncertainty.quantities.ghz import GhzFidelity
from jaxtomo.uncertainty.quantities.nonlinear import Nonlinear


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
