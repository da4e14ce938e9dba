"""A state space of one's own: density matrices that are real.

Two qubits measured in X and Z alone leave a general state open, and a real one too, but only along YY. With that
basis added, five settings in place of nine determine a real state. Run it as: python experiments/real_states.py
"""

import argparse

import jax
import numpy as np

import jaxtomo as jt
from jaxtomo import core

BASES = ("XX", "XZ", "ZX", "ZZ", "YY")
TARGET = "2|00> + |01> - |11>"


@core.pytree
class RealStates(core.StateSpace):
    def restricted(self, matrices):
        return matrices.real.astype(matrices.dtype)


def described(runs, **more):
    readout = {"kind": "individual", "transition": np.kron(*[[[0.98, 0.02], [0.04, 0.96]]] * 2)}
    observables = {"fidelity": TARGET, "purity": "purity"}
    return jt.experiment(qubits=2, readout=readout, observables=observables, runs=runs, **more)


def main(experiments):
    space = RealStates(count=1, dimension=4)
    settings = [{"state": "psi", "basis": basis} for basis in BASES]
    truth = {"states": {"psi": {"state": TARGET, "white_noise": 0.08}}}
    scenario = described([setting | {"shots": 1000} for setting in settings], truth=truth)

    _, (counts,) = jt.simulate(scenario, jax.random.key(0), space=space)
    histograms = np.asarray(counts).reshape(-1, 2, 2)
    runs = [setting | {"histogram": row} for setting, row in zip(settings, histograms, strict=True)]
    result = jt.analyze(described(runs), space=space)
    print(result, "\nThe true fidelity is 0.94, and the true purity 0.8848.\n")

    study = {"scenario": scenario, "experiments": experiments, "interval_experiments": 0, "methods": ["default"]}
    studied = jt.study(study, space=space)
    print(studied)
    return result, studied


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=300)
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().experiments)
