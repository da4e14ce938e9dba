"""The worked examples on states in Teo, Řeháček and Hradil, "Informationally incomplete quantum tomography".

    python experiments/incomplete_tomography.py [--experiments 30] [--out DIR]

Each figure is printed beside the review's value or closed form. Then the estimators are compared on simulated
counts of two qubits, from one Pauli basis up to all nine.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from common import table
from matplotlib.figure import Figure

import jaxtomo as jt

BASES = ("ZZ", "XX", "YY", "XZ", "ZY", "YX", "ZX", "YZ", "XY")
PAULIS = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}
TRINE = (
    np.array([np.eye(2) + np.sin(a) * PAULIS["X"] + np.cos(a) * PAULIS["Z"] for a in np.radians([0, 120, -120])]) / 3
)


def state(effects, counts, estimator, **parameters):
    run = {"state": "s", "povm": effects, "histogram": counts}
    found = jt.estimate(
        *jt.prepare(jt.experiment(dimension=len(effects[0]), runs=[run])), estimator, tolerance=1e-6, **parameters
    )
    return np.where(found.converged, found.states[0], np.nan)


def von_neumann(size):
    """The projectors on the basis states."""
    return np.array([np.diag(row) for row in np.eye(size)])


def gram_spectrum(effects):
    """The eigenvalues of Tr(Π_j Π_k) that are not zero, largest first."""
    values = np.linalg.eigvalsh(np.einsum("jab,kba->jk", effects, effects))[::-1]
    return values[values > 1e-12]


def bloch(density):
    return np.array([np.trace(PAULIS[name] @ density).real for name in "XYZ"])


def trine_likelihood(density):
    return np.prod(np.einsum("kab,ba->k", TRINE, density).real ** [6, 2, 0])


def worked_examples():
    six = np.array([np.eye(2) + sign * pauli for pauli in PAULIS.values() for sign in (1, -1)]) / 6
    levels = von_neumann(4)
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
    yield "(56) von Neumann {3, 7}: MLME", bloch(state(von_neumann(2), [3, 7], "mlme")), [0, 0, -0.4]
    yield "(58) trine {5, 3, 2}: MLME", bloch(state(TRINE, [5, 3, 2], "mlme")), [0.1 * 3**0.5, 0, 0.5]
    for name, keys in (("mlme", {}), ("vqt-max", {"unmeasured": levels[2:]})):
        found = state(partial, [50, 20, 30], name, **keys)
        yield f"(70) two of four eigenstates: {name}", np.diag(found).real, [0.5, 0.2, 0.15, 0.15]
    yield "(74) hedged {0, 5}, β = 1/2", np.diag(state(von_neumann(2), [0, 5], "hedged")).real, [1 / 12, 11 / 12]
    # Detectors of unequal efficiency see 1,000 copies of the state with the Bloch vector (0.2, −0.4, 0.6).
    seen = {"H": (0.8, 0.5), "V": (0.2, 0.9), "D": (0.6, 0.7), "R": (0.3, 0.4)}
    runs = [{"state": "s", "projector": k, "count": round(1000 * p * e), "efficiency": e} for k, (p, e) in seen.items()]
    found = jt.estimate(*jt.prepare(jt.experiment(qubits=1, runs=runs)), "diluted", tolerance=1e-6)
    yield "(89) lossy detectors: extended likelihood", bloch(found.states[0]), [0.2, -0.4, 0.6]


def trine_plot():
    """Fig. 5, along the edge of the disc, where the maximum lies."""
    angles = np.linspace(-0.5, 2, 200)
    heights = [trine_likelihood((np.eye(2) + np.sin(a) * PAULIS["X"] + np.cos(a) * PAULIS["Z"]) / 2) for a in angles]
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="angle from z towards x", ylabel="likelihood")
    axes.set_title("Trine counts {6, 2, 0} on pure states")
    axes.plot(angles, heights, color="grey")
    for name in ("ml", "projected"):
        found = state(TRINE, [6, 2, 0], name)
        axes.plot(np.arctan2(*bloch(found)[[0, 2]]), trine_likelihood(found), "o", label=name)
    axes.legend()
    return figure


def comparison(experiments, shots):
    """The mean squared error (29). Bases that are left out get no shots, so that one compilation serves all."""
    ket = np.array([0.8, 0.3j, 0, 0.5])
    density = 0.95 * np.outer(ket, ket.conj()) / np.vdot(ket, ket) + 0.05 * np.eye(4) / 4
    truth = {"states": {"s": {"state": density}}}
    runs = [{"state": "s", "basis": basis, "shots": shots} for basis in BASES]
    scenario = jt.experiment(qubits=2, readout={"kind": "individual", "noise": "none"}, runs=runs, truth=truth)
    model, batch = jt.simulate(scenario, jax.random.key(0), experiments)
    sizes = (1, 2, 3, 5, 7, 9)
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="Pauli bases", ylabel="½ Tr (ρ − truth)²", yscale="log")
    axes.set_title("Error with an incomplete design")
    lines = [["bases", *map(str, sizes), "failed"]]
    for name in ("linear", "projected", "mlme", "hedged", "vqt-max", "low-rank"):
        used = [batch * (np.arange(9) < size)[:, None] for size in sizes]
        found = [[jt.estimate(model, counts, name) for counts in data_sets] for data_sets in used]
        errors = [
            [np.linalg.norm(e.states - density) ** 2 / 2 for e in estimates if e.converged] for estimates in found
        ]
        means = [np.mean(distances) for distances in errors]
        lines.append([name, *(f"{mean:.4f}" for mean in means), str(len(sizes) * experiments - sum(map(len, errors)))])
        axes.plot(sizes, means, "o-", label=name)
    print(table(lines))
    axes.legend()
    return figure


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
        print(table(lines), end="\n\n")
        plots = {"trine": trine_plot(), "errors": comparison(arguments.experiments, arguments.shots)}
    for name, plot in plots.items() if arguments.out else ():
        arguments.out.mkdir(parents=True, exist_ok=True)
        plot.savefig(arguments.out / f"incomplete-{name}.svg")


if __name__ == "__main__":
    main()
