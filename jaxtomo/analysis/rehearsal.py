"""Compiles or loads the programs that an analysis will need, side by side with that of its first fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxtomo.batching.source import is_foreign
from jaxtomo.batching.threads import rehearse
from jaxtomo.device import current
from jaxtomo.uncertainty.bootstrap import Fitted
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.linear import linear_profile


def rehearse_beside_the_fit(planner: Inference, counts: np.ndarray) -> None:
    """Each program runs once on placeholders. A user's code may not be safe in threads, so it is left alone."""
    engine = planner.engine
    if is_foreign(jax.tree.structure(engine.model)) or not engine.is_small:
        return
    counts = counts[None]
    space = engine.model.space
    points = engine.placeholders(1)._asdict()
    mixed = np.tile(np.eye(space.dimension, dtype=complex) / space.dimension, (1, space.count, 1, 1))
    work: list[Callable[[], object]] = []
    if planner.replicates and not current().fuses:
        work.append(lambda: engine.draw(np.zeros((1, 2), int), counts, engine.model.sampling.frequencies(counts)))
    work.append(lambda: engine.assess(counts, points))
    for quantity in planner.quantities:
        if engine.model.readout.is_fixed and planner.obstacle("linear", quantity) is None:
            placeholder = replace(planner, data=Fitted(counts, {"states": mixed}, np.zeros(1, int)))
            work.append(partial(linear_profile, placeholder, quantity))
            break
    for quantity in planner.quantities:
        if planner.replicates and engine.lanes and quantity.needs_batched_bounds and not current().fuses:
            work.append(partial(quantity.bounds, mixed, engine.bounds))
            break
    rehearse(work)
