"""``jaxtomo analyze``."""

import jaxtomo
from jaxtomo.cli import flags
from jaxtomo.cli.running import keywords, run


def command(
    file: flags.File,
    json: flags.Json = False,
    out: flags.Out = None,
    observable: flags.Observable = None,
    kind: flags.Kind = None,
    noise: flags.Noise = None,
    bins: flags.Bins = None,
    edges: flags.Edges = None,
    binning: flags.Binning = None,
    cutoff: flags.Cutoff = None,
    efficiency: flags.Efficiency = None,
    vacuum_variance: flags.VacuumVariance = None,
    unbinned: flags.Unbinned = False,
    config: flags.Config = None,
    representation: flags.Representation = "auto",
    estimator: flags.Estimator = "ml",
    parameter: flags.Parameter = None,
    solver: flags.Solver = "auto",
    tolerance: flags.Tolerance = None,
    restarts: flags.Restarts = 0,
    float32: flags.Float32 = False,
    replicates: flags.Replicates = 2000,
    calibration_replicates: flags.CalibrationReplicates = None,
    interval: flags.Interval = None,
    confidence: flags.Confidence = 0.95,
    side: flags.Side = "both",
    seed: flags.Seed = 0,
    chunk: flags.Chunk = None,
) -> None:
    """Estimate states and readout, with intervals and a model check.

    Flags override what the file says.
    """
    given = keywords(locals())
    run(lambda progress: jaxtomo.analyze(file, progress=progress, **given), json, out)
