"""How many bootstrap replicates an analysis has, where the user names no number."""

from dataclasses import replace

from jaxtomo.analysis.options import Options
from jaxtomo.models.model import Model
from jaxtomo.solvers.choice import fit_cost
from jaxtomo.uncertainty.inference import BOOTSTRAP_METHODS, LARGEST_PROFILE_COST
from jaxtomo.uncertainty.large import is_large
from jaxtomo.uncertainty.linear import READOUTS

# In the units of ``fit_cost``. The first is about half a minute. The second is two, at the full tolerance.
_BUDGET_OF_BLOCKS, _BUDGET_OF_QUBITS = 1.5e10, 1e12


def affordable(options: Options, model: Model, warnings: list[str]) -> Options:
    """With the replicates lowered to what fits of many ions allow, and to none where an interval needs none."""
    cost, asked = fit_cost(model), options.interval in BOOTSTRAP_METHODS
    if is_large(model):
        budget = _BUDGET_OF_BLOCKS
        needed = bool(cost <= LARGEST_PROFILE_COST or options.calibration_replicates or options.interval)
    elif model.span is None:
        budget, needed = _BUDGET_OF_QUBITS, asked or not isinstance(model.readout, READOUTS)
    else:
        return options
    count = next((n for n in (options.replicates, 999, 399, 199, 99, 39) if n * cost <= budget), 19 * needed)
    if count >= options.replicates:
        return options
    warnings.append(
        f"Fits of this size are slow, so the bootstrap has {count} replicates in place of {options.replicates}. "
        "--replicates sets their number."
    )
    return replace(options, replicates=count)
