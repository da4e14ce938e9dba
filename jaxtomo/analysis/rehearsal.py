"""Compiles or loads the programs that an analysis will need, side by side with that of its first fit."""

import jax
import numpy as np

from jaxtomo.batching.threads import rehearse
from jaxtomo.batching.traces import is_foreign
from jaxtomo.device import current
from jaxtomo.uncertainty.inference import Inference


def rehearse_beside_the_fit(planner: Inference, counts: np.ndarray) -> None:
    """Each program runs once on placeholders. A user's code may not be safe in threads, so it is left alone."""
    engine = planner.engine
    if is_foreign(jax.tree.structure(engine.model)) or not engine.is_small:
        return
    counts = counts[None]
    size = engine.model.space.dimension
    rehearse(lambda: engine.assess(counts, engine.placeholders(1)._asdict()))
    if not planner.replicates or current().fuses:
        return
    rehearse(lambda: engine.draw(np.zeros((1, 2), int), counts, engine.model.sampling.frequencies(counts)))
    mixed = np.tile(np.eye(size, dtype=complex) / size, (1, engine.model.space.count, 1, 1))
    for quantity in planner.quantities:
        if quantity.bounded and not quantity.identifiable and not quantity.by_blocks and engine.lanes:
            rehearse(lambda: quantity.bounds(mixed, engine.bounds))  # noqa: B023
            break
