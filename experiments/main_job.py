"""The cost of the main job on the two-ion example, on whatever device JAX finds. It profiles internals.

    python experiments/main_job.py [stages] [startup] [memory] [launches] [slots] [--experiment FILE]

stages   a replicate by stage, beside the published loop in NumPy, cvxpy, and the device's peak rate
startup  the whole command, with an empty cache and again, on the example or on --experiment
memory   the time and the peak memory of a million replicates
launches the kernels of a Newton step on the GPU that --target describes. It needs JAX's CUDA plugin, and no GPU
slots    how full a GPU's batches are in a default study. It runs the GPU's choices on any device
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from unittest.mock import patch

import gpu_launches
import jax
import numpy as np
import published_loop
from arithmetic import operations, peak_rate

import jaxtomo as jt
from jaxtomo import device
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.batching import chunks
from jaxtomo.batching.chunks import take
from jaxtomo.batching.programs import batched
from jaxtomo.device import cores
from jaxtomo.io import override, write_experiment
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.simulation.scenario import draw_experiment
from jaxtomo.solvers.bounds import convex
from jaxtomo.solvers.choice import fit_bytes, fit_cost
from jaxtomo.solvers.loop import Effort
from jaxtomo.uncertainty import fused
from jaxtomo.uncertainty.bootstrap import Fitted, Stream, all_bounds, identities
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.kernels import DrawJob, FitInputs, bounds_kernel, fit_kernel, points
from jaxtomo.uncertainty.quantities.of_states import quantities_of

PARTS = ("stages", "startup", "memory")
EDGES = [8, 16, 27, 33]
EXAMPLE = files("jaxtomo") / "examples/two-ions.toml"
H100 = device.Device.gpu("NVIDIA H100 80GB HBM3", 60 * 10**9)  # JAX takes three quarters of the memory.
COUNTED = 8  # replicates whose operations are counted
COMPARED = 40  # replicates that the baselines get


def timed(work):
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def replicates(prepared, quantities, batches, **options):
    """The replicates, their parent's fit, and the seconds for each in the draw, the fit and the bounds."""
    engine = Engine.of(prepared.model, prepared.counts, **options).for_quantities(quantities)
    counts = prepared.counts[None]
    first = engine.fit(counts, polish=True)
    parent = np.zeros(batches * engine.chunk, int)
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
    data, start, seconds = replicates(prepared, quantities, 64)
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
    report(replicates(prepared, quantities, 64, float32=True, tolerance=0.05)[2])
    report(replicates(prepared, quantities, 8, solver="rhor", tolerance="paper")[2])


def launches(experiment, target):
    """Beside the same program with its short loops left as loops, as a CPU has them."""
    prepared = prepare_data(experiment)
    model = in_precision(prepared.model, np.float64)
    figures = tuple(quantity.figure(1) for quantity in quantities_of(experiment, prepared.bases))
    shared = fused.Inputs(model, np.full(2, 0.01), np.zeros(2, np.uint32), None, figures)
    job = fused.Job(
        DrawJob(np.zeros(2, np.uint32), prepared.counts[:, :1], prepared.counts), model.start(prepared.counts)
    )
    size = H100.batch(fit_cost(model), fit_bytes(model, jt.Newton()))
    jobs = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), job)
    for name, choices in (("with loops", replace(H100, unrolls=False)), ("as it runs", H100)):
        with device._chosen(replace(choices, platform="gpu")):
            whole = partial(batched, fused.replicate_kernel, True, solver=jt.Newton())
            compiled = gpu_launches.compiled_for(target, whole, jax.tree.map(np.asarray, (shared, jobs)))
        loops = gpu_launches.loops(compiled.as_text())
        readout = f"f64[{','.join(map(str, job.start.readout.shape))},{size}]"
        (newton,) = (loop.launches for loop in loops if readout in loop.carried)
        others = sorted(loop.launches for loop in loops if readout not in loop.carried)
        print(f"{name}: {newton} launches a Newton step; the loops of the draw and the bounds have {others}")
    memory = compiled.memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    planned = size * fit_bytes(model, jt.Newton())
    print(f"a batch of {size:,} holds {held / 1e6:.0f} MB, and {planned / 1e6:.0f} MB were planned")
    print(f"{memory.output_size_in_bytes / size:.0f} bytes a replicate come back")


def slots():
    filled = Counter()
    offered = Counter()
    run = chunks._run_batch

    def counted(executable, common, varying, batch):
        filled[batch.size] += len(batch.rows)
        offered[batch.size] += batch.size
        return run(executable, common, varying, batch)

    # The layout inside a batch is this device's own, which changes no batch and only makes the run quicker.
    here = device.current()
    choices = replace(H100, platform=here.platform, group=here.group, unrolls=here.unrolls)
    with patch.object(chunks, "_run_batch", counted), device.using(choices):
        jt.study({"scenario": str(EXAMPLE)})
    for size in sorted(offered):
        print(f"  {offered[size] // size} batches of {size:,}: {filled[size] / offered[size]:.0%} full")
    print(f"{filled.total() / offered.total():.1%} of {offered.total():,} slots do useful work")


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
    parser.add_argument("--target", type=Path, help="for launches: a GpuTargetConfigProto of XLA, as text")
    arguments = parser.parse_args()
    if "launches" in arguments.parts:
        if arguments.target is None:
            parser.error("launches needs --target")
        jax.config.update("jax_platforms", "cpu")
    experiment = draw_experiment(override(jt.load(EXAMPLE), edges=EDGES))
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
    if "launches" in arguments.parts:
        with jax.enable_x64(True):
            launches(experiment, arguments.target.read_text())
    if "slots" in arguments.parts:
        slots()


if __name__ == "__main__":
    main()
