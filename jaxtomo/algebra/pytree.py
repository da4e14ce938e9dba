"""Frozen dataclasses that JAX can trace."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
# An array in a pytree: NumPy while a model is built, and JAX or a tracer afterwards.
Leaf = Any


def static(**options: Any) -> Any:
    """A field that is part of the compiled program and not one of its inputs."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields are pytree children, unless marked ``static()``."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: jax.Array | bool, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def in_precision(tree: T, real_type: Any) -> T:
    """The arrays of a pytree as NumPy arrays of this float type, or of its complex counterpart."""

    def convert(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        kinds = {"f": real_type, "c": np.result_type(real_type, np.complex64)}
        return leaf.astype(kinds.get(leaf.dtype.kind, leaf.dtype), copy=False)

    return jax.tree.map(convert, tree)


def with_precision(array: Any, real_type: Any) -> jax.Array:
    """A JAX array of this float type, or of its complex counterpart. It may be traced."""
    return jnp.asarray(array, jnp.result_type(real_type, jnp.complex64) if jnp.iscomplexobj(array) else real_type)


def cast(tree: T, real_type: Any) -> T:
    """As ``in_precision``, for arrays that may be traced."""
    return jax.tree.map(
        lambda leaf: with_precision(leaf, real_type) if jnp.result_type(leaf).kind in "fc" else leaf, tree
    )
