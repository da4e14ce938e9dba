"""Refuses to compute in a process that was forked after JAX had started. JAX's threads are gone there, so it hangs."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    # JAX's own test for this takes a lock, which a thread of the parent may have held at the fork.
    _forked_from_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refusing_forks(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` as a public name of the package, which raises an error where it would hang."""

    @functools.wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        if _forked_from_jax:
            raise RuntimeError(
                f"jaxtomo.{function.__name__} would hang here: this process was forked after JAX had started, and JAX "
                'does not survive a fork. Start the workers with multiprocessing.get_context("spawn") or "forkserver" '
                "(the mp_context of a ProcessPoolExecutor), and put the script's own work under "
                '`if __name__ == "__main__":`.'
            )
        return function(*arguments, **keywords)

    guarded.__module__ = "jaxtomo"  # Pickle finds a function by its module and name, as when a pool is given one.
    return guarded
