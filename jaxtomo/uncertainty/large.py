"""What differs for many ions, whose fits are slow."""

from dataclasses import replace

import numpy as np

from jaxtomo import policy
from jaxtomo.core.model import Model
from jaxtomo.uncertainty.engine import Engine


def is_large(model: Model) -> bool:
    return model.measurement.many_ions


def for_replicates(engine: Engine) -> Engine:
    """With the tolerance that replicates need: a gap of 1 gives their likelihood ratios to a few percent or better."""
    if not is_large(engine.model):
        return engine
    return replace(
        engine,
        tolerance=np.maximum(
            engine.tolerance, np.minimum(policy.REPLICATE_LOOSENING * engine.tolerance, policy.LOOSE_TOLERANCE)
        ),
    )
