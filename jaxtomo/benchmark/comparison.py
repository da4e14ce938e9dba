"""Runs the jobs on the default device and on the CPU, within a time limit, and compares them."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxtomo.benchmark.catalogue import JOBS
from jaxtomo.report.text import columns, counted
from jaxtomo.schedule import Progress

# How a side starts. It runs apart so that it can be stopped in time, and so that the CPU's side sees no other device.
WORKER = (
    "from jaxtomo.cli import prepare_process; prepare_process(); "
    "from jaxtomo.cli.cache import configure_jax; configure_jax(); "
    "from jaxtomo.benchmark.worker import main; main()"
)
_SHARE_OF_THE_DEVICE = 0.6  # of the time, where the CPU's side is still to come
_OUT_OF_TIME = "out of time"


@dataclass(frozen=True)
class Side:
    name: str
    platform: str
    jobs: dict[str, dict[str, Any]]  # the fields of ``jobs.Measured``, or a "problem"


def _side(jobs: Sequence[str], qubits: int, seconds: float, on_cpu: bool, progress: Progress) -> Side:
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {})
    command = [sys.executable, "-P", "-c", WORKER, str(qubits), *jobs]
    start = time.monotonic()
    side = Side("the default device", "unknown", {})
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, env=environment, text=True) as worker,
    ):
        timers = [threading.Timer(seconds, worker.kill)]
        timers[0].start()
        try:
            for line in worker.stdout or ():
                if not (line.startswith("{") and line.endswith("}\n")):
                    continue
                if side.platform == "unknown":
                    side = Side(**json.loads(line), jobs={})
                    if side.platform != "cpu":
                        seconds *= _SHARE_OF_THE_DEVICE
                        timers.append(threading.Timer(seconds - (time.monotonic() - start), worker.kill))
                        timers[-1].start()
                else:
                    side.jobs[jobs[len(side.jobs)]] = json.loads(line)
                progress(f"timing on {side.name}", len(side.jobs), len(jobs))
        finally:
            for timer in timers:
                timer.cancel()
            worker.kill()
        errors.seek(0)
        last_words = errors.read().strip().rpartition("\n")[2] or "its process was killed"
    problem = _OUT_OF_TIME if time.monotonic() - start >= seconds else last_words
    return Side(side.name, side.platform, {job: side.jobs.get(job, {"problem": problem}) for job in jobs})


def _agree(first: dict[str, Any], second: dict[str, Any]) -> bool | None:
    """None unless both sides have answers. One side may have drawn more replicates than the other."""
    if "problem" in first or "problem" in second:
        return None
    return all(
        abs(one - other) <= max(first["allowed"][name], second["allowed"][name])
        for name, answers in first["answers"].items()
        for one, other in zip(answers, second["answers"][name], strict=False)
    )


def _duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 0.9995 else ("ms", 1e-3) if seconds >= 0.9995e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


@dataclass(frozen=True)
class Comparison:
    sides: list[Side]  # the default device, and then the CPU if that is another
    qubits: int

    @classmethod
    def measured(cls, jobs: Sequence[str], qubits: int, seconds: float, progress: Progress) -> "Comparison":
        start = time.monotonic()
        sides = [_side(jobs, qubits, seconds, False, progress)]
        if sides[0].platform != "cpu":
            sides.append(_side(jobs, qubits, seconds - (time.monotonic() - start), True, progress))
        return cls(sides, qubits)

    @property
    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for job in self.sides[0].jobs:
            unit, title = JOBS[job]
            found = [side.jobs[job] for side in self.sides]
            times: list[Any] = [None if "problem" in each else each["seconds"] / each["count"] for each in found]
            rows.append(
                {
                    "job": job,
                    "title": title.format(qubits=self.qubits),
                    "unit": unit,
                    "seconds": times,
                    "first_seconds": [each.get("first_seconds") for each in found],
                    "failed": [each.get("failed") for each in found],
                    "problems": [each.get("problem") for each in found],
                    "ratio": times[1] / times[0] if len(times) == 2 and None not in times else None,
                    "agree": _agree(*found) if len(found) == 2 else None,
                }
            )
        return rows

    @property
    def converged(self) -> bool:
        """Whether all that had the time to run is certified, and agrees."""
        return all(
            row["agree"] is not False and not any(row["failed"]) and set(row["problems"]) <= {None, _OUT_OF_TIME}
            for row in self.rows
        )

    @property
    def warnings(self) -> list[str]:
        found = []
        for row in self.rows:
            if row["agree"] is False:
                found.append(f"The answers for {row['title']} differ. Until that is explained, set JAX_PLATFORMS=cpu.")
            for side, failed, problem in zip(self.sides, row["failed"], row["problems"], strict=True):
                if failed:
                    found.append(f"For {row['title']} on {side.name}, {counted(failed, row['unit'])} did not converge.")
                if problem not in (None, _OUT_OF_TIME):
                    found.append(f"The job {row['job']} failed on {side.name}: {problem}")
        if late := [f"--job {row['job']}" for row in self.rows if _OUT_OF_TIME in row["problems"]]:
            found.append(f"The time ran out. For the rest, give {' '.join(late)}, or more --seconds.")
        return found

    def to_json(self) -> str:
        devices = [{"name": side.name, "platform": side.platform} for side in self.sides]
        document = {"format": 1, "devices": devices, "jobs": self.rows, "converged": self.converged}
        return json.dumps(document | {"warnings": self.warnings}, indent=1)

    def __str__(self) -> str:
        is_pair = len(self.sides) == 2
        table = [["job", "time of one", *(side.name for side in self.sides), *["ratio", "answers"] * is_pair]]
        for row in self.rows:
            times = ["–" if each is None else _duration(each) for each in row["seconds"]]
            ratio = "–" if row["ratio"] is None else f"{row['ratio']:.3g}"
            answers = {True: "agree", False: "DIFFER", None: "–"}[row["agree"]]
            table.append([row["title"], row["unit"], *times, *[ratio, answers] * is_pair])
        notes = ["The times leave out compilation."]
        if not is_pair:
            notes.append("JAX finds no GPU here, so there is nothing to compare with.")
        return "\n".join([*columns(table), "", *notes])
