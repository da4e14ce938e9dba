"""Identifies the code behind a stored program or a stored block of a study."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import jax

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "cvxpy", "clarabel", "scs")


def is_foreign(structure: Any, settings: Any = ()) -> bool:
    """Whether a pytree's structure or the settings that are compiled in hold code from outside this package."""
    node = structure.node_data()
    kinds = [type(setting) for setting in jax.tree.leaves(settings)] + ([] if node is None else [node[0]])
    for kind in kinds:
        if kind.__module__.split(".")[0] not in ("builtins", "jaxtomo") or getattr(kind, "wraps_foreign_code", False):
            return True
    return any(map(is_foreign, structure.children()))


def is_ours(kernel: Callable, structure: Any, settings: Any = ()) -> bool:
    """Whether all code in a program is this package's, so that its source identifies the program."""
    return kernel.__module__.startswith("jaxtomo.") and not is_foreign(structure, settings)


@cache
def source_digest() -> str:
    """A hash of all the package's code, and of the versions of the libraries that it computes with."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + b"\0" + path.read_bytes())
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            digest.update(f"{library} {version(library)}".encode())
    return digest.hexdigest()
