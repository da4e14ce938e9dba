"""A joint fit of a noisy GHZ state in all Pauli bases, with a detector an ion and a product readout.

    python experiments/product_readout.py [--ions 8]

The baseline is the same fit with the readout known.
"""

import argparse
import resource
import time
from dataclasses import replace

import jax
from interval_coverage import pauli

import jaxtomo as jt
from jaxtomo.io import from_document
from jaxtomo.models.readout import FixedReadout


def timed_fit(label, model, counts):
    start = time.perf_counter()
    fit = jax.block_until_ready(jt.fit(model, counts, 1.0))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{label}: gap {fit.gap:.2f} in {seconds:.0f} s with compilation, {peak:.0f} MB", flush=True)
    return fit, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ions", type=int, default=8)
    ions = parser.parse_args().ions
    document = pauli(ions)
    references = [{"state": f"|{bit * ions}>", "shots": 10_000} for bit in "01"]
    document["run"] = references + [run | {"shots": 1000} for run in document["run"]]
    document["readout"]["noise"] = "product"
    document["truth"]["readout"] = {"background": 1, "bright": 12}
    with jax.enable_x64(True):
        model, batch = jt.simulate(from_document(document, ".", "GHZ"), jax.random.key(0))
        fit, joint = timed_fit("joint", model, batch[0])
        _, known = timed_fit("readout known", replace(model, readout=FixedReadout(fit.transition)), batch[0])
    print(f"ratio {joint / known:.1f}")


if __name__ == "__main__":
    main()
