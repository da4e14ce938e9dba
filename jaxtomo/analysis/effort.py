"""The replicates and the tolerance of an analysis of many ions, where the user names none."""

from dataclasses import replace

from jaxtomo import policy
from jaxtomo.analysis.options import Options
from jaxtomo.core.model import Model
from jaxtomo.solvers.choice import fit_cost
from jaxtomo.uncertainty.inference import BOOTSTRAP_METHODS
from jaxtomo.uncertainty.large import is_large
from jaxtomo.uncertainty.linear import READOUTS


def affordable(options: Options, model: Model, lower_replicates: bool, warnings: list[str]) -> Options:
    """With fewer replicates where fits are slow, and a looser tolerance where not even a few are affordable."""
    cost = fit_cost(model)
    if is_large(model):
        budget = policy.BLOCKS_BUDGET
        dear = cost > policy.PROFILE_UP_TO_COST
        needed = bool(not dear or options.calibration_replicates or options.interval)
    elif model.span is None:
        budget = policy.QUBITS_BUDGET
        dear = policy.FEWEST_REPLICATES * cost > policy.QUBITS_BUDGET
        needed = not dear or options.interval in BOOTSTRAP_METHODS or not isinstance(model.readout, READOUTS)
    else:
        return options
    count = next(
        (n for n in (options.replicates, 999, 399, 199, 99) if n * cost <= budget), policy.FEWEST_REPLICATES * needed
    )
    if lower_replicates and count < options.replicates:
        warnings.append(
            f"Fits of this size are slow, so the bootstrap has {count} replicates in place of {options.replicates}. "
            "--replicates sets their number."
        )
        options = replace(options, replicates=count)
    if dear and options.tolerance is None:
        warnings.append(f"Fits of this size stop at a gap of {policy.LOOSE_TOLERANCE:g}. --tolerance sets another.")
        options = replace(options, tolerance=policy.LOOSE_TOLERANCE)
    return options
