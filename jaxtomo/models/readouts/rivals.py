"""How well the reference runs determine a transition matrix Q, and other starting points for its fit.

Runs on unknown states fit as well when the populations are mixed by a matrix A and Q by its inverse. Only the
references tell A from the identity. To reach a Q with its outcomes in another order, a fit must pass through one
that is singular, so where the references barely exclude a singular Q, the likelihood can have several maxima.
"""

from itertools import permutations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_PERMUTED = 4  # Up to this many outcomes, every permutation of the rows is tried.
_SWAPS = 8  # With more outcomes, this many pairs of rows are swapped.
_BLURS = 3  # the number of matrices that ``blurred`` returns


def table_separation(unmixing: Array, counts: Array, rank: int) -> Array:
    """By how many standard deviations the references' counts exclude a Q of less than this rank.

    That is a singular value of their table of standardised counts, less what noise alone would give.

    Args:
        unmixing: the pseudo-inverse of the populations (runs, outcomes), which are zero for runs on unknown states.
        counts: (runs, bins).
    """
    xp: Any = (
        np if isinstance(unmixing, np.ndarray) and isinstance(counts, np.ndarray) else jnp
    )  # NumPy compiles nothing.
    populations = xp.linalg.pinv(unmixing, rtol=1e-12 if unmixing.dtype == np.float64 else None)
    counts = counts * (populations.sum(-1, keepdims=True) > 0.5)
    shots = counts.sum(-1, keepdims=True)
    pooled = counts.sum(0) / xp.maximum(shots.sum(), 1e-30)
    directions, singular_values, _ = xp.linalg.svd(xp.sqrt(shots) * populations, full_matrices=False)
    directions = directions * (singular_values > 1e-6 * singular_values[0])
    standardised = counts / xp.sqrt(xp.maximum(shots * pooled, 1e-30))
    weakest = xp.linalg.svd(directions.T @ standardised, compute_uv=False)[rank - 1]
    # Under shot noise alone, weakest² would be about this number of degrees of freedom.
    noise = xp.maximum((pooled > 0).sum() - rank + 1, 0)
    return xp.sqrt(xp.maximum(weakest**2 - noise, 0))


def relabelled(transition: Array) -> Array:
    """Q with its rows in other orders, (n, outcomes, bins).

    For a few outcomes these are all permutations. For more, they are the reversal and swaps of the most similar rows.
    """
    outcomes = len(transition)
    if outcomes <= _MOST_PERMUTED:
        orders = list(permutations(range(outcomes)))[1:]
        row_indices = np.array(orders, int).reshape(-1, outcomes)
        permutation_matrices = np.eye(outcomes, dtype=transition.dtype)[row_indices]
        return permutation_matrices @ transition
    pairs = np.triu_indices(outcomes, 1)
    roots = jnp.sqrt(transition)
    overlaps = (roots @ roots.T)[pairs]  # Bhattacharyya coefficients
    closest = jnp.argsort(-overlaps)[:_SWAPS]
    first, second = jnp.array(pairs)[:, closest, None]
    rows = jnp.arange(outcomes)
    swapped = jnp.where(rows == first, second, jnp.where(rows == second, first, rows))
    return jnp.concatenate([transition[None, ::-1], transition[swapped]])


def blurred(transition: Array) -> Array:
    """The average of Q with each of a few random stochastic matrices. Their seed is fixed."""
    arbitrary = np.random.default_rng(0).dirichlet(np.ones(transition.shape[-1]), (_BLURS, *transition.shape[:-1]))
    return 0.5 * (transition + arbitrary.astype(transition.dtype))
