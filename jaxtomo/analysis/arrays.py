"""Experiments and scenarios as the JAX arrays that the pure functions take."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtomo import io
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.analysis.options import whole_number
from jaxtomo.analysis.sources import Source, as_experiment
from jaxtomo.core.model import Model
from jaxtomo.description.experiment import Experiment
from jaxtomo.errors import InputError
from jaxtomo.io.places import at
from jaxtomo.io.sweep import axes_of, check_cells, edited, label
from jaxtomo.models.apparatus import adjustable_model
from jaxtomo.models.preparation import Prepared
from jaxtomo.models.process import prepare_any
from jaxtomo.models.simulation.scenario import truth_of

_MAX_BATCH_ENTRIES = 10**9
_DRAWS_AT_ONCE = 1024


def _on_device(prepared: Prepared, adjustable: bool = False) -> tuple[Model, Array]:
    model = adjustable_model(prepared.experiment, prepared.model) if adjustable else prepared.model
    return jax.tree.map(jnp.asarray, in_precision((model, prepared.counts), jnp.result_type(float)))


def prepare(
    experiment: Source,
    *,
    seed: int = 0,
    config: Any = None,
    bit_order: str | None = None,
    adjustable: bool = False,
    **model: Any,
) -> tuple[Model, Array]:
    """The model and the binned counts (runs, bins), in JAX's current float type.

    ``seed`` decides the training split, if the bins need one. ``kind``, ``noise``, ``bins``, ``edges`` and
    ``binning`` override the file, as do the keywords of ``load``. For a scenario, the counts are the expected ones.

    An ``adjustable`` model has its pulse ``angles`` and ``known`` states as parameters, to differentiate by:
    ``model.adjusted(angles=..., known=...)`` is the model with other ones.
    """
    experiment = io.override(as_experiment(experiment, config, bit_order), **model)
    return _on_device(prepare_any(experiment, seed), adjustable)


def simulate(
    scenario: Source, key: Array, experiments: int = 1, *, sweep: Mapping[str, Any] | None = None, **model: Any
) -> tuple[Model, Array]:
    """The model for a scenario, and binned counts (experiments, runs, bins) drawn from its truth.

    Experiment i depends only on ``key`` and i. Bins are chosen once, from the truth, so no shots are split off.
    ``kind``, ``noise``, ``bins``, ``edges`` and ``binning`` override the file.

    ``sweep`` lists values for ``"shots"`` or for keys of the truth, such as ``"truth.states.bell.white_noise"``. The
    counts get one more leading axis for each key. One model serves them all, with the bins of the scenario as it is.
    """
    if not (hasattr(key, "dtype") and (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape == (2,))):
        raise InputError(f"`key` is {key!r}. Make one with jax.random.key(0).")
    truth_of(loaded := as_experiment(scenario))
    with at("sweep"):
        axes = _axes({} if sweep is None else sweep)
    prepared = prepare_any(io.override(loaded, **model))
    shape = tuple(map(len, axes.values()))
    most = _MAX_BATCH_ENTRIES // (prepared.counts.size * math.prod(shape))
    experiments = whole_number("the number of experiments", experiments, 1, most)
    built, expected = _on_device(prepared)
    if not axes:
        return built, _draw(built, expected, key, experiments)
    drawn = []
    for values in itertools.product(*axes.values()):
        cell = dict(zip(axes, values, strict=True))
        with at(f"sweep at {', '.join(f'{name} = {label(value)}' for name, value in cell.items())}"):
            counts = _expected(io.override(edited(loaded, cell), **model), prepared)
        drawn.append(_draw(built, jnp.asarray(counts, expected.dtype), key, experiments))
    return built, jnp.stack(drawn).reshape(*shape, experiments, *expected.shape)


def _axes(sweep: Mapping[str, Any]) -> dict[str, list]:
    if not isinstance(sweep, Mapping):
        raise InputError('it must name what to vary. Write it like {"shots": [100, 1000]}.')
    axes = axes_of(sweep, ())
    for name in axes:
        if name != "shots" and name.split(".")[0] != "truth":
            raise InputError(f'"{name}" changes the model. Vary "shots" or keys of the truth here, or run a study.')
    check_cells(axes)
    return axes


def _expected(scenario: Experiment, like: Prepared) -> np.ndarray:
    """The mean counts of a scenario in the bins of another."""
    if not scenario.is_direct:
        return prepare_any(replace(scenario, readout=replace(scenario.readout, edges=like.edges))).counts
    prepared = prepare_any(scenario)
    if not all(map(np.array_equal, *(jax.tree.leaves(each.model.measurement) for each in (prepared, like)))):
        raise InputError(
            "this truth changes the cutoff or the detectors' bins. Give those in the file, or run a study."
        )
    return prepared.counts


@partial(jax.jit, static_argnames="experiments")
def _draw(model: Model, expected: Array, key: Array, experiments: int) -> Array:
    exposure = model.sampling.exposure(expected)
    probabilities = model.sampling.frequencies(expected)
    size = min(experiments, _DRAWS_AT_ONCE)
    draw = jax.vmap(lambda index: model.sampling.draw(jax.random.fold_in(key, index), exposure, probabilities))
    indices = jnp.arange(-(-experiments // size) * size).reshape(-1, size)
    return jax.lax.map(draw, indices).reshape(-1, *expected.shape)[:experiments]
