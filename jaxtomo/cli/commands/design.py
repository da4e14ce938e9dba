"""``jaxtomo design``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxtomo.cli import flags
from jaxtomo.cli.flags import option
from jaxtomo.cli.progress import Progress
from jaxtomo.cli.running import run, tell

if TYPE_CHECKING:
    from jaxtomo.analysis.result import Result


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
    """Choose the pulses and the split of the shots that make an observable's error least."""

    def work(progress: Progress) -> "Result":
        from jaxtomo import io
        from jaxtomo.analysis.planning.pipeline import design
        from jaxtomo.io.writing import SCENARIO, protect_inputs

        loaded = io.load(scenario)
        protect_inputs(loaded, [] if out is None else [out / SCENARIO])
        return design(
            loaded,
            observable=observable,
            shots=shots,
            error=error,
            experiments=experiments,
            seed=seed,
            progress=progress,
        )

    run(work, json, out)
    if out is not None:
        tell(f"Scenario: {out / 'scenario.toml'}")
