"""``vmap``: the tuned batching, for a function of the user's."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxtomo.batching.tuned import mapped
from jaxtomo.errors import InputError


def vmap(function: Callable[..., Any], in_axes: int | Sequence[int | None] = 0) -> Callable[..., Any]:
    """As ``jax.vmap``, in the layout that ``analyze`` and ``study`` use.

        vmap(f)(batch)[i] = f(batch[i])

    Small problems run in groups with the batch as the fastest axis, so that arithmetic on small matrices vectorises.
    Large ones run one after another on a CPU. Memory stays that of one group. It nests, and it has the function's
    derivatives. Put it under ``jax.jit``, or each call compiles again.

    Args:
        function: JAX code, of pytrees of arrays.
        in_axes: 0 to map over the first axis of every argument, or for each argument 0 or None.

    >>> import jax, jaxtomo as jt, numpy as np
    >>> model = jt.model([[np.diag([1, 0]), np.diag([0, 1])]])
    >>> batch = np.array([[[70, 30]], [[20, 80]]])
    >>> first = jax.jit(jt.vmap(lambda counts: jt.fit(model, counts).states[0, 0, 0].real))(batch)
    >>> [round(value, 3) for value in first.tolist()]
    [0.7, 0.2]
    """
    if not callable(function):
        raise InputError(f"`function` is a {type(function).__name__}. Write vmap(function)(batch).")

    def batched(*arguments: Any) -> Any:
        axes = list(in_axes) if isinstance(in_axes, Sequence) else [in_axes] * len(arguments)
        if len(axes) != len(arguments) or 0 not in axes or any(axis not in (0, None) for axis in axes):
            raise InputError(f"`in_axes` is {in_axes!r}. Give 0 or None for each of the {len(arguments)} argument(s).")
        batches = jax.tree.map(jnp.asarray, [part for part, axis in zip(arguments, axes, strict=True) if axis == 0])
        lengths = sorted({leaf.shape[:1] for leaf in jax.tree.leaves(batches)})
        if len(lengths) != 1 or not lengths[0]:
            raise InputError(
                f"the arrays in `batch` have the first axes {lengths}. Give them all one of the same length."
            )

        def of_one(*items: Any) -> Any:
            remaining = iter(items)
            return function(
                *(next(remaining) if axis == 0 else part for part, axis in zip(arguments, axes, strict=True))
            )

        return mapped(of_one, *batches)

    return batched
