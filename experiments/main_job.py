"""The cost of the main job on the two-ion example, on whatever device JAX finds. It profiles internals.

    python experiments/main_job.py [stages] [startup] [memory] [--experiment FILE]

stages   a replicate by stage, beside the published loop in NumPy, cvxpy, and the device's peak rate
startup  the whole command, with an empty cache and again, on the example or on --experiment
memory   the time and the peak memory of a million replicates
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
import published_loop
from arithmetic import operations, peak_rate

import jaxtomo as jt
from jaxtomo.batching.chunks import take
from jaxtomo.device import cores
from jaxtomo.io import override, write_experiment
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.simulation.scenario import draw_experiment
from jaxtomo.solvers.bounds import convex
from jaxtomo.solvers.loop import Effort
from jaxtomo.uncertainty.bootstrap import Fitted, Stream, all_bounds, identities
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.kernels import FitInputs, bounds_kernel, fit_kernel, points
from jaxtomo.uncertainty.quantities.of_states import quantities_of

PARTS = ("stages", "startup", "memory")
EDGES = [8, 16, 27, 33]
COUNTED = 8  # replicates whose operations are counted
COMPARED = 40  # replicates that the baselines get


def timed(work):
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def replicates(prepared, quantities, chunks, **options):
    """The replicates, their parent's fit, and the seconds for each in the draw, the fit and the bounds."""
    engine = Engine.of(prepared.model, prepared.counts, **options)
    counts = prepared.counts[None]
    first = engine.fit(counts, polish=True)
    parent = np.zeros(chunks * engine.chunk, int)
    names = identities(Stream.PARAMETRIC, parent, np.arange(len(parent)))
    seconds = []

    def once():
        drawn, drawing = timed(lambda: engine.draw(names, counts[parent], first["probabilities"][parent]))
        fits, fitting = timed(lambda: engine.fit(drawn, take(points(first), parent)))
        bounds, bounding = timed(lambda: all_bounds(engine, quantities, Fitted(drawn, fits, parent)))
        seconds.append(np.array([drawing, fitting, bounding]) / len(parent))
        return Fitted(drawn, fits, parent), np.isnan(bounds).any((1, 2)).sum()

    data, failed = [once() for _ in range(4)][-1]
    precision = "float32" if engine.float32 else "float64"
    print(f"{engine.solver.name}, {precision}: {data.fits['iterations'].mean():.1f} steps a fit, {failed} failed")
    return data, take(points(first), 0), np.median(seconds[1:], 0)


def stages(experiment):
    prepared = prepare_data(experiment)
    quantities = quantities_of(experiment, prepared.bases)
    print(f"{jax.local_device_count()} {jax.devices()[0].device_kind} device(s), {cores()} cores")
    data, start, seconds = replicates(prepared, quantities, 128)
    _, published = timed(lambda: [published_loop.fit(prepared.design, counts) for counts in data.counts[:COMPARED]])
    published /= COMPARED

    def report(seconds):
        print("  draw {:.1f} µs, fit {:.1f} µs, bounds {:.1f} µs a replicate".format(*1e6 * seconds))
        print(f"  published loop {1e3 * published:.1f} ms: ratio {published / seconds.sum():.0f}")

    report(seconds)
    basis = quantities[1].constraints
    operator = quantities[1].matrix.astype(complex)
    states = data.fits["states"][:, 0]
    solving = np.median([timed(lambda s=s: convex.bounds(basis, s, operator[None]))[1] for s in states[:COMPARED]])
    print(f"  bounds by cvxpy {1e3 * solving:.1f} ms: ratio {solving / seconds[2]:.0f}")
    shared = FitInputs(prepared.model, np.full(2, 0.01), Effort(100, warm=True), True, None)
    peak = peak_rate() * jax.local_device_count()
    fitting = operations(
        lambda counts: fit_kernel(shared, (counts, start), jt.Newton()), list(zip(data.counts[:COUNTED]))
    )
    bounding = operations(lambda state: bounds_kernel(basis, (state, operator)), list(zip(states[:COUNTED])))
    for name, count, spent in (("fit", fitting, seconds[1]), ("bounds", bounding, seconds[2])):
        print(
            f"  {name}: {count:,.0f} operations, which at the peak of {peak / 1e9:.0f} GFLOP/s take "
            f"{1e6 * count / peak:.1f} µs: {spent * peak / count:.1f} times the limit"
        )
    report(replicates(prepared, quantities, 128, float32=True, tolerance=0.05)[2])
    report(replicates(prepared, quantities, 16, solver="rhor", tolerance="paper")[2])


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
    parser.add_argument("--experiment", type=Path, help="for startup")
    arguments = parser.parse_args()
    experiment = draw_experiment(override(jt.load(files("jaxtomo") / "examples/two-ions.toml"), edges=EDGES))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = write_experiment(experiment, folder / "data")
        out = ("--out", folder / "out")
        if "startup" in arguments.parts:
            first, again = (command("analyze", arguments.experiment or path, *out, cache=folder)[0] for _ in range(2))
            print(f"analyze: {first:.1f} s the first time, {again:.1f} s again")
            print(f"--help: {command('--help', cache=folder)[0]:.2f} s")
        if "memory" in arguments.parts:
            seconds, peak = command("analyze", path, "--replicates", 10**6, *out, cache=folder)
            print(f"a million replicates: {seconds:.0f} s, {peak:.0f} MB")
    if "stages" in arguments.parts:
        with jax.enable_x64(True):
            stages(experiment)


if __name__ == "__main__":
    main()
