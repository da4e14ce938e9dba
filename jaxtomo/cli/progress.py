"""A progress bar on standard error, shown only on a terminal and only once the work has proved long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxtomo.report.text import printable

Progress = Callable[[str, int, int], None]
_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(first_task: str) -> Iterator[Progress]:
    """Yields ``progress(task, done, total)``."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress as bars
    from rich.console import Console

    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    row = bar.add_task(first_task, total=None)

    def advance(task: str, done: int, total: int) -> None:
        # Rich stops the clock of a finished row, but here the next task follows.
        bar.update(row, description=printable(task), completed=min(done, 0.999 * total), total=max(total, 1))

    timer = threading.Timer(_DELAY_SECONDS, bar.start)
    timer.start()
    try:
        yield advance
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
