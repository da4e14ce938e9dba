"""``jaxtomo study``."""

from pathlib import Path
from typing import Annotated

import typer

from jaxtomo.cli import flags
from jaxtomo.cli.running import conclude, show, tell, working


def command(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (TOML): a scenario and a [sweep].")],
    out: Annotated[
        Path, flags.option("DIR", "Write results.csv, plots and a report into this folder, and resume from it.")
    ],
    scheduler: Annotated[
        str | None,
        flags.option("ADDRESS", "Work on the Dask cluster with this address or scheduler file (.json), not here."),
    ] = None,
    seed: Annotated[int | None, flags.option("N", "The seed of all random draws, in place of the file's.")] = None,
    json: flags.Json = False,
) -> None:
    """Measure bias and coverage over a sweep of simulations."""
    with working(out) as progress:
        from jaxtomo.studies import runner

        result = runner.study(study, out, scheduler=scheduler, seed=seed, progress=progress)
    show(result, json)
    if result.reused:
        tell(f"Reused {result.reused} of {result.reused + result.computed} pieces of work.")
    conclude(result, out, results="results.csv")
