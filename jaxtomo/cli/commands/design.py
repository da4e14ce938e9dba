"""``jaxtomo design``."""

from pathlib import Path
from typing import Annotated

import jaxtomo
from jaxtomo.cli import flags
from jaxtomo.cli.flags import option
from jaxtomo.cli.running import keywords, run
from jaxtomo.schedule import Progress

_WRITTEN = "scenario.toml"


def command(
    scenario: flags.Scenario,
    out: Annotated[Path | None, option("DIR", "Write scenario.toml, result.json and report.html here.")] = None,
    observable: Annotated[
        str | None, option("NAME[=TEXT]", "The observable to design for. Usually the scenario's first.")
    ] = None,
    shots: Annotated[int | None, option("N", "The budget, references included. Usually the scenario's total.")] = None,
    error: Annotated[float | None, option("SD", "Say how many shots this error bar needs.")] = None,
    experiments: Annotated[int, option("N", "Simulated experiments for each candidate.")] = 1000,
    seed: flags.Seed = 0,
    json: flags.Json = False,
) -> None:
    """Choose better pulses and shot counts.

    They make one observable's error least, for the same number of shots.
    """
    given = keywords(locals(), "scenario")

    def work(progress: Progress) -> "jaxtomo.Result":
        from jaxtomo.io.protection import check_replaceable

        loaded = jaxtomo.load(scenario)
        if out is not None:
            check_replaceable(out / _WRITTEN, {_WRITTEN: None})
        return jaxtomo.design(loaded, progress=progress, **given)

    run(work, json, out, scenario=_WRITTEN)
