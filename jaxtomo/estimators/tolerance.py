"""The gaps at which a fit may stop."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtomo.core.checks import is_traced
from jaxtomo.core.problem import resolution
from jaxtomo.errors import InputError

DEFAULT_TOLERANCE = 0.01
PAPER_TOLERANCE = (0.3, 0.25)
Tolerance = ArrayLike | Sequence[float] | str | None


def tolerances(tolerance: Tolerance, counts: Any) -> Any:
    """The largest gaps to accept for the states and for the readout, (2,), as the kind of array that ``counts`` is."""
    arrays = counts.__array_namespace__()
    given = arrays.maximum(DEFAULT_TOLERANCE, resolution(counts)) if tolerance is None else checked_tolerance(tolerance)
    return arrays.broadcast_to(arrays.asarray(given, counts.dtype), (2,))


def checked_tolerance(tolerance: Tolerance) -> ArrayLike:
    """A number, a pair, or text for either. A traced value passes as it is."""
    if is_traced(tolerance):
        return jnp.asarray(tolerance)
    try:
        if isinstance(tolerance, str):
            values = np.array(PAPER_TOLERANCE if tolerance == "paper" else tolerance.split(","), float)
        else:
            values = np.array(tolerance, float).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) not in (1, 2) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"the tolerance {tolerance!r} is not usable. Give a positive number such as 0.01, one for the states and "
            "one for the readout such as 0.3,0.25, or 'paper' for those two."
        )
    return values
