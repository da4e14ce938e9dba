"""Progress on standard error: a bar on a terminal, and elsewhere a line now and then. Short work shows nothing."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from jaxtomo.report.text import printable
from jaxtomo.schedule import LONG_SECONDS, Progress, duration, log

_DELAY_SECONDS = 1.0
_LONGEST_SILENCE = 600.0


class Pace:
    """The time left at the pace so far, without the first advance and the slowest, which wait for compilation."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.last: tuple[float, int] | None = None  # A resumed study starts with work done.
        self.advances: list[tuple[float, int]] = []  # the seconds and the work of each

    def left(self, done: int, total: int) -> float | None:
        if self.last is None:
            self.last = (self.clock(), done)
        elif done > self.last[1]:
            self.advances.append((self.clock() - self.last[0], done - self.last[1]))
            self.last = (self.clock(), done)
        usual = sorted(self.advances[1:])[:-1]
        if len(usual) < 2:
            return None
        seconds, work = map(sum, zip(*usual, strict=True))
        return seconds * (total - done) / work


class Lines:
    """For a pipe or a log file. The pauses between lines double, so that a long job leaves few."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.pace = Pace(clock)
        self.pause = LONG_SECONDS
        self.due = clock() + self.pause

    def __call__(self, task: str, done: int, total: int) -> None:
        left = self.pace.left(done, total)
        if left is None or left < LONG_SECONDS or self.clock() < self.due:
            return
        print(f"{printable(task)}: {done / total:.0%} done, about {duration(left)} left", file=sys.stderr, flush=True)
        self.due = self.clock() + self.pause
        self.pause = min(2 * self.pause, _LONGEST_SILENCE)


class _ToStandardError(logging.Handler):
    """It looks the stream up for each message, because the bar puts its own in place."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def _expected_time_shown() -> Iterator[None]:
    handler = _ToStandardError()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def progress_bar(first_task: str) -> Iterator[Progress]:
    """Yields ``progress(task, done, total)``."""
    display: AbstractContextManager[Progress] = _bar(first_task) if sys.stderr.isatty() else nullcontext(Lines())
    with _expected_time_shown(), display as progress:
        yield progress


@contextmanager
def _bar(first_task: str) -> Iterator[Progress]:
    from rich import progress as bars
    from rich.console import Console

    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[left]}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    row = bar.add_task(first_task, total=None, left="")
    pace = Pace()

    def advance(task: str, done: int, total: int) -> None:
        seconds = pace.left(done, total)
        left = "" if seconds is None else f"about {duration(seconds)} left"
        # Rich stops the clock of a finished row, but the report is still to come.
        completed = min(done, 0.999 * total)
        bar.update(row, description=printable(task), completed=completed, total=max(total, 1), left=left)

    timer = threading.Timer(_DELAY_SECONDS, bar.start)
    timer.start()
    try:
        yield advance
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
