"""What a result records of its input, its options and the software that made it."""

import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from jaxtomo import __version__
from jaxtomo.device import current

_LIBRARIES = ("jax", "jaxlib", "numpy", "cvxpy")


def versions_of(*packages: str) -> dict[str, str]:
    """Those that are installed."""
    versions = {}
    for name in packages:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions


def software_versions(*more: str) -> dict[str, str]:
    return {"jaxtomo": __version__, "python": platform.python_version()} | versions_of(*_LIBRARIES, *more)


def provenance(source: str, **details: Any) -> dict[str, Any]:
    """The record of any job. ``details`` are such as the input's hash, the seed and the options."""
    return {"source": source, "versions": software_versions(), "device": current().platform} | details
