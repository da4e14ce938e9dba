"""Time, memory, bias and coverage for ions on one detector with global pulses.

This script profiles internals, and imports them: it forces spin blocks or dense matrices on a bare fit, and it sets
the tolerance of the constrained fits inside a calibration.

    python experiments/many_ions.py fit 4 8 20 50 [--noise convolution]
    python experiments/many_ions.py beside-dense 6
    python experiments/many_ions.py interval 20
    python experiments/many_ions.py ratios 14 [--experiments 20]
    python experiments/many_ions.py coverage 4 8 14 [--experiments 200] [--replicates N] [--out DIR]

The state is GHZ with white noise 0.1. A bright ion gives 20 counts over a background of 2, each pulse has 1,000
shots, and the readout is fitted with the state, from a bright and a dark reference of 10,000 shots.

fit       a joint fit of the complete pulse set to a gap of 1. Memory is the peak so far, so give rising sizes.
          beside-dense fits the same data with dense matrices too.
interval  `jaxtomo analyze` with its defaults and an empty cache, on populations and a parity scan.
ratios    how well the replicates' loose tolerance gives the likelihood ratio at the true fidelity.
coverage  of the calibrated and the χ² interval for the complete pulse set, by their tests at the true fidelity.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from common import loaded, raw_data, write_raw_data

import jaxtomo as jt
from jaxtomo.models.preparation import prepare_data
from jaxtomo.models.simulation.scenario import prepare_scenario, true_states
from jaxtomo.uncertainty.bootstrap import Fitted, Stream, identities
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.inference import calibration_count
from jaxtomo.uncertainty.large import for_replicates
from jaxtomo.uncertainty.profiler import Profiler
from jaxtomo.uncertainty.quantities.of_states import quantities_of

COMPLETE = [{"scan": {"pulses": "R(theta, phi)", "points": "complete"}}]
PARITY = [{}, {"scan": {"pulses": "R(pi/2, phi)"}}]


def document(ions, runs, noise="poisson", observable="ghz"):
    return {
        "qubits": ions,
        "readout": {"kind": "collective", "noise": noise},
        "known": {"lit": "bright", "unlit": "dark"},
        "observables": {"fidelity": observable},
        "run": [
            *({"state": name, "shots": 10_000} for name in ("lit", "unlit")),
            *({"state": "cat", "shots": 1000} | run for run in runs),
        ],
        "truth": {"states": {"cat": {"state": "ghz", "white_noise": 0.1}}, "readout": {"background": 2, "bright": 20}},
    }


def scenario(*arguments, **keywords):
    return loaded(document(*arguments, **keywords))


def timed(function):
    wall = time.perf_counter()
    cpu = time.process_time()
    result = function()
    return result, f"{time.perf_counter() - wall:.2f} s ({time.process_time() - cpu:.2f} s of CPU)"


def fit(ions, arguments, dense=False):
    experiment = raw_data(document(ions, COMPLETE, arguments.noise))
    prepared, preparing = timed(lambda: prepare_data(experiment, 0, "dense" if dense else "blocks"))
    given = jax.device_put((prepared.model, prepared.counts))
    program, compiling = timed(
        lambda: jax.jit(lambda *prepared: jt.fit(*prepared, tolerance=1.0)).lower(*given).compile()
    )
    start = time.perf_counter()
    found, fitting = timed(lambda: jax.block_until_ready(program(*given)))
    seconds = time.perf_counter() - start
    fidelity = quantities_of(experiment, prepared.bases)[0].values(np.asarray(found.states)[None])[0]
    print(
        f"{ions} ions, {'dense' if dense else 'blocks'}, {len(experiment.runs)} runs: "
        f"prepare {preparing}, compile {compiling}, fit {fitting}, "
        f"{found.iterations} steps, gap {found.gap:.2f}, converged {found.converged}, fidelity {fidelity:.4f}, "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )
    return seconds


def beside_dense(ions, arguments):
    blocks = fit(ions, arguments)
    try:
        print(f"dense / blocks: ratio {fit(ions, arguments, dense=True) / blocks:.1f}")
    except jt.InputError as error:
        print(f"dense: {error}")


def interval(ions, arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = write_raw_data(document(ions, PARITY, arguments.noise, "ghz(phase=free)"), folder)
        command = [sys.executable, "-m", "jaxtomo", "analyze", str(path)]
        command += ["--out", str(arguments.out)] if arguments.out else []
        before = os.times()
        start = time.perf_counter()
        subprocess.run(command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}, check=True)
    after = os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    print(f"{ions} ions: {time.perf_counter() - start:.0f} s ({cpu:.0f} s of CPU)")


def _ratios_at_truth(case, count, loose):
    """For experiments drawn as a study draws them."""
    prepared = prepare_scenario(case)
    numbers = np.arange(count)
    engine = Engine.of(prepared.model, prepared.counts)
    (quantity,) = quantities_of(case, prepared.bases)
    expected = np.broadcast_to(prepared.counts, (count, *prepared.counts.shape))
    counts = engine.draw(
        identities(Stream.EXPERIMENT, numbers, 0 * numbers), expected, expected / expected.sum(-1, keepdims=True)
    )
    truth = np.full(count, quantity.values(true_states(case)[None])[0])
    for chosen in [for_replicates(engine)] + ([] if loose else [engine, replace(engine, tolerance=np.full(2, 10.0))]):
        data = Fitted(counts, chosen.fit(counts), numbers)
        yield chosen.tolerance[0], Profiler(chosen, quantity, 0.95, "both", 0).ratios(data, truth)


def ratios(ions, arguments):
    found = dict(_ratios_at_truth(scenario(ions, COMPLETE, arguments.noise), arguments.experiments, False))
    exact = found.pop(min(found))
    for tolerance, values in found.items():
        errors = values - exact
        print(
            f"{ions} ions, gap {tolerance:g}: ratios of mean {exact.mean():.1f} are off by "
            f"{np.sqrt(np.mean(errors**2)):.3f} rms, and by at most {np.abs(errors).max():.3f}"
        )


def coverage(ions, arguments):
    case = scenario(ions, COMPLETE, arguments.noise)
    prepared = prepare_scenario(case)
    replicates = arguments.replicates or calibration_count(Engine.of(prepared.model, prepared.counts), 0.95)
    file = {"scenario": document(ions, COMPLETE, arguments.noise), "methods": ["calibrated"], "replicates": 0}
    file |= {"experiments": arguments.experiments, "calibration_replicates": replicates}
    out = arguments.out and arguments.out / str(ions)
    result, spent = timed(lambda: jt.study(file | {"interval_experiments": 0}, out))
    (row,) = result.rows
    ((_, found),) = _ratios_at_truth(case, arguments.experiments, True)
    print(
        f"{ions} ions, {arguments.experiments} experiments, {replicates} calibration replicates: "
        f"truth {row['truth']:.4f}, estimate {row['truth'] + row['bias']:.4f}, bias "
        f"{row['bias']:+.4f} ± {row['bias_se']:.4f}, sd {row['sd']:.4f}; calibrated covers {row['coverage']:.3f} ± "
        f"{row['coverage_se']:.3f}, χ² {np.mean(found <= 3.841):.3f}; failed {row['failed']}, failed replicates "
        f"{row['failed_replicates']}; {spent}"
    )


def main():
    jobs = {command.__name__.replace("_", "-"): command for command in (fit, beside_dense, interval, ratios, coverage)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("ions", type=int, nargs="+")
    parser.add_argument("--noise", choices=("poisson", "convolution"), default="poisson")
    parser.add_argument("--experiments", type=int, default=200)
    parser.add_argument("--replicates", type=int, help="for each calibration, in place of the default of analyze")
    parser.add_argument("--out", type=Path, help="keep the report or the studies in this folder")
    arguments = parser.parse_args()
    with jax.enable_x64(True):
        for ions in arguments.ions:
            jobs[arguments.job](ions, arguments)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
