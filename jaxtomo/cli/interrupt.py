"""Ctrl-C ends a command at once, with no traceback and no half-written file, also inside native code.

Python runs no handler during a long native call, and SCS takes the signal for itself and then carries on. So a thread
of its own waits for the signal, and ends the process.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

INTERRUPTED = 130
_leaving = threading.Lock()


def _leave_after(wait: Callable[[], object]) -> NoReturn:
    wait()
    _leaving.acquire()  # Only the first thread to come here speaks.
    # It is slow to import, and until it is imported nothing has been written.
    if abandon := getattr(sys.modules.get("jaxtomo.io.atomic"), "abandon", None):
        abandon()
    with suppress(OSError):
        os.write(2, (b"\r\x1b[2K\x1b[?25h" if os.isatty(2) else b"") + b"interrupted\n")
    os._exit(INTERRUPTED)


def exit_on_interrupt() -> None:
    """For the rest of the process. Call it before other threads start, as they inherit the blocked signal."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.set_wakeup_fd(writer.detach())

    def woken() -> None:
        """Where signals cannot be blocked, or an earlier thread takes this one."""
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass

    waits: list[Callable[[], object]] = [woken]
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        waits.append(lambda: signal.sigwait({signal.SIGINT}))
    for wait in waits:
        threading.Thread(target=_leave_after, args=(wait,), daemon=True).start()
