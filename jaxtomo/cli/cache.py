"""Turns on JAX's persistent compilation cache. Only the command does so: the library leaves JAX's settings alone."""

import os
import warnings
from contextlib import suppress
from pathlib import Path

LARGEST_BYTES = 2**29
_ENDINGS = ("-cache", ".traced", ".tmp")  # JAX's programs, our traces, and what a killed process was writing


def configure_jax() -> None:
    """Call before JAX is imported, as XLA reads its log level then."""
    from platformdirs import user_cache_path

    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # The work is already spread over the cores, and BLAS threads that spin beside it only slow it down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import jax

    from jaxtomo.batching.cache_entries import repair_entries

    # An entry that cannot be read or written only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None:
        default = user_cache_path("jaxtomo") / "jax"
        try:
            default.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        prune(default, LARGEST_BYTES)
        folder = str(default)
    if folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        repair_entries()


def prune(folder: Path, largest: int) -> None:
    """Delete the entries that were used longest ago, until the rest take at most ``largest`` bytes."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.iterdir() if path.name.endswith(_ENDINGS)]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            total += status.st_size
            if total > largest:
                path.unlink(missing_ok=True)
