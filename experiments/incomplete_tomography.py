"""The worked examples on states in Teo, Řeháček and Hradil, "Informationally incomplete quantum tomography".

    python experiments/incomplete_tomography.py [--experiments 30] [--out DIR]

Each figure is printed beside the review's value or closed form. Then the estimators are compared on simulated
counts of two qubits, from one Pauli basis up to all nine.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxtomo as jt
from jaxtomo.algebra import povms
from jaxtomo.algebra.operators import PAULIS
from jaxtomo.algebra.vectors import gram_spectrum
from jaxtomo.estimators.estimate import estimate
from jaxtomo.models.simulation.scenario import true_states
from jaxtomo.report.plots import GREY, Plot
from jaxtomo.report.text import columns

BASES = ("ZZ", "XX", "YY", "XZ", "ZY", "YX", "ZX", "YZ", "XY")
TRINE = (
    np.array([np.eye(2) + np.sin(a) * PAULIS["X"] + np.cos(a) * PAULIS["Z"] for a in np.radians([0, 120, -120])]) / 3
)


def state(effects, counts, estimator, **parameters):
    run = {"state": "s", "povm": effects, "histogram": counts}
    found = estimate(
        *jt.prepare(jt.experiment(dimension=len(effects[0]), runs=[run])), estimator, tolerance=1e-6, **parameters
    )
    return np.where(found.converged, found.states[0], np.nan)


def bloch(density):
    return np.array([np.trace(PAULIS[name] @ density).real for name in "XYZ"])


def trine_likelihood(density):
    return np.prod(np.einsum("kab,ba->k", TRINE, density).real ** [6, 2, 0])


def worked_examples():
    six = povms.unbiased_bases(2).reshape(6, 2, 2) / 3
    levels = povms.von_neumann(4)
    edge = np.array([np.diag([3, 3, 2]), np.diag([3, 3, 4])]) / 6
    partial = np.array([*levels[:2], levels[2:].sum(0)])
    best, raw = (state(TRINE, [6, 2, 0], name) for name in ("ml", "linear"))
    yield "(11) six outcomes: Gram eigenvalues", gram_spectrum(six), [1 / 3, 1 / 9, 1 / 9, 1 / 9]
    yield "Fig. 5, trine {6, 2, 0}: ML Bloch vector", bloch(best), [0.5641, 0, 0.8257]
    yield (
        "  likelihood of ML, and of linear inversion",
        [trine_likelihood(state) for state in (best, raw)],
        [0.006531, 0.011124],
    )
    yield "(42) qutrit {9, 11}: ρ33", state(edge, [9, 11], "mlme")[2, 2].real, 3 * (11 - 9) / 20
    yield "(43) qutrit {7, 3}: MLME diagonal", np.diag(state(edge, [7, 3], "mlme")).real, [0.5, 0.5, 0]
    yield "(47) trine {4, 1, 1}: the one ML state", bloch(state(TRINE, [4, 1, 1], "mlme")), [0, 0, 1]
    yield "(56) von Neumann {3, 7}: MLME", bloch(state(povms.von_neumann(2), [3, 7], "mlme")), [0, 0, -0.4]
    yield "(58) trine {5, 3, 2}: MLME", bloch(state(TRINE, [5, 3, 2], "mlme")), [0.1 * 3**0.5, 0, 0.5]
    for name, keys in (("mlme", {}), ("vqt-max", {"unmeasured": levels[2:]})):
        found = state(partial, [50, 20, 30], name, **keys)
        yield f"(70) two of four eigenstates: {name}", np.diag(found).real, [0.5, 0.2, 0.15, 0.15]
    yield "(74) hedged {0, 5}, β = 1/2", np.diag(state(povms.von_neumann(2), [0, 5], "hedged")).real, [1 / 12, 11 / 12]
    # Detectors of unequal efficiency see 1,000 copies of the state with the Bloch vector (0.2, −0.4, 0.6).
    seen = {"H": (0.8, 0.5), "V": (0.2, 0.9), "D": (0.6, 0.7), "R": (0.3, 0.4)}
    runs = [{"state": "s", "projector": k, "count": round(1000 * p * e), "efficiency": e} for k, (p, e) in seen.items()]
    found = estimate(*jt.prepare(jt.experiment(qubits=1, runs=runs)), "diluted", tolerance=1e-6)
    yield "(89) lossy detectors: extended likelihood", bloch(found.states[0]), [0.2, -0.4, 0.6]


def trine_plot():
    """Fig. 5, along the edge of the disc, where the maximum lies."""
    angles = np.linspace(-0.5, 2, 200)
    heights = [trine_likelihood((np.eye(2) + np.sin(a) * PAULIS["X"] + np.cos(a) * PAULIS["Z"]) / 2) for a in angles]
    plot = Plot("Trine counts {6, 2, 0} on pure states", "angle from z towards x", "likelihood").line(
        angles, heights, color=GREY
    )
    for name in ("ml", "projected"):
        found = state(TRINE, [6, 2, 0], name)
        plot.points([np.arctan2(*bloch(found)[[0, 2]])], [trine_likelihood(found)], label=name, size=8)
    return plot


def comparison(experiments, shots):
    """The mean squared error (29). Bases that are left out get no shots, so that one compilation serves all."""
    truth = {"states": {"s": {"state": "0.8|00> + 0.3i|01> + 0.5|11>", "white_noise": 0.05}}}
    runs = [{"state": "s", "basis": basis, "shots": shots} for basis in BASES]
    scenario = jt.experiment(qubits=2, readout={"kind": "individual", "noise": "none"}, runs=runs, truth=truth)
    model, batch = jt.simulate(scenario, jax.random.key(0), experiments)
    sizes = (1, 2, 3, 5, 7, 9)
    plot = Plot("Error with an incomplete design", "Pauli bases", "½ Tr (ρ − truth)²", y_log=True, x_whole=True)
    lines = [["bases", *map(str, sizes), "failed"]]
    for name in ("linear", "projected", "mlme", "hedged", "vqt-max", "low-rank"):
        used = [batch * (np.arange(9) < size)[:, None] for size in sizes]
        found = [[estimate(model, counts, name) for counts in data_sets] for data_sets in used]
        errors = [
            [np.linalg.norm(e.states - true_states(scenario)) ** 2 / 2 for e in estimates if e.converged]
            for estimates in found
        ]
        means = [np.mean(distances) for distances in errors]
        lines.append([name, *(f"{mean:.4f}" for mean in means), str(len(sizes) * experiments - sum(map(len, errors)))])
        plot.points(sizes, means, label=name, joined=True, size=4)
    print("\n".join(columns(lines)))
    return plot


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--experiments", type=int, default=30)
    parser.add_argument("--shots", type=int, default=1000, help="in each basis")
    parser.add_argument("--out", type=Path, help="write the plots into this folder")
    arguments = parser.parse_args()
    with jax.enable_x64(True):
        lines = [["example", "found", "review"]]
        for name, *values in worked_examples():
            lines.append([name, *(" ".join(f"{x:z.6f}" for x in np.ravel(value)) for value in values)])
        print("\n".join(columns(lines)), end="\n\n")
        plots = {"trine": trine_plot(), "errors": comparison(arguments.experiments, arguments.shots)}
    for name, plot in plots.items() if arguments.out else ():
        arguments.out.mkdir(parents=True, exist_ok=True)
        plot.save(arguments.out / f"incomplete-{name}.svg")


if __name__ == "__main__":
    main()
