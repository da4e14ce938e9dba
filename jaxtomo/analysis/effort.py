"""The replicates and the tolerance of an analysis of many ions, where the user names none."""

from dataclasses import replace

from jaxtomo.analysis.options import Options
from jaxtomo.models.model import Model
from jaxtomo.solvers.choice import fit_cost
from jaxtomo.uncertainty.inference import BOOTSTRAP_METHODS, LARGEST_PROFILE_COST
from jaxtomo.uncertainty.large import is_large
from jaxtomo.uncertainty.linear import READOUTS

# In the units of ``fit_cost``. The first is about half a minute. The second is two, at the full tolerance.
_BUDGET_OF_BLOCKS = 1.5e10
_BUDGET_OF_QUBITS = 1e12
_FEWEST = 39  # With 19, no p-value could fall below 0.05.
_LOOSE_TOLERANCE = 1.0


def affordable(options: Options, model: Model, lower_replicates: bool, warnings: list[str]) -> Options:
    """With fewer replicates where fits are slow, and a looser tolerance where not even a few are affordable."""
    cost = fit_cost(model)
    if is_large(model):
        budget = _BUDGET_OF_BLOCKS
        dear = cost > LARGEST_PROFILE_COST
        needed = bool(not dear or options.calibration_replicates or options.interval)
    elif model.span is None:
        budget = _BUDGET_OF_QUBITS
        dear = _FEWEST * cost > _BUDGET_OF_QUBITS
        needed = not dear or options.interval in BOOTSTRAP_METHODS or not isinstance(model.readout, READOUTS)
    else:
        return options
    count = next((n for n in (options.replicates, 999, 399, 199, 99) if n * cost <= budget), _FEWEST * needed)
    if lower_replicates and count < options.replicates:
        warnings.append(
            f"Fits of this size are slow, so the bootstrap has {count} replicates in place of {options.replicates}. "
            "--replicates sets their number."
        )
        options = replace(options, replicates=count)
    if dear and options.tolerance is None:
        warnings.append(f"Fits of this size stop at a gap of {_LOOSE_TOLERANCE:g}. --tolerance sets another.")
        options = replace(options, tolerance=_LOOSE_TOLERANCE)
    return options
