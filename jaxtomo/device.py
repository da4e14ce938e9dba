"""Every choice that depends on the device, in one object. Tests run a GPU's choices on a CPU by ``using`` them."""

import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax

from jaxtomo import policy
from jaxtomo.errors import TooLarge
from jaxtomo.memory import host_memory

# Cards whose double precision has at least half the rate of their single. On the others it has 1/32 or less.
_FAST_IN_DOUBLE = re.compile(r"\b(P100|GP100|G?V100S?|A30|A100|A800|G?H100|G?H200|H800|G?B100|G?B200|MI\d+[AX]?)\b")


_ALWAYS_ROOM = 2**27  # bytes


@dataclass(frozen=True)
class Device:
    platform: str  # JAX's name of where programs run
    # The next two change no program, so they are no part of a program's identity.
    name: str = field(compare=False, repr=False)
    memory: int = field(compare=False, repr=False)  # bytes, of one device
    group: int | None  # how many small fits run side by side. None for the whole batch
    batch_sizes: tuple[int, ...]  # those that are compiled, so that a small job is not padded far. Empty for only one
    large_batch_sizes: tuple[int, ...]  # the same for large fits
    batches_large: bool  # whether large matrices run as a batch too, or one job after another
    unrolls: bool  # whether short loops are written out, so that they become few kernels
    fuses: bool  # whether a replicate's draw, fit and bounds are one program, or programs that other work shares
    steps_in_single: bool  # whether Newton's method begins in single precision
    study_blocks: int  # how many of a study's blocks are computed together

    @classmethod
    def cpu(cls) -> "Device":
        return cls(
            platform="cpu",
            name=f"{cores()} CPU core{'s' * (cores() > 1)}",
            memory=host_memory(),
            group=policy.CPU_LANES,
            batch_sizes=(),
            large_batch_sizes=(),
            batches_large=False,
            unrolls=False,
            fuses=False,
            steps_in_single=False,
            study_blocks=1,
        )

    @classmethod
    def gpu(cls, name: str, memory: int, platform: str = "gpu") -> "Device":
        """With the platform "cpu", these choices run there."""
        return cls(
            platform=platform,
            name=name,
            memory=memory,
            group=None,
            batch_sizes=policy.DEVICE_BATCHES,
            large_batch_sizes=(policy.DEVICE_LARGE_BATCH,),
            batches_large=True,
            unrolls=True,
            fuses=True,
            steps_in_single=not _FAST_IN_DOUBLE.search(name),
            study_blocks=policy.DEVICE_STUDY_BLOCKS,
        )

    @property
    def is_cpu(self) -> bool:
        """Whether programs really run on a CPU, whatever the choices are."""
        return self.platform == "cpu"

    @property
    def local(self) -> list[Any]:
        """JAX's devices that share the work."""
        return jax.local_devices(backend=self.platform)

    @property
    def workers(self) -> int:
        """Threads that hand out batches. A GPU has two, so that one prepares a batch while the other's runs."""
        return max(len(self.local), cores()) if self.is_cpu else 2 * len(self.local)

    def batch(self, cost: float, size: float) -> int:
        """The most jobs in a batch, as a power of two. Each takes ``cost`` multiplications and ``size`` bytes."""
        work, most = policy.DEVICE_CHUNK if self.batches_large else policy.CPU_CHUNK
        count = min(work / max(cost, 1), policy.BATCH_MEMORY_SHARE * self.memory / max(size, 1), most)
        return 2 ** (max(int(count), 1).bit_length() - 1)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def processor_features() -> str:
    """The instructions that the CPU has, where the system lists them, and otherwise its name."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.node()} {platform.processor()}"


# It belongs to a thread, and JAX traces a jitted function again where it differs.
_chosen = jax.make_user_context(default_value=None)


def chosen() -> Device | None:
    """That of ``using``."""
    return _chosen.value


def current() -> Device:
    """That of ``using``, or else the one on which JAX computes by default."""
    if _chosen.value is not None:
        return _chosen.value
    default = jax.config.values["jax_default_device"] or jax.default_backend()
    return _detected(getattr(default, "platform", default))


@cache
def _detected(platform: str) -> Device:
    if platform == "cpu":
        return Device.cpu()
    first = jax.local_devices(backend=platform)[0]
    memory = (first.memory_stats() or {}).get("bytes_limit", policy.ASSUMED_DEVICE_BYTES)
    return Device.gpu(first.device_kind, memory, platform)


@contextmanager
def using(device: Device) -> Iterator[None]:
    with _chosen(device), jax.default_device(device.local[0]):
        yield


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work whose arrays cannot be held. ``what`` is the plural subject of the message."""
    if needed < _ALWAYS_ROOM:  # Finding the device starts JAX.
        return
    device = current()
    rooms = [(host_memory(), "this process may use", "")]
    if not device.is_cpu:
        rooms.append(
            (device.memory, f"the {device.name} offers", " JAX_PLATFORMS=cpu takes the host's memory instead.")
        )
    for room, owner, otherwise in rooms:
        if needed > room:
            raise TooLarge(
                f"{what} need about {needed / 1e9:.3g} GB, and {owner} {room / 1e9:.3g} GB. {remedy}{otherwise}"
            )
