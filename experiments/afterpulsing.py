"""A readout of one's own: a photomultiplier whose clicks can each cause a second one.

A photon gives one click, or two with the probability of an afterpulse. The counts are then wider than Poisson's. The
model has three parameters, and two references fix them. Run it as: python experiments/afterpulsing.py
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxtomo as jt
from jaxtomo import core

BINS = 24  # one a count, and the last for all higher counts
TRUTH = {"background": 0.8, "bright": 6.0, "afterpulse_odds": 0.25}


def transition(parameters):
    """For 0, 1 and 2 bright ions."""
    means = parameters["background"] + parameters["bright"] * jnp.arange(3)
    doubled = parameters["afterpulse_odds"] / (1 + parameters["afterpulse_odds"])

    def following(last_two, count):
        """Panjer's recursion: n P(n) = mean · (singles · P(n − 1) + 2 · doubles · P(n − 2))."""
        before, last = last_two
        return (last, means * ((1 - doubled) * last + 2 * doubled * before) / count), last

    _, below = jax.lax.scan(following, (0 * means, jnp.exp(-means)), jnp.arange(1.0, BINS))
    return jnp.column_stack([below.T, jnp.maximum(1 - below.sum(0), 0)])


def described(runs, **more):
    return jt.experiment(qubits=2, observables={"fidelity": "|00> + |11>"}, runs=runs, **more)


def main(experiments):
    readout = core.ParametricReadout.of(transition, {"background": 1.0, "bright": 5.0, "afterpulse_odds": 0.1})
    settings = [{"state": "|00>"}, {"state": "|11>"}]
    settings += [{"state": "bell", "pulses": pulses} for pulses in (None, "R(pi/2, 0)", "R(pi/2, pi/2)")]
    truth = {
        "states": {"bell": {"state": "|00> + |11>", "white_noise": 0.04}},
        "readout": {"transition": np.asarray(transition(TRUTH))},
    }
    scenario = described([setting | {"shots": 3000} for setting in settings], truth=truth)

    _, (counts,) = jt.simulate(scenario, jax.random.key(0), readout=readout)
    runs = [setting | {"histogram": np.asarray(row)} for setting, row in zip(settings, counts, strict=True)]
    result = jt.analyze(described(runs), readout=readout)
    print(result, f"\nThe true fidelity is 0.97, and the true readout {TRUTH}.\n")

    study = {"scenario": scenario, "experiments": experiments, "interval_experiments": 0, "replicates": 0}
    studied = jt.study(study | {"methods": ["calibrated"]}, readout=readout)
    print(studied)
    return result, studied


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=300)
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().experiments)
