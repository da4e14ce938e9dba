"""``model``: a model from arrays."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtomo import policy
from jaxtomo.algebra.pytree import with_precision
from jaxtomo.core.checks import checked_count, is_traced, shaped
from jaxtomo.core.model import Model
from jaxtomo.core.parts import Parts, check_readout_part, check_space_part, first_transition, on_host
from jaxtomo.core.readout import Readout
from jaxtomo.core.sampling import Sampling
from jaxtomo.core.space import StateSpace
from jaxtomo.errors import InputError
from jaxtomo.models.designs.dense import Design
from jaxtomo.models.readouts.fixed import FixedReadout, PerfectReadout
from jaxtomo.models.readouts.free import FreeReadout
from jaxtomo.models.sampling.multinomial import Multinomial

_ROUNDING = 1e-5
_ALL_SHOTS = 1e16  # With no shots known, every direction that the effects span counts as measured.


def model(
    effects: ArrayLike,
    *,
    transition: ArrayLike | None = None,
    known: Mapping[int, ArrayLike] | None = None,
    bins: int | None = None,
    unknown: Sequence[int] | None = None,
    space: StateSpace | None = None,
    readout: Readout | None = None,
    sampling: Sampling | None = None,
) -> Model:
    """A model from each run's effects, in JAX's current float type. Build it outside ``jit``, and pass it in.

        p[run, bin] = Σ_k Q[k, bin] · Tr(effects[run, k] · ρ[run])

    The readout Q is perfect unless one of ``transition``, ``bins`` and ``readout`` is given.

    Args:
        effects: (runs, outcomes, d, d). Those of a run are positive, and sum to the identity.
        transition: a fixed Q, (outcomes, bins).
        known: the runs that are on a known state, each with its density matrix or ket.
        bins: makes Q any matrix with so many columns, which is fitted. The known runs must determine it.
        unknown: for each run, the index of the unknown state that it measures. By default there is one.
        space, readout, sampling: parts of your own, built on ``jaxtomo.core``.

    >>> import jaxtomo as jt, numpy as np
    >>> z = [np.diag([1, 0]), np.diag([0, 1])]
    >>> jt.model([z, z, z], known={0: [1, 0], 1: [0, 1]}, bins=5).shape
    (3, 5)
    """
    if is_traced((effects, known)):
        raise InputError(
            "`effects` and `known` cannot be traced. Build the model outside jit and vmap, and pass it in."
        )
    parts = Parts(space, readout, sampling)
    with on_host():
        design = _design(_checked_effects(effects), known or {}, unknown)
    if space is not None:
        check_space_part(space, design.owners.shape[1], design.effects.shape[-1])
        design = design if space.family == "parametric" else design.restricted_to(space)
    chosen, columns = _readout(design, transition, bins, parts.readout)
    span = design.span() if design.effects.shape[-1] <= policy.WRITTEN_SPAN_UP_TO else None
    shape = (len(design.probes), columns)
    built = Model(space or design.space(), design.measurement(), chosen, sampling or Multinomial(), span, shape)
    return jax.tree.map(partial(_on_device, real_type=jnp.result_type(float)), built)


def _on_device(leaf: Any, real_type: Any) -> Array:
    return with_precision(leaf, real_type) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) else jnp.asarray(leaf)


def _checked_effects(effects: ArrayLike) -> np.ndarray:
    array = shaped("effects", effects, (None,) * 4, "(runs, outcomes, d, d)")
    found = np.asarray(shaped("effects", array, (None, None, *array.shape[-1:] * 2), "(runs, outcomes, d, d)"), complex)
    if not found.size or not np.abs(found - found.conj().swapaxes(-1, -2)).max() <= _ROUNDING:
        raise InputError("`effects` is empty, not finite or not Hermitian. Give positive matrices.")
    lowest = np.linalg.eigvalsh(found)[..., 0]
    if lowest.min() < -_ROUNDING:
        place = list(map(int, np.unravel_index(lowest.argmin(), lowest.shape)))
        raise InputError(f"`effects{place}` has the eigenvalue {lowest.min():.3g}. Give positive matrices.")
    errors = np.abs(found.sum(1) - np.eye(found.shape[-1])).max((1, 2))
    if errors.max() > _ROUNDING:
        raise InputError(
            f"`effects[{errors.argmax()}]` does not sum to the identity: it is off by {errors.max():.3g}. "
            "Add the missing outcome."
        )
    # What rounding left would count as a measurement, and would bias a fit of many shots.
    values, vectors = np.linalg.eigh(found.sum(1, keepdims=True))
    root = (vectors / np.sqrt(values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    return root @ found @ root


def _known_density(run: int, state: ArrayLike, size: int) -> np.ndarray:
    shape = (size,) if np.ndim(state) == 1 else (size, size)
    given = np.asarray(shaped(f"known[{run}]", state, shape, "(d,) or (d, d)"), complex)
    density = np.outer(given, given.conj()) if given.ndim == 1 else given
    flaws = (np.abs(density - density.conj().T).max(), abs(np.trace(density) - 1))
    if not max(flaws) <= _ROUNDING or np.linalg.eigvalsh(density)[0] < -_ROUNDING:
        raise InputError(f"`known[{run}]` is not a state. Give a ket of norm one, or a positive matrix of trace one.")
    return density / np.trace(density)


def _design(effects: np.ndarray, known: Mapping[int, ArrayLike], unknown: Sequence[int] | None) -> Design:
    runs, outcomes, size, _ = effects.shape
    if not isinstance(known, Mapping) or not set(known) < set(range(runs)):
        raise InputError(
            f"`known` must map runs from 0 to {runs - 1} to their states, and leave a run that is unknown."
        )
    populations = np.zeros((runs, outcomes))
    for run, state in known.items():
        populations[run] = np.einsum("kab,ba->k", effects[run], _known_density(run, state, size)).real
    populations[populations < 1e-14] = 0
    probes = ~np.isin(np.arange(runs), list(known))
    indices = np.zeros(runs) if unknown is None else np.asarray(shaped("unknown", unknown, (runs,), "(runs,)"))
    owners = 1.0 * (indices[probes, None] == np.arange(len(set(indices[probes].tolist()))))
    if not owners.any(1).all():
        raise InputError("`unknown` must number the unknown states 0, 1, 2, … with none left out.")
    return Design(owners, probes, populations, np.full(runs, _ALL_SHOTS), effects[probes])


def _readout(design: Design, transition: Any, bins: int | None, given: Readout | None) -> tuple[Readout, int]:
    """The readout, and its number of bins."""
    outcomes = design.outcomes
    if transition is not None and (bins is not None or given is not None):
        raise InputError("`transition` holds the readout fixed, which contradicts `bins` and `readout`. Keep one.")
    if given is not None:
        columns = bins or first_transition(given, (len(design.probes), outcomes)).shape[-1]
        check_readout_part(given, outcomes, (len(design.probes), columns))
        return given, columns
    if bins is not None:
        rank = np.linalg.matrix_rank(design.known, tol=1e-7)
        if rank < outcomes:
            warnings.warn(
                f"the runs in `known` span {rank} of the {outcomes} outcomes, so they do not determine Q, and other "
                "states will fit as well as those that a fit returns. Add known runs, or give `transition`.",
                stacklevel=4,
            )
        return FreeReadout(np.linalg.pinv(design.known)), checked_count("bins", bins, 2)
    if transition is None:
        return PerfectReadout(np.eye(outcomes)), outcomes
    columns = shaped("transition", transition, (outcomes, None), "(outcomes, bins)").shape[1]
    if is_traced(transition):
        return FixedReadout(jnp.asarray(transition, float)), columns
    matrix = np.asarray(transition, float)
    if not (matrix.min() >= 0 and np.abs(matrix.sum(1) - 1).max() <= _ROUNDING):
        raise InputError("`transition` needs rows of probabilities that sum to one. Normalise or transpose it.")
    return FixedReadout(matrix / matrix.sum(1, keepdims=True)), columns
