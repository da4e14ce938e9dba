"""Keeps traced programs beside JAX's compilation cache, which alone still traces on every start, for seconds."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import jax

from jaxtomo.batching.cache_entries import write_entry
from jaxtomo.device import current

_DIGEST_BYTES = 32
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "cvxpy", "clarabel", "scs")


def traced_once(function: Callable, shapes: tuple, identity: Any, folder: Path) -> Callable:
    """``function`` for arguments of these shapes. With the package's source, ``repr(identity)`` must determine it.

    A stored trace that is damaged is replaced.
    """
    name = hashlib.sha256(repr((identity, source_digest())).encode()).hexdigest()
    path = folder / f"{name}.traced"
    with suppress(Exception):  # Whatever is wrong with the file, tracing again mends it.
        stored = path.read_bytes()
        content = stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == stored[:_DIGEST_BYTES]:
            return jax.export.deserialize(bytearray(content)).call
    exported = jax.export.export(jax.jit(function), platforms=["cpu"] if current().is_cpu else None)(*shapes)
    try:
        serialized = exported.serialize()
    except ImportError:  # Without flatbuffers the trace cannot be kept, which costs only time.
        return exported.call
    with suppress(OSError):
        write_entry(path, hashlib.sha256(serialized).digest() + serialized)
    # The program that is read back has the same key in JAX's cache as it will have in later runs.
    return jax.export.deserialize(serialized).call


def is_foreign(structure: Any, settings: Any = ()) -> bool:
    """Whether a pytree's structure or the settings that are compiled in hold code from outside this package."""
    node = structure.node_data()
    kinds = [type(setting) for setting in jax.tree.leaves(settings)] + ([] if node is None else [node[0]])
    for kind in kinds:
        if kind.__module__.split(".")[0] not in ("builtins", "jaxtomo") or getattr(kind, "wraps_foreign_code", False):
            return True
    return any(map(is_foreign, structure.children()))


def is_ours(kernel: Callable, structure: Any, settings: Any = ()) -> bool:
    """Whether all code in the trace is this package's, so that its source identifies the trace."""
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
