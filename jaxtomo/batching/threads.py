"""Work in other threads, under the settings of JAX that belong to this one."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import jax

from jaxtomo.device import chosen, cores, using

T = TypeVar("T")

_HEAD_START = 0.1  # seconds
_thread = threading.local()


def with_these_settings(work: Callable[..., T]) -> Callable[..., T]:
    x64 = jax.config.read("jax_enable_x64")
    device = chosen()
    default = jax.config.values["jax_default_device"]

    def elsewhere(*arguments: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(default) if device is None else using(device):
            return work(*arguments)

    return elsewhere


def give_way() -> None:
    """Before a rehearsal's first trace. The real work needs its program sooner, and Python traces one at a time."""
    if vars(_thread).pop("has_yet_to_trace", False):
        time.sleep(_HEAD_START)


def rehearse(work: Sequence[Callable[[], object]]) -> None:
    """Do ``work`` in the background, only so that its programs are ready when the real work needs them."""

    def quietly(share: Sequence[Callable[[], object]]) -> None:
        _thread.has_yet_to_trace = True
        for part in share:
            with suppress(Exception):  # The real work meets the same error, and reports it.
                part()

    threads = min(max(cores() - 1, 1), len(work))
    for first in range(threads):
        threading.Thread(target=with_these_settings(quietly), args=[work[first::threads]], name="rehearsal").start()
