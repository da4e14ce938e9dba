"""Turns on the disk cache of compiled programs, and bounds its size."""

import os
import re
from contextlib import suppress
from pathlib import Path

from jaxtomo.errors import InputError

LARGEST_BYTES = 2**29
# The names of our programs, of those of earlier versions, and of what a killed process was writing.
OURS = r"[0-9a-f]{64}\.(program|traced)|\.jaxtomo-[0-9a-f]+\.tmp"
_ALL = r".*(-cache|\.program|\.traced|\.tmp)"  # with JAX's own


def use_cache(folder: str | os.PathLike[str] | None = None, *, largest: int = LARGEST_BYTES) -> Path:
    """Keep compiled programs on disk, as the command does, so that a later process need not compile them again.

    It turns on JAX's own cache for the whole process. It returns the folder.

    Args:
        folder: by default the one that the command uses.
        largest: in bytes. This call deletes the programs that were used longest ago, until the rest are within it.
            In a folder of your own, only jaxtomo's count and are deleted.
    """
    import tempfile

    from platformdirs import user_cache_path

    if not isinstance(largest, int) or largest < 0:
        raise InputError(f"`largest` is {largest!r}. Give a whole number of bytes.")
    default = user_cache_path("jaxtomo") / "jax"
    path = Path(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or default)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"{path}: cannot keep programs there ({error.strerror}). Name a writable folder.") from None
    prune(path, largest, _ALL if path == default else OURS)
    turn_on(str(path))
    return path


def turn_on(folder: str) -> None:
    import warnings

    import jax
    from jax.experimental.compilation_cache import compilation_cache

    from jaxtomo.batching.cache_entries import repair_entries

    # An entry that cannot be read or written only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # On a GPU, XLA would keep files of its own in a folder there, with no bound on its size and no checksums.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    compilation_cache.reset_cache()
    repair_entries()


def prune(folder: Path, largest: int, names: str = _ALL) -> None:
    """Delete the entries that were used longest ago, until the rest take at most ``largest`` bytes."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.iterdir() if re.fullmatch(names, path.name)]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            total += status.st_size
            if total > largest:
                path.unlink(missing_ok=True)
