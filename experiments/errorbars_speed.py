"""Effective samples of the fidelity a CPU-second, on one core, on Faist and Renner's simulated two-qubit data.

    python experiments/errorbars_speed.py [--data FOLDER] [--samples 100000] [--tomographer PYTHON]

A run is the whole of ``errorbars``: reading, the ML fit, warm-up, sampling, diagnostics and the fit of the histogram.
PYTHON is the interpreter of another environment, which has the authors' `tomographer` package and SciPy.
"""

import os

if hasattr(os, "sched_setaffinity"):  # before any library counts the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import argparse
import json
import subprocess
import time
from pathlib import Path

import numpy as np

import jaxtomo as jt

# The built-in figure of merit is timed. The same walk, with a callback, gives the draws for the same estimate of
# the effective sample size as ours.
TOMOGRAPHER = """
import json, sys, time, numpy as np, scipy.io, tomographer as t, tomographer.tomorun
file, values = scipy.io.loadmat(sys.argv[1]), []
target = file["rho_ref"]
def walk(**merit):
    start = time.process_time()
    t.tomorun.tomorun(
        dim=4, Emn=list(np.moveaxis(file["Emn"], -1, 0)), Nm=file["Nm"].ravel().astype(int), num_repeats=1,
        hist_params=t.HistogramParams(0.92, 0.98, 50), mhrw_params=t.MHRWParams(0.01, 100, 500, 32768),
        ctrl_converged_params={"enabled": False}, rng_base_seed=1, **merit,
    )
    return time.process_time() - start
seconds = walk(fig_of_merit="obs-value", observable=target)
walk(fig_of_merit=lambda T: values.append(np.vdot(T, target @ T).real) or values[-1])
print(json.dumps([seconds, values]))
"""


def effective_samples(chain):
    """As ``errorbars`` estimates it: Geyer's initial monotone sequence, on the two halves of the chain."""
    length = len(chain) // 2
    halves = np.array([chain[:length], chain[-length:]])
    within = halves.var(1, ddof=1).mean()
    total = within * (1 - 1 / length) + halves.mean(1).var(ddof=1)
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum.mean(0))[: length - length % 2] / length
    correlations = np.append(1, 1 - (within - covariances[1:]) / total)
    # The autocorrelations are summed in pairs, for as long as those are positive and fall.
    pairs = np.minimum.accumulate(np.maximum(correlations.reshape(-1, 2).sum(1), 0))
    return halves.size / max(2 * pairs.sum() - 1, 1)


def timed(path, **keywords):
    start = time.process_time()
    document = jt.errorbars(path, target="rho_ref", **keywords).to_dict()
    return time.process_time() - start, document


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--samples", type=int, default=100_000, help="the walk draws a tenth of these")
    parser.add_argument("--tomographer", metavar="PYTHON")
    arguments = parser.parse_args()
    path = arguments.data / "tomographer-bell" / "thedata.mat"
    peer = None
    print(f"{'':12}{'samples/s':>10}{'ratio':>7}{'mean':>9}{'sd':>8}{'set-up/s':>10}")
    if arguments.tomographer:
        done = subprocess.run([arguments.tomographer, "-c", TOMOGRAPHER, path], stdout=subprocess.PIPE, check=True)
        seconds, values = json.loads(done.stdout)
        peer = effective_samples(np.array(values)) / seconds
        print(f"{'Tomographer':12}{peer:10,.0f}{1:7.2f}{np.mean(values):9.5f}{np.std(values):8.4f}")
    for sampler, samples in (("gradient", arguments.samples), ("walk", max(arguments.samples // 10, 400))):
        first, again = (timed(path, sampler=sampler, samples=400, max_steps=1)[0] for _ in range(2))
        seconds, document = timed(path, sampler=sampler, samples=samples, seed=1)
        rate = document["chains"]["effective_samples"] / seconds
        ratio = f"{rate / peer:.2f}" if peer else "–"
        print(f"{sampler:12}{rate:10,.0f}{ratio:>7}{document['mean']:9.5f}{document['sd']:8.4f}{first - again:10.1f}")
    print("Set-up is imports and compilation, once a process. It is less with a compilation cache.")


if __name__ == "__main__":
    main()
