"""What a result says of states that are held as spin blocks."""

from typing import Any

import numpy as np

from jaxtomo.algebra.spin import multiplicities
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.models.designs.bases import Basis
from jaxtomo.models.designs.block_basis import parameters
from jaxtomo.models.spaces.blocks import split


def block_entries(experiment: Experiment, states: np.ndarray, bases: list[Basis]) -> dict[str, Any]:
    """The keys of the document that differ from those of dense states."""
    ions = experiment.space.sites
    ranks = dict(zip(experiment.unknown, map(len, bases), strict=True))
    blocks = {
        name: [
            {"j": (len(block) - 1) / 2, "multiplicity": round(copies), "weight": np.trace(block).real}
            | {"real": block.real, "imag": block.imag}
            for block, copies in zip(split(state, ions), multiplicities(ions), strict=True)
        ]
        for name, state in zip(experiment.unknown, states, strict=True)
    }
    span = {"rank": min(ranks.values()), "of": 4**ions, "ranks": ranks, "of_blocks": parameters(ions)}
    return {"representation": "blocks", "states": {}, "blocks": blocks, "span": span}


def check_estimator(name: str) -> None:
    """The other estimators measure distance, entropy or prior weight over all 2^N dimensions."""
    if name not in ("ml", "calibrate-then-fit"):
        raise InputError(f"the estimator {name} needs dense states, and these are spin blocks. Choose ml.")
