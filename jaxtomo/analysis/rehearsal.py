"""Compiles or loads the programs that an analysis will need, side by side with that of its first fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxtomo.analysis.options import Options
from jaxtomo.batching.source import is_foreign
from jaxtomo.batching.threads import rehearse
from jaxtomo.device import current
from jaxtomo.uncertainty import fused
from jaxtomo.uncertainty.bootstrap import Fitted
from jaxtomo.uncertainty.inference import Inference
from jaxtomo.uncertainty.intervals.linear import linear_profile
from jaxtomo.uncertainty.profiler import SIDES
from jaxtomo.uncertainty.quantities.base import Quantity

Work = Iterator[Callable[[], object]]


def rehearse_beside_the_fit(planner: Inference, counts: np.ndarray, options: Options) -> None:
    """Each program runs once on placeholders. A user's code may not be safe in threads, so it is left alone."""
    engine = planner.engine
    if is_foreign(jax.tree.structure(engine.model)) or not engine.is_small:
        return
    space = engine.model.space
    mixed = np.tile(np.eye(space.dimension, dtype=complex) / space.dimension, (1, space.count, 1, 1))
    fits = engine.placeholders(1)._asdict() | {"probabilities": engine.model.sampling.frequencies(counts[None])}
    stand_in = replace(planner, data=Fitted(counts[None], fits | {"states": mixed}, np.zeros(1, int)))
    is_fused = engine.lanes and options.estimator == "ml" and fused.figures_of(engine, planner.quantities) is not None
    replicates = _fused(stand_in, options.interval) if is_fused else _in_stages(stand_in)
    rehearse([*(replicates if planner.replicates else ()), *_of_the_data(stand_in)])


def _of_the_data(inference: Inference) -> Work:
    engine = inference.engine
    yield partial(engine.assess, inference.data.counts, inference.data.fits)
    for quantity in inference.quantities if engine.lanes and inference.replicates else ():
        if quantity.needs_batched_bounds:
            yield partial(quantity.bounds, inference.data.fits["states"], engine.bounds)
            break
    for quantity in [each for each in inference.quantities if each.has_profile and inference.alone and engine.lanes][
        :1
    ]:
        alone = inference.profile_engine(quantity)
        counts = inference.data.counts[:, inference.alone[quantity.index].runs]
        yield partial(alone.fit, counts)
        yield partial(alone.draw, np.zeros((1, 2), int), counts, alone.model.sampling.frequencies(counts))
    for quantity in inference.quantities if engine.model.readout.is_fixed else ():
        if inference.obstacle("linear", quantity) is None:
            yield partial(linear_profile, inference, quantity)
            return


def _in_stages(inference: Inference) -> Work:
    engine = inference.engine
    data = inference.data
    if engine.lanes or not current().batch_sizes:
        yield partial(engine.draw, np.zeros((1, 2), int), data.counts, data.fits["probabilities"])


def _fused(inference: Inference, interval: str | None) -> Work:
    """The size of a GPU's batch follows the number of jobs, so these run as many as the real work."""
    engine = inference.engine
    data = inference.data

    def bootstrap() -> None:
        rows = np.zeros(min(inference.replicates, engine.chunk), int)
        figures = fused.figures_of(engine, [quantity.without_bounds() for quantity in inference.quantities]) or ()
        names = np.stack([rows, rows], 1)
        fused.run(fused.replicate_kernel, engine, figures, data.counts, data.fits, rows, names, with_states=True)

    def calibration(quantity: Quantity) -> None:
        profiler = inference.profilers[quantity]
        rows = np.zeros(min(len(SIDES[inference.side]) * profiler.replicates, engine.chunk), int)
        null = replace(data, fits=data.fits | {"value": quantity.values(data.fits["states"])})
        if figure := profiler.figure:
            profiler.fused_roots(null, rows, rows, figure)

    yield bootstrap
    for quantity in () if inference.alone else inference.quantities:
        if (interval or inference.default_method(quantity)) == "calibrated":
            yield partial(calibration, quantity)
            return
