"""Compiles for a GPU that is not there, and counts the kernels that a compiled program launches."""

import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

_LAUNCHING = ("fusion", "custom-call", "copy", "sort", "triangular-solve", "cholesky", "dot", "reduce", "scatter")


class Loop(NamedTuple):
    """One whose length depends on the data."""

    launches: int  # of one turn, with its condition and with the loops of known length inside it
    carried: str  # the types of what it carries


def compiled_for(target, function, arguments):
    """``target`` is the text of a device's description, XLA's GpuTargetConfigProto. It needs JAX's CUDA plugin."""
    (device,) = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target).devices
    # On one device, as jaxtomo compiles. With a mesh of one, XLA makes a few kernels more.
    on_one = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    sharding = on_one(device)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})


def loops(text):
    """Those in the text of a compiled program."""
    bodies = {found[1]: found[2] for found in re.finditer(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text)}
    found = []

    def launches(name):
        count = 0
        for line in bodies[name].splitlines():
            parts = re.search(r" = (.*?) ([a-z-]+)\(", line)
            called = re.findall(r"(?:condition|body|to_apply|calls)=%([^\s,]+)", line)
            if parts[2] == "while":
                condition, body = map(launches, called)
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                    count += int(known[1]) * body
                else:
                    found.append(Loop(condition + body, parts[1]))
            elif parts[2] in ("call", "async-start"):
                count += sum(map(launches, called))
            else:
                count += parts[2] in _LAUNCHING
        return count

    launches(re.search(r"(?m)^ENTRY %(\S+)", text)[1])
    return found
