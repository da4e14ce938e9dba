"""``jaxtomo simulate``."""

from json import dumps
from pathlib import Path
from typing import Annotated

from jaxtomo.cli import flags
from jaxtomo.cli.running import tell, working
from jaxtomo.report.text import REPRESENTATIONS, printable


def command(
    scenario: flags.Scenario,
    out: Annotated[Path, flags.option("DIR", "Write experiment.toml and its data into this folder.")],
    seed: flags.Seed = 0,
    json: flags.Json = False,
) -> None:
    """Draw one experiment from a scenario, as a lab would record it."""
    with working(out):
        from jaxtomo import io
        from jaxtomo.analysis.subjects.subject import drawn_from
        from jaxtomo.models.simulation.scenario import simulated_as
        from jaxtomo.notation.numbers import whole_number

        loaded = io.load(scenario)
        experiment = drawn_from(loaded, whole_number("seed", seed, 0, 2**63 - 1))
        representation = simulated_as(loaded)
        path = io.write_experiment(experiment, out)
    for warning in loaded.warnings:
        tell(f"warning: {warning}")
    runs = len(experiment.runs)
    shots = sum(run.shots for run in experiment.runs)
    if json:
        written = {"format": 1, "experiment": str(path), "runs": runs, "shots": int(shots), "seed": seed}
        print(dumps(written | {"representation": representation}))
    else:
        held = REPRESENTATIONS[representation]
        print(printable(f"Wrote {path}: {runs} runs, {shots:,} shots, drawn from {held}."))
