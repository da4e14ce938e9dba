"""Ctrl-C ends a command at once and without a traceback, also while XLA compiles or computes."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

INTERRUPTED = 130
_GRACE_SECONDS = 0.5
_leaving = threading.Lock()


def _leave() -> NoReturn:
    _leaving.acquire()  # Only the first thread to come here speaks.
    with suppress(OSError):
        os.write(2, (b"\r\x1b[2K\x1b[?25h" if os.isatty(2) else b"") + b"interrupted\n")
    os._exit(INTERRUPTED)


@contextmanager
def prompt_interrupt() -> Iterator[None]:
    """Python runs no handler during a long native call, so a thread ends the process if unwinding is slow."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        yield
        return
    interrupted = threading.Event()
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def handle(number: int, frame: FrameType | None) -> None:
        interrupted.set()
        sys.unraisablehook = lambda _: None  # The exception may land in a garbage collector's callback.
        raise KeyboardInterrupt

    def watch() -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] == signal.SIGINT:
                    time.sleep(_GRACE_SECONDS)
                    _leave()

    threading.Thread(target=watch, daemon=True).start()
    handler, descriptor = signal.signal(signal.SIGINT, handle), signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        if interrupted.is_set():
            _leave()
        signal.set_wakeup_fd(descriptor)
        signal.signal(signal.SIGINT, handler)
        writer.close()
