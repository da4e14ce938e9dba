"""What a result says of states that are held as spin blocks."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxtomo.algebra.spin import multiplicities
from jaxtomo.analysis.options import Options
from jaxtomo.errors import InputError
from jaxtomo.models.block_span import parameters
from jaxtomo.models.blocks import split
from jaxtomo.models.experiment import Experiment
from jaxtomo.models.model import Model
from jaxtomo.models.span import Basis
from jaxtomo.solvers.choice import fit_cost
from jaxtomo.uncertainty.inference import LARGEST_PROFILE_COST
from jaxtomo.uncertainty.large import is_large

_BOOTSTRAP_BUDGET = 1.5e10  # in the units of ``fit_cost``, about half a minute


def block_entries(experiment: Experiment, states: np.ndarray, bases: list[Basis]) -> dict[str, Any]:
    """The keys of the document that differ from those of dense states."""
    ions, ranks = experiment.space.sites, dict(zip(experiment.unknown, map(len, bases), strict=True))
    blocks = {
        name: [
            {"j": (len(own) - 1) / 2, "multiplicity": round(copies), "weight": np.trace(own).real}
            | {"real": own.real, "imag": own.imag}
            for own, copies in zip(split(state, ions), multiplicities(ions), strict=True)
        ]
        for name, state in zip(experiment.unknown, states, strict=True)
    }
    span = {"rank": min(ranks.values()), "of": 4**ions, "ranks": ranks, "of_blocks": parameters(ions)}
    return {"representation": "blocks", "states": {}, "blocks": blocks, "span": span}


def check_estimator(name: str) -> None:
    """The other estimators measure distance, entropy or prior weight over all 2^N dimensions."""
    if name not in ("ml", "calibrate-then-fit"):
        raise InputError(f"the estimator {name} needs dense states, and these are spin blocks. Choose ml.")


def affordable(options: Options, model: Model, warnings: list[str]) -> Options:
    """With the default number of bootstrap replicates lowered to what fits of many ions allow."""
    if not is_large(model) or options.replicates != Options.replicates:
        return options
    fewest = 19 if fit_cost(model) <= LARGEST_PROFILE_COST or options.calibration_replicates or options.interval else 0
    count = next((n for n in (999, 399, 199, 99, 39) if n * fit_cost(model) <= _BOOTSTRAP_BUDGET), fewest)
    warnings.append(
        f"Fits of this size are slow, so the bootstrap has {count} replicates in place of the default "
        f"{options.replicates}. Any other number of replicates is taken as it is given."
    )
    return replace(options, replicates=count)
