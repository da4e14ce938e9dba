"""``jaxtomo gram``."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxtomo
from jaxtomo.cli import flags
from jaxtomo.cli.flags import option
from jaxtomo.cli.running import keywords, run

_FILE = "Rows of state,measurement,outcome,count; or a bare matrix, with a row for each state."


@flags.including(flags.gram_table)
def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help=_FILE)],
    json: flags.Json = False,
    out: flags.Out = None,
    method: Annotated[str, option("NAME", "linear, or sdp for the paper's trace minimisation.")] = "linear",
    slack: Annotated[float | None, option("EPS", "How far sdp may move a frequency. Usually shot noise.")] = None,
    bounds: Annotated[int | None, option("N", "Open entries to bound by SDP. Usually chosen by size.")] = None,
    explicit: Annotated[bool, typer.Option(help="Also fit density matrices and effects.")] = True,
    replicates: flags.Replicates = 500,
    confidence: flags.Confidence = 0.95,
    seed: flags.Seed = 0,
    **shared: Any,
) -> None:
    """Estimate states and measurements together, trusting neither.

    Completes their Gram matrix from a table of outcomes, assuming only that the measurements are projective.
    """
    given = keywords(locals())
    run(lambda progress: jaxtomo.gram(file, progress=progress, **given), json, out)
