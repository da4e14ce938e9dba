"""One progress total for a job of several tasks, and an early word on how long it will take."""

import logging
from collections.abc import Callable, Mapping

Progress = Callable[[str, int, int], None]  # what is being done, how much is done, and of how much

TOTAL = 1000
LONG_SECONDS = 30.0

log = logging.getLogger("jaxtomo")


def duration(seconds: float) -> str:
    """Rounded as far as an estimate deserves."""
    if seconds < 55:
        return f"{max(5 * round(seconds / 5), 5)} s"
    if seconds < 90 * 60:
        return f"{max(round(seconds / 60), 1)} min"
    return f"{seconds / 3600:,.0f} h"


def announce(seconds: float) -> None:
    """Say how long a job should take, if that is long. The seconds come from its size, and not from a clock."""
    if seconds >= LONG_SECONDS:
        log.info("Expected time: roughly %s on two CPU cores.", duration(seconds))


class Schedule:
    """A ``Progress`` that takes each task's own count, and passes on the share of the whole job, out of ``TOTAL``.

    The job may be several like ``parts``, of which each is planned when it begins.
    """

    def __init__(self, progress: Progress | None, tasks: Mapping[str, float] | None = None, parts: int = 1) -> None:
        self.progress = progress or (lambda *_: None)
        self.parts = parts
        self.finished_parts = 0
        self.weights = dict(tasks or {})
        self.shares: dict[str, float] = {}

    def plan(self, seconds: Mapping[str, float]) -> None:
        """Begin a part whose tasks should take so long."""
        if self.weights:
            self.finished_parts += 1
        else:
            announce(self.parts * sum(seconds.values()))
        self.weights = dict(seconds)
        self.shares = {}
        self(next(iter(seconds)), 0, 1)

    def __call__(self, task: str, done: int, total: int) -> None:
        """A task that was not planned shows its name, and adds nothing."""
        self.shares[task] = max(self.shares.get(task, 0), min(done / max(total, 1), 1))
        finished = sum(weight * self.shares.get(name, 0) for name, weight in self.weights.items())
        share = finished / (sum(self.weights.values()) or 1)
        self.progress(task, round(TOTAL * (self.finished_parts + share) / self.parts), TOTAL)

    def finish(self) -> None:
        self.progress("done", TOTAL, TOTAL)
