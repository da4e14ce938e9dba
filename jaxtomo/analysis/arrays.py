"""Experiments and scenarios as the JAX arrays that the pure functions take."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtomo import io
from jaxtomo.analysis.options import whole_number
from jaxtomo.analysis.sources import Source, as_experiment
from jaxtomo.errors import InputError
from jaxtomo.models.apparatus import adjustable_model
from jaxtomo.models.model import Model
from jaxtomo.models.preparation import Prepared, in_precision
from jaxtomo.models.process import prepare_any
from jaxtomo.models.scenario import truth_of

_MAX_BATCH_ENTRIES = 10**9
_DRAWS_AT_ONCE = 1024


def _on_device(prepared: Prepared, adjustable: bool = False) -> tuple[Model, Array]:
    model = adjustable_model(prepared.experiment, prepared.model) if adjustable else prepared.model
    return jax.tree.map(jnp.asarray, in_precision((model, prepared.counts), jnp.result_type(float)))


def prepare(
    experiment: Source, *, seed: int = 0, config: Any = None, adjustable: bool = False, **model: Any
) -> tuple[Model, Array]:
    """The model and the binned counts (runs, bins), in JAX's current float type.

    ``seed`` decides the training split, if the bins need one. ``kind``, ``noise``, ``bins``, ``edges`` and
    ``binning`` override the file, as do the keywords of ``load``. For a scenario, the counts are the expected ones.

    An ``adjustable`` model has its pulse ``angles`` and ``known`` states as parameters, to differentiate by:
    ``model.adjusted(angles=..., known=...)`` is the model with other ones.
    """
    experiment = io.override(as_experiment(experiment, config), **model)
    return _on_device(prepare_any(experiment, seed), adjustable)


def simulate(scenario: Source, key: Array, experiments: int = 1, **model: Any) -> tuple[Model, Array]:
    """The model for a scenario, and binned counts (experiments, runs, bins) drawn from its truth.

    Experiment i depends only on ``key`` and i. Bins are chosen once, from the truth, so no shots are split off.
    ``kind``, ``noise``, ``bins``, ``edges`` and ``binning`` override the file.
    """
    if not (hasattr(key, "dtype") and (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape == (2,))):
        raise InputError(f"`key` is {key!r}. Make one with jax.random.key(0).")
    truth_of(loaded := io.override(as_experiment(scenario), **model))
    built, expected = _on_device(prepare_any(loaded))
    experiments = whole_number("the number of experiments", experiments, 1, _MAX_BATCH_ENTRIES // expected.size)
    return built, _draw(built, expected, key, experiments)


@partial(jax.jit, static_argnames="experiments")
def _draw(model: Model, expected: Array, key: Array, experiments: int) -> Array:
    exposure = model.sampling.exposure(expected)
    probabilities = model.sampling.frequencies(expected)
    size = min(experiments, _DRAWS_AT_ONCE)
    draw = jax.vmap(lambda index: model.sampling.draw(jax.random.fold_in(key, index), exposure, probabilities))
    indices = jnp.arange(-(-experiments // size) * size).reshape(-1, size)
    return jax.lax.map(draw, indices).reshape(-1, *expected.shape)[:experiments]
