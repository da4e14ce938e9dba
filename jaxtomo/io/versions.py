"""Every file that jaxtomo defines has a ``format``, so that an older jaxtomo can say why it cannot read it."""

from collections.abc import Mapping
from typing import Any

from jaxtomo.errors import InputError


def check_format(keys: Mapping[str, Any], source: object, newest: int) -> None:
    """Call it first: a newer file may have any keys."""
    if isinstance(version := keys.get("format"), int) and version > newest:
        raise InputError(f"{source} has format {version}, and this jaxtomo reads format {newest}. Upgrade jaxtomo.")
