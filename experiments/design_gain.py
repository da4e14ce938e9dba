"""Designed experiments beside the best split over a grid of pulses, and beside their inputs in fresh studies.

python experiments/design_gain.py [experiments in each study]
"""

import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
from common import loaded, two_ions
from scipy import stats

import jaxtomo as jt

EDGES = (8, 16, 27, 33)
BELL = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def paper(white_noise):
    document = two_ions()
    document["readout"] = {"kind": "collective", "edges": list(EDGES)}
    document["truth"]["states"]["bell"]["white_noise"] = white_noise
    return document


def rotation(theta, phi):
    """R(θ, φ) = exp(−iθ/2 (X cos φ + Y sin φ))."""
    axis = np.cos(phi) * PAULIS[1] + np.sin(phi) * PAULIS[2]
    return np.cos(theta / 2) * PAULIS[0] - 1j * np.sin(theta / 2) * axis


def grid_optimum(scenario, steps=24):
    """The least variance for one shot, by Elfving's theorem: (min Σ |u_run|)² with Σ scores_runᵀ u_run = gradient."""
    noise = scenario["truth"]["states"]["bell"]["white_noise"]
    state = (1 - noise) * BELL + noise * np.eye(4) / 4
    means = scenario["truth"]["readout"]["poisson"]
    transition = np.diff([stats.poisson.cdf([-1, *EDGES, np.inf], mean) for mean in means])
    paulis = np.array([np.kron(a, b) for a in PAULIS for b in PAULIS])[1:]
    povm = np.array([np.diag(diagonal) for diagonal in ([1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1])])
    moves = np.eye(5)[1:] - np.eye(5)[0]
    angles = np.linspace(0, np.pi, steps + 1)
    runs = [(False, theta, 0) for theta in angles] + [(True, theta, phi) for theta in angles for phi in angles[:-1]]
    blocks = []
    for probe, theta, phi in runs:
        unitary = np.kron(*[rotation(theta, phi)] * 2)
        effects = unitary.conj().T @ povm @ unitary
        populations = np.einsum("kab,ba->k", effects, state if probe else np.diag([0, 0, 0, 1])).real
        on_state = probe * np.einsum("kab,iba,kc->ci", effects, paulis, transition).real
        on_readout = np.einsum("k,mc->ckm", populations, moves).reshape(5, -1)
        blocks.append(np.hstack([on_state, on_readout]) / np.sqrt(np.maximum(populations @ transition, 1e-9))[:, None])
    gradient = np.pad(np.einsum("iab,ba->i", paulis, BELL).real, (0, 12))
    weights = cp.Variable((len(runs), 5))
    seen = np.concatenate(blocks).T @ cp.vec(weights, order="C")
    problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(weights, axis=1))), [seen == gradient])
    return problem.solve(cp.CLARABEL) ** 2


def studied(scenario, experiments):
    plan = {"scenario": scenario, "experiments": experiments, "replicates": 0, "methods": [], "seed": 12345}
    row = next(row for row in jt.study(plan).to_dict()["rows"] if row["observable"] == "fidelity")
    return f"{row['rmse']:.5f} ± {row['rmse_se']:.5f}"


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    for noise in (0.4, 0.01):
        given = paper(noise)
        result = jt.design(loaded(given))
        document = result.to_dict()
        print(f"white noise {noise}\n{result}")
        if document["criterion"] == "cramer_rao":
            ratio = document["designed"]["cramer_rao"] ** 2 * document["shots"] / grid_optimum(given)
            print(f"variance over that of the best split on the grid: {ratio:.3f}")
        with tempfile.TemporaryDirectory() as folder:
            result.save(folder)
            after = studied(str(Path(folder, "scenario.toml")), count)
        print(f"study RMSE: input {studied(given, count)}, designed {after}\n", flush=True)
