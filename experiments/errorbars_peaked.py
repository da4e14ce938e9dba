"""Error bars for sharply peaked and incomplete data, against their closed form.

    python experiments/errorbars_peaked.py [--qubits 6] [--counts 1e9] [--share 0.95]

The two effects are the projector on the GHZ state and its complement. Under the Hilbert–Schmidt measure the fidelity
is Beta(d, d² − d), so with k of n counts in the first effect it is Beta(d + k, d² − d + n − k).
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import io

import jaxtomo as jt


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--qubits", type=int, default=6)
    parser.add_argument("--counts", type=float, default=1e9)
    parser.add_argument("--share", type=float, default=0.95)
    arguments = parser.parse_args()
    size = 2**arguments.qubits
    hits = round(arguments.share * arguments.counts)
    misses = round(arguments.counts) - hits
    projector = np.zeros((size, size))
    projector[np.ix_([0, -1], [0, -1])] = 0.5
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "two-effects.mat")
        effects = np.stack([projector, np.eye(size) - projector], -1)
        io.savemat(path, {"dim": size, "Emn": effects, "Nm": np.array([hits, misses], float)})
        start = time.process_time()
        result = jt.errorbars(path, target="ghz")
    document = result.to_dict()
    total = size**2 + hits + misses
    mean = (size + hits) / total
    print(result, *result.warnings, sep="\n")
    print(f"mean {document['mean']:.10f} ± {document['mean_error']:.1e}, exact {mean:.10f}")
    print(f"sd {document['sd']:.3e}, exact {np.sqrt(mean * (1 - mean) / (total + 1)):.3e}")
    print(f"{time.process_time() - start:.0f} CPU-seconds, with compilation")


if __name__ == "__main__":
    main()
