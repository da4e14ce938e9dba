"""Checks that an object has what its protocol asks for."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax

from jaxtomo.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])


def required(method: F) -> F:
    """Marks a method of a protocol that has no default."""
    method.is_required = True  # type: ignore[attr-defined]
    return method


@cache
def _asked_of(protocol: type) -> tuple[list[str], list[str]]:
    """The names that a follower must define, and those that have a default."""
    public = [name for name in dir(protocol) if not name.startswith("_")]
    needed = [name for name in public if hasattr(getattr(protocol, name), "is_required")]
    needed += [name for name in inspect.get_annotations(protocol) if name not in public]
    return needed, [name for name in public if name not in needed]


def check_protocol(argument: str, given: Any, protocol: type) -> None:
    """Refuse an object that lacks a method or an attribute of the protocol, and name what it lacks."""
    title = f"jaxtomo.core.{protocol.__name__}"
    if isinstance(given, type):
        raise InputError(f"`{argument}` is the class {given.__name__}. Give an instance, as in {given.__name__}(...).")
    needed, optional = _asked_of(protocol)
    kind = type(given).__name__
    missing = [name for name in needed if not hasattr(given, name) or hasattr(getattr(given, name), "is_required")]
    if missing:
        listed = ", ".join(f"`{name}`" for name in missing)
        raise InputError(f"`{argument}` is a {kind}, which lacks {listed}. Subclass {title}, and define what it lacks.")
    for name in optional:
        if not hasattr(type(given), name) and not hasattr(given, name):
            raise InputError(f"`{argument}` is a {kind}, which lacks `{name}`. Subclass {title}, which has a default.")


def check_part(argument: str, given: Any, protocol: type) -> None:
    """The same for a part of a model, which must also pass through ``jit``."""
    check_protocol(argument, given, protocol)
    if jax.tree_util.all_leaves([given]):
        raise InputError(
            f"`{argument}` is a {type(given).__name__}, which JAX cannot trace. "
            "Decorate its class with @jaxtomo.core.pytree."
        )
