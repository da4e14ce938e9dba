"""Gram tomography: the linear method's speed against the SDP, a run at d = 8, and its errors with finite shots."""

import argparse
import time

import jax
import numpy as np

import jaxtomo as jt


def timed(truth, **options):
    began = time.perf_counter()
    cpu = time.process_time()
    result = jt.gram(truth.table, **options)
    seconds = time.perf_counter() - began
    cpu = time.process_time() - cpu
    document = result.to_dict()
    error = np.abs(np.array(document["gram"], float) - truth.gram).max()
    print(f"{options}: {seconds:.3f} s (CPU {cpu:.3f} s), error {error:.1e}, unique {document['unique']}")
    for warning in document["warnings"]:
        print(f"  warning: {warning}")
    return seconds


def speed(trials):
    """Whole calls of `gram` at d = 3, with 60 states and 100 measurements. The first one is cold."""
    truth = jt.simulate_gram(3, 60, 100)
    first, *later = (timed(truth, explicit=False) for _ in range(4))
    sdp = timed(truth, explicit=False, method="sdp")
    print(f"SDP / linear: {sdp / np.median(later):.0f}, or {sdp / first:.0f} for the first call")


def large(trials):
    """d = 8, 100 states, 100 measurements and 100,000 shots, with every default and with compilation."""
    timed(jt.simulate_gram(8, 100, 100, 100_000))


def shots(trials):
    """The median over trials of the largest error of an entry, with 30 states and 40 measurements."""
    counts = 10 ** np.arange(3, 8)
    for dimension in (2, 3, 4):
        errors = []
        unique = []
        for count in counts:
            truths = [jt.simulate_gram(dimension, 30, 40, count, seed=seed) for seed in range(trials // 5)]
            found = [jt.linear_gram(truth.table) for truth in truths]
            errors.append(
                np.median([np.abs(np.asarray(a.gram) - b.gram).max() for a, b in zip(found, truths, strict=True)])
            )
            unique.append(sum(bool(completion.unique) for completion in found))
        slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
        print(
            f"d = {dimension}, shots 1e3 to 1e7:", *(f"{e:.1e}" for e in errors), f"slope {slope:.3f}, unique {unique}"
        )


def coverage(trials):
    """How often 95 % intervals hold the truth, and the model check warns: 20 states, 30 measurements, 2,000 shots."""
    for dimension, white_noise in ((2, 0.0), (2, 0.1), (3, 0.0)):
        rows = []
        for seed in range(trials):
            truth = jt.simulate_gram(dimension, 20, 30, 2000, white_noise=white_noise, seed=seed)
            document = jt.gram(truth.table, replicates=200, explicit=False, seed=seed).to_dict()
            block = truth.gram[:20, :20]
            held = []
            for name, value in (("overlaps", block), ("fidelity_bounds", block + 1 - block[0, 0])):
                ends = np.array(document[name]["interval"])
                held.append((ends[..., 0] - 1e-9 <= value) & (value <= ends[..., 1] + 1e-9))
            pairs = np.triu_indices(20, 1)
            rows.append(
                [np.diag(held[0]).mean(), *(covered[pairs].mean() for covered in held), bool(document["warnings"])]
            )
        print(f"d = {dimension}, white noise {white_noise}: purity, overlap, bound, warned", np.mean(rows, 0).round(3))


def main():
    parts = {part.__name__: part for part in (speed, large, shots, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.parts:
        print(parts[name].__doc__)
        parts[name](arguments.trials)


if __name__ == "__main__":
    main()
