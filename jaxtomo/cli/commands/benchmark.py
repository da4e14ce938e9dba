"""``jaxtomo benchmark``."""

from typing import Annotated

import typer

from jaxtomo.benchmark.catalogue import JOBS
from jaxtomo.cli import flags
from jaxtomo.cli.flags import option
from jaxtomo.cli.progress import progress_bar
from jaxtomo.cli.running import NOT_CONVERGED, show
from jaxtomo.errors import InputError

_QUBITS = range(2, 11)
_LONGEST = 10**6  # seconds


def command(
    job: Annotated[list[str] | None, option("NAME", f"Run only this job; repeatable. {', '.join(JOBS)}.")] = None,
    qubits: Annotated[int, option("N", "The size of the large fit.")] = 8,
    seconds: Annotated[float, option("S", "Stop after so long, and show what was measured.")] = 295,
    json: flags.Json = False,
) -> None:
    """Time your GPU beside your CPU, and check that they agree.

    It simulates its own data, and ends within five minutes.
    """
    from jaxtomo.benchmark.comparison import Comparison

    for name in job or ():
        if name not in JOBS:
            raise InputError(f"--job {name}: there is no such job. Choose from {', '.join(JOBS)}.")
    if qubits not in _QUBITS:
        raise InputError(f"--qubits {qubits}: give a number from {_QUBITS[0]} to {_QUBITS[-1]}.")
    if not 0 < seconds <= _LONGEST:
        raise InputError(f"--seconds {seconds:g}: give a positive number, up to {_LONGEST:,}.")
    with progress_bar("starting") as progress:
        found = Comparison.measured(list(dict.fromkeys(job or JOBS)), qubits, seconds, progress)
    show(found, json)
    if not found.converged:
        raise typer.Exit(NOT_CONVERGED)
