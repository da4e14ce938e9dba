"""A parametric model of one's own: a Werner state, whose Bell state has an unknown phase.

    ρ = (1 − w) |ψ><ψ| + w / 4,    ψ = (|00> + exp(iφ) |11>) / √2

Two parameters take the place of fifteen, and the readout is fitted with them. The model determines the purity too,
which these three settings alone do not. Run it as: python experiments/werner.py
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxtomo as jt
from jaxtomo import core

REFERENCES = ("", "R(pi/2, 0)", "R(pi, 0)")
PROBES = ("", "R(pi/2, 0)", "R(pi/2, pi/4)")


def werner(parameters):
    noise = jnp.sin(parameters["noise_angle"]) ** 2  # Any real number gives a state.
    ket = jnp.array([1, 0, 0, jnp.exp(1j * parameters["phase"])]) / jnp.sqrt(2)
    return (1 - noise) * jnp.outer(ket, ket.conj()) + noise * jnp.eye(4) / 4


def described(runs, **more):
    return jt.experiment(qubits=2, observables={"fidelity": "|00> + |11>", "purity": "purity"}, runs=runs, **more)


def main(experiments):
    space = core.ParametricStates.of(werner, {"noise_angle": 0.5, "phase": 0.1})
    settings = [{"state": "|11>", "pulses": pulses or None} for pulses in REFERENCES]
    settings += [{"state": "bell", "pulses": pulses or None} for pulses in PROBES]
    truth = {
        "states": {"bell": {"state": "|00> + exp(0.2i)|11>", "white_noise": 0.02}},
        "readout": {"transition": [[0.97, 0.02, 0.01], [0.04, 0.92, 0.04], [0.01, 0.05, 0.94]]},
    }
    scenario = described([setting | {"shots": 3000} for setting in settings], truth=truth)

    _, (counts,) = jt.simulate(scenario, jax.random.key(0), space=space)
    runs = [setting | {"histogram": np.asarray(row)} for setting, row in zip(settings, counts, strict=True)]
    result = jt.analyze(described(runs), space=space)
    print(result, "\nThe true fidelity is 0.9752, the true purity 0.9703, and the true phase 0.2.\n")

    # Without noise the truth lies on the edge of the model, where an interval is hardest to get right.
    study = {"scenario": scenario, "experiments": experiments, "interval_experiments": 0, "methods": ["default"]}
    studied = jt.study(study | {"sweep": {"truth.states.bell.white_noise": [0, 0.02]}}, space=space)
    print(studied)
    return result, studied


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=300)
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().experiments)
