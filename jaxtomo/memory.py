"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ASSUMED_BYTES = 2**34  # where the system does not tell


def host_memory(root: Path = Path("/")) -> int:
    """The machine's memory in bytes, or the limit of a container or a batch job if that is lower."""
    physical = _ASSUMED_BYTES
    with suppress(AttributeError, OSError, ValueError):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [physical]
    for path in _limit_files(root):
        with suppress(OSError, ValueError):  # A group with no limit has no file, or the word "max".
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of this process's control groups and of all above them, in both of Linux's layouts."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            yield root / "sys/fs/cgroup" / mount / folder / file
