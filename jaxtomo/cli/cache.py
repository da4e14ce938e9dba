"""Sets the process up for a command. Only the command does so: the library leaves JAX's settings alone."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

from jaxtomo.batching.cache_folder import LARGEST_BYTES, OURS, prune, turn_on, use_cache
from jaxtomo.errors import InputError

# For glibc's mallopt: M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes.
_MALLOC = {-1: 2**28, -2: 2**24, -3: 2**25}


def _keep_freed_memory() -> None:
    """Each batch frees megabytes that the next one needs. Given back to the system, they would return page by page."""
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries lack it.
        for setting in _MALLOC.items():
            ctypes.CDLL(None).mallopt(*setting)


def configure_jax() -> None:
    """Call before JAX is imported, as XLA reads its log level then."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # The work is already spread over the cores, and BLAS threads that spin beside it only slow it down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _keep_freed_memory()
    import jax

    # Nobody reads which line of Python made which operation, and noting it slows tracing and loading.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None:
        with suppress(InputError):
            use_cache()
    elif folder:  # The user's own folder may serve other programs too, or be a URL.
        prune(Path(folder), LARGEST_BYTES, OURS)
        turn_on(folder)
