"""``jaxtomo example``."""

from pathlib import Path
from typing import Annotated

import jaxtomo
from jaxtomo.cli import flags
from jaxtomo.cli.running import run, tell
from jaxtomo.schedule import Progress

SCENARIO = Path(jaxtomo.__file__).parent / "examples" / "two-ions.toml"


def command(
    out: Annotated[
        Path | None, flags.option("DIR", "Write the report here, and the files to copy in DIR/data.")
    ] = None,
    json: flags.Json = False,
) -> None:
    """Simulate a Bell state of two ions and analyse it."""

    def work(progress: Progress) -> "jaxtomo.Result":
        from jaxtomo import io
        from jaxtomo.models.simulation.scenario import draw_experiment

        experiment = draw_experiment(io.load(SCENARIO))
        if out is not None:
            experiment = io.load(_write_data(experiment, out / "data"))
        return jaxtomo.analyze(experiment, progress=progress)

    tell("Simulated data: two ions on one detector, in a Bell state whose true fidelity is 0.9925.")
    run(work, json, out)


def _write_data(experiment: "jaxtomo.Experiment", folder: Path) -> Path:
    """The files are there to be edited, so none that was is replaced."""
    from jaxtomo import io
    from jaxtomo.io.atomic import together
    from jaxtomo.io.protection import check_replaceable

    copy = folder / "scenario.toml"
    content = SCENARIO.read_bytes()
    check_replaceable(copy, {copy.name: content})
    with together():
        io.write_atomically(copy, content)
        return io.write_experiment(experiment, folder)
