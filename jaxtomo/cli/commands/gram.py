"""``jaxtomo gram``."""

from pathlib import Path
from typing import Annotated

import typer

import jaxtomo
from jaxtomo.cli import flags
from jaxtomo.cli.flags import option
from jaxtomo.cli.running import keywords, run

_FILE = "Rows of state,measurement,outcome,count; or a bare matrix, with a row for each state."


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help=_FILE)],
    json: flags.Json = False,
    out: flags.Out = None,
    dimension: Annotated[int | None, option("D", "The dimension. Usually found from the table's rank.")] = None,
    shots: Annotated[int | None, option("N", "Shots behind each frequency. Without it they count as exact.")] = None,
    outcomes: Annotated[int | None, option("K", "Columns of a bare matrix that make one measurement.")] = None,
    before: Annotated[list[str] | None, option("GATES", "A sequence that prepares a state. Repeatable.")] = None,
    after: Annotated[list[str] | None, option("GATES", "A sequence that precedes the readout. Repeatable.")] = None,
    ranks: Annotated[
        list[str] | None,
        option("[NAME=]R,R", "Ranks of a measurement's projectors, or `free`. With no name, of all. Repeatable."),
    ] = None,
    known: Annotated[Path | None, option("FILE", "Known entries, as rows of row,column,value.")] = None,
    threshold: Annotated[float | None, option("S", "Singular values up to this are noise. Usually shot noise.")] = None,
    method: Annotated[str, option("NAME", "linear, or sdp for the paper's trace minimisation.")] = "linear",
    slack: Annotated[float | None, option("EPS", "How far sdp may move a frequency. Usually shot noise.")] = None,
    bounds: Annotated[int | None, option("N", "Open entries to bound by SDP. Usually chosen by size.")] = None,
    explicit: Annotated[bool, typer.Option(help="Also fit density matrices and effects.")] = True,
    replicates: flags.Replicates = 500,
    confidence: flags.Confidence = 0.95,
    seed: flags.Seed = 0,
) -> None:
    """Estimate states and measurements together, trusting neither.

    Completes their Gram matrix from a table of outcomes, assuming only that the measurements are projective.
    """
    given = keywords(locals())
    run(lambda progress: jaxtomo.gram(file, progress=progress, **given), json, out)
