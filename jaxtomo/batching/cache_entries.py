"""Makes the entries of the compilation cache safe against damage.

JAX writes an entry in place and never overwrites one. So an entry that was cut short by a full disk or a killed
process would cost a compilation in every later run. JAX has no public hook for this, so four of its private
functions are wrapped. A JAX that lacks them keeps its own behaviour, and ``tests/test_cache.py`` fails.
"""

import hashlib
import os
import struct
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

# JAX compresses with zstd where it can, with no checksum. Ours follows the entry as a "skippable frame" of zstd,
# which zlib ignores too, so that plain JAX can share the folder.
_DIGEST_BYTES = 32
_FRAME_HEADER = struct.pack("<II", 0x184D2A50, _DIGEST_BYTES)
_FRAME_BYTES = len(_FRAME_HEADER) + _DIGEST_BYTES
STORED_APART = "jaxtomo_stored_"  # begins the names of programs that ``stored_programs.py`` keeps, so JAX need not


def cache_folder() -> Path | None:
    """The folder of JAX's compilation cache, if it has one on a file system."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    return Path(folder) if folder and "://" not in str(folder) else None


def write_entry(path: Path, content: bytes) -> None:
    """Replace the file, so that other processes see all of it or none. After a power cut, its checksum tells."""
    temporary = path.with_name(f".jaxtomo-{os.urandom(8).hex()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(content)
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@cache
def repair_entries() -> None:
    """From now on JAX writes its entries atomically, and deletes one that it cannot load before it compiles again."""
    try:
        from jax._src import compilation_cache
        from jax._src.lru_cache import _CACHE_SUFFIX, LRUCache

        load = compilation_cache.get_executable_and_time
        save = compilation_cache.put_executable_and_time
        get = LRUCache.get
        put = LRUCache.put
    except (ImportError, AttributeError):
        return

    def load_or_delete(key: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return load(key, *arguments, **keywords)
        except Exception:
            if folder := cache_folder():
                with suppress(OSError):
                    (folder / f"{key}{_CACHE_SUFFIX}").unlink()
            raise  # JAX warns, and compiles.

    def save_unless_apart(key: str, *arguments: Any, **keywords: Any) -> None:
        if STORED_APART not in key:
            save(key, *arguments, **keywords)

    def get_checked(store: LRUCache, key: str) -> bytes | None:
        stored = get(store, key)
        if stored is None or stored[-_FRAME_BYTES:-_DIGEST_BYTES] != _FRAME_HEADER:
            return stored
        content = stored[:-_FRAME_BYTES]
        if hashlib.sha256(content).digest() != stored[-_DIGEST_BYTES:]:
            raise ValueError("the entry is damaged, and will be replaced")
        return content

    def put_atomically(store: LRUCache, key: str, content: bytes) -> None:
        content += _FRAME_HEADER + hashlib.sha256(content).digest()
        if store.eviction_enabled or cache_folder() is None:  # With a size limit, JAX writes under a lock.
            put(store, key, content)
        else:
            write_entry(Path(store.path, f"{key}{_CACHE_SUFFIX}"), content)

    compilation_cache.get_executable_and_time = load_or_delete  # type: ignore[assignment]
    compilation_cache.put_executable_and_time = save_unless_apart  # type: ignore[assignment]
    LRUCache.get = get_checked  # type: ignore[assignment,method-assign]
    LRUCache.put = put_atomically  # type: ignore[assignment,method-assign]
