"""Keeps compiled programs on disk by what they were made from.

JAX's own cache finds a program by its lowered form, so alone it still traces and lowers on every start, for seconds.
A stored program is a line of JSON, the constants that JAX passes as arguments, and XLA's executable.
Whatever is wrong with one, it is compiled again.
"""

import hashlib
import json
import os
import platform
from collections.abc import Callable
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtomo.batching.cache_entries import write_entry
from jaxtomo.batching.source import source_digest
from jaxtomo.device import processor_features

_DIGEST_BYTES = 32
# JAX's settings that change what is traced or how it is compiled.
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_threefry_partitionable",
)


def path_of(identity: Any, place: Any, folder: Path) -> Path:
    """With the package's source, ``repr(identity)`` must determine the program. It is for one of JAX's devices."""
    machine = (place.id, place.device_kind, place.client.platform_version, platform.machine(), processor_features())
    settings = [os.environ.get("XLA_FLAGS"), *map(jax.config.values.get, _SETTINGS)]
    return (
        folder / f"{hashlib.sha256(repr((identity, source_digest(), machine, settings)).encode()).hexdigest()}.program"
    )


def store(path: Path, lowered: Any, compiled: Any, place: Any) -> None:
    """The program must take a flat list of arrays, keep all of them, and return a dictionary of arrays."""
    with suppress(Exception):  # A full disk, or a JAX that cannot do this, costs only time.
        results = lowered.out_info
        names = sorted(name for name, result in results.items() if result is not None)
        if len(names) != len(jax.tree.leaves(results)):
            return
        # From version 0.12, JAX takes large constants out of a program, and passes them before its arguments.
        constants = list(getattr(compiled._params, "const_args", ()))
        executable = compiled.runtime_executable()
        if len(executable.get_parameter_layouts()) != len(constants) + len(jax.tree.leaves(lowered.args_info)):
            return
        header = {
            "constants": len(constants),
            "results": names,
            "empty": sorted(set(results) - set(names)),
            "lapack": "@lapack" in lowered.as_text(),
        }
        stream = BytesIO()
        stream.write(json.dumps(header).encode() + b"\n")
        for constant in constants:
            np.save(stream, np.asarray(constant), allow_pickle=False)
        content = stream.getvalue() + place.client.serialize_executable(executable)
        write_entry(path, hashlib.sha256(content).digest() + content)


def load(path: Path, place: Any) -> Callable[..., dict[str, Any]] | None:
    try:
        stored = path.read_bytes()
        content = stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() != stored[:_DIGEST_BYTES]:
            return None
        stream = BytesIO(content)
        header = json.loads(stream.readline())
        constants = jax.device_put([np.load(stream, allow_pickle=False) for _ in range(header["constants"])], place)
        if header["lapack"]:  # JAX finds LAPACK's routines when it first lowers one.
            jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        execute = place.client.deserialize_executable(stream.read(), [place], None).execute_sharded
    except Exception:
        return None
    with suppress(OSError):
        path.touch()  # The cache is pruned by the time of last use.

    def call(*arguments: Any) -> dict[str, Any]:
        """Those that are JAX's arrays are on the device already."""
        new = iter(jax.device_put([each for each in arguments if not isinstance(each, jax.Array)], place))
        placed = [each if isinstance(each, jax.Array) else next(new) for each in arguments]
        results = execute(constants + placed).disassemble_into_single_device_arrays()
        found = {name: shards[0] for name, shards in zip(header["results"], results, strict=True)}
        return found | dict.fromkeys(header["empty"])

    return call
