"""Table I of Stark's paper, by both methods: Haar-random states and bases, with exact probabilities.

Each trial starts at the paper's size, and adds states and measurements in turn until the method says `unique`.
A success is a Gram matrix with every entry within 1e-3. `wrong` counts those that were `unique` and not a success.
"""

import argparse
import time

import jax
import numpy as np

import jaxtomo as jt

STARTS = {2: (5, 5), 3: (60, 100), 4: (65, 130)}


def trial(dimension, method, seed):
    sizes = []

    def measure(*size):
        sizes.append(size)
        return jt.simulate_gram(dimension, *size, seed=seed).table

    result = jt.gram(measure, method=method, start=STARTS[dimension], additions=400, explicit=False, bounds=0)
    found = result.to_dict()
    error = np.abs(np.array(found["gram"], float) - jt.simulate_gram(dimension, *sizes[-1], seed=seed).gram).max()
    return found["unique"], error, len(sizes) - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="of the linear method, at each dimension")
    parser.add_argument("--sdp-trials", type=int, nargs=3, default=[10, 1, 1], help="at d = 2, 3 and 4")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("d  method  start       trials  successes  wrong  largest error  additions: median, most  CPU s a trial")
    for method, counts in (("linear", [arguments.trials] * 3), ("sdp", arguments.sdp_trials)):
        for dimension, count in zip(STARTS, counts, strict=True):
            if count:
                began = time.process_time()
                unique, errors, added = np.array([trial(dimension, method, seed) for seed in range(count)]).T
                good = errors < 1e-3
                print(
                    f"{dimension}  {method:6}  {STARTS[dimension]!s:10}  {count:6}  {(unique * good).sum():9.0f}  "
                    f"{(unique * ~good).sum():5.0f}  {errors.max():13.1e}  {np.median(added):17.0f}, {added.max():4.0f}"
                    f"  {(time.process_time() - began) / count:13.3f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
