"""The cost of the main job on the paper's two-ion example, beside the published loop in NumPy.

    python experiments/main_job.py [stages] [rhor] [startup] [memory] [--shared DIR]

stages   time a replicate by stage, on whatever device JAX finds
rhor     a batch by the rhor solver at the paper's thresholds, with its bounds
startup  the whole command on the NIST data, with an empty cache and again
memory   the peak memory of a million replicates
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxtomo as jt
from jaxtomo.models.preparation import prepare_data
from jaxtomo.solvers.batching import take
from jaxtomo.uncertainty.bootstrap import Fitted, Stream, all_bounds, identities
from jaxtomo.uncertainty.engine import Engine, points
from jaxtomo.uncertainty.quantities import quantities_of

PARTS = ("stages", "rhor", "startup", "memory")


def timed(work):
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def stages(path, yardstick, replicates, **options):
    prepared, parent = prepare_data(jt.load(path)), np.zeros(replicates, int)
    engine, counts = Engine.of(prepared.model, prepared.counts, **options), prepared.counts[None]
    first, quantities = engine.fit(counts, polish=True), quantities_of(prepared.experiment, prepared.bases)
    names = identities(Stream.PARAMETRIC, parent, np.arange(replicates))

    def once():
        drawn, drawing = timed(lambda: engine.draw(names, counts[parent], first["probabilities"][parent]))
        fits, fitting = timed(lambda: engine.fit(drawn, take(points(first), parent)))
        bounds, bounding = timed(lambda: all_bounds(engine, quantities, Fitted(drawn, fits, parent)))
        return np.array([drawing, fitting, bounding]) / replicates, fits["iterations"].mean(), np.isnan(bounds).sum()

    once()
    seconds, steps, failed = once()
    print(f"{engine.solver} on {jax.default_backend()}: {steps:.1f} steps a fit, {failed} failed")
    print("  draw {:.1f} µs, fit {:.1f} µs, bounds {:.1f} µs a replicate".format(*1e6 * seconds))
    print(f"  published loop {1e3 * yardstick:.1f} ms: ratio {yardstick / seconds.sum():.0f}")


def command(*arguments, cache):
    """Wall time and peak memory in MB."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, "-m", "jaxtomo", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        env=environment | {"XDG_CACHE_HOME": str(cache)},
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"jaxtomo {arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared")
    arguments = parser.parse_args()
    sys.path.insert(0, str(arguments.shared / "tools"))
    import reference
    import speed

    histograms = reference.paper_histograms(np.random.default_rng(0))
    yardstick = speed.yardstick_seconds(reference.coarse(histograms, speed.EDGES))
    with tempfile.TemporaryDirectory() as name, jax.enable_x64(True):
        folder = Path(name)
        path, nist = folder / "paper.toml", arguments.shared / "data/nist-two-ions/experiment.toml"
        path.write_text(reference.paper_experiment(histograms, f"edges = {speed.EDGES}"))
        if "startup" in arguments.parts:
            first, again = (command("analyze", nist, "--out", folder / "out", cache=folder)[0] for _ in range(2))
            print(f"analyze NIST: {first:.1f} s the first time, {again:.1f} s again")
            print(f"--help: {command('--help', cache=folder)[0]:.2f} s")
        if "memory" in arguments.parts:
            seconds, peak = command("analyze", path, "--replicates", 10**6, "--out", folder / "out", cache=folder)
            print(f"a million replicates: {seconds:.0f} s, {peak:.0f} MB")
        if "stages" in arguments.parts:
            stages(path, yardstick, 16384)
        if "rhor" in arguments.parts:
            stages(path, yardstick, 2048, solver="rhor", tolerance="paper")


if __name__ == "__main__":
    main()
