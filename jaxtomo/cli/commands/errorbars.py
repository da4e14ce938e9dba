"""``jaxtomo errorbars``."""

from typing import Annotated, Any

import jaxtomo
from jaxtomo.cli import flags
from jaxtomo.cli.flags import option
from jaxtomo.cli.running import keywords, run


@flags.including(flags.readout, flags.optics)
def command(
    file: flags.File,
    json: flags.Json = False,
    out: flags.Out = None,
    target: Annotated[
        str | None, option("STATE", "A ket, an array, a variable of the .mat file, a gate, or ml.")
    ] = None,
    merit: Annotated[
        str | None, option("NAME", "fidelity (the default), trace-distance, purified-distance or purity.")
    ] = None,
    observable: Annotated[
        list[str] | None, option("[NAME=]TEXT", "In place of a target: such as ZZ, or one that the file names.")
    ] = None,
    state: Annotated[str | None, option("NAME", "Which unknown state, if there are several.")] = None,
    bit_order: flags.BitOrder = None,
    calibration: Annotated[
        str, option("NAME", "sampled: draw the readout with the state. fixed: take the references' as exact.")
    ] = "sampled",
    prior: Annotated[str, option("NAME", "hilbert-schmidt or bures.")] = "hilbert-schmidt",
    sampler: Annotated[str, option("NAME", "gradient, or walk for the paper's random walk.")] = "gradient",
    samples: Annotated[int | None, option("N", "Effective samples to aim for. 100,000 for small systems.")] = None,
    chains: Annotated[int | None, option("N", "Chains that run at once. 64 for small systems, else 16.")] = None,
    max_steps: Annotated[int | None, option("N", "Give up after this many steps of all chains together.")] = None,
    histogram_bins: Annotated[int, option("N", "The bins of the figure of merit's histogram.")] = 50,
    histogram_range: Annotated[str | None, option("LOW,HIGH", "Its range. Usually that of the samples.")] = None,
    confidence: flags.Confidence = 0.95,
    side: Annotated[str | None, option("SIDE", "both, lower or upper. Usually what suits the figure of merit.")] = None,
    seed: flags.Seed = 0,
    **shared: Any,
) -> None:
    """Find quantum error bars and a confidence region.

    States are sampled in proportion to their likelihood. With no target and no observable, the figure of merit is the
    file's first observable.
    """
    given = keywords(locals())
    run(lambda progress: jaxtomo.errorbars(file, progress=progress, **given), json, out)
