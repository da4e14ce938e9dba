"""The replicates and the tolerance of an analysis whose fits are slow, where the user names none."""

from dataclasses import replace

from jaxtomo import policy
from jaxtomo.analysis.options import Options
from jaxtomo.core.model import Model
from jaxtomo.solvers.choice import fit_cost
from jaxtomo.uncertainty.intervals.method import is_bootstrap
from jaxtomo.uncertainty.large import is_large


def affordable(options: Options, model: Model, lower_replicates: bool, warnings: list[str]) -> Options:
    """With fewer replicates where fits are slow, and a looser tolerance where not even a few are affordable."""
    cost = fit_cost(model)
    if is_large(model):
        budget = policy.BLOCKS_BUDGET
        too_slow = cost > policy.PROFILE_UP_TO_COST
        needed = bool(not too_slow or options.calibration_replicates or options.interval)
    elif model.span is None:
        budget = policy.QUBITS_BUDGET
        too_slow = policy.FEWEST_REPLICATES * cost > budget
        needed = not too_slow or is_bootstrap(options.interval) or not model.readout.has_unbiased_weights
    else:
        return options
    counts = (options.replicates, *policy.FEWER_REPLICATES)
    count = next((count for count in counts if count * cost <= budget), policy.FEWEST_REPLICATES * needed)
    if lower_replicates and count < options.replicates:
        warnings.append(
            f"Fits of this size are slow, so the bootstrap has {count} replicates in place of {options.replicates}. "
            "--replicates sets their number."
        )
        options = replace(options, replicates=count)
    if too_slow and options.tolerance is None:
        warnings.append(f"Fits of this size stop at a gap of {policy.LOOSE_TOLERANCE:g}. --tolerance sets another.")
        options = replace(options, tolerance=policy.LOOSE_TOLERANCE)
    return options
