"""Designed experiments beside the best split over a grid of pulses, and beside their inputs in fresh studies.

python experiments/design_gain.py [experiments in each study]
"""

import sys
import tempfile
import tomllib
from importlib.resources import files
from pathlib import Path

import cvxpy as cp
import numpy as np

import jaxtomo as jt
from jaxtomo.algebra.operators import pauli_string, rotation
from jaxtomo.analysis.planning.pipeline import design
from jaxtomo.io import from_document
from jaxtomo.models.simulation.scenario import true_states, true_transition

EDGES = (8, 16, 27, 33)


def paper(white_noise):
    document = tomllib.loads(files("jaxtomo").joinpath("examples/two-ions.toml").read_text())
    document["readout"] = {"kind": "collective", "edges": list(EDGES)}
    document["truth"]["states"]["bell"]["white_noise"] = white_noise
    return document


def grid_optimum(scenario, steps=24):
    """The least variance for one shot, by Elfving's theorem: (min Σ |u_run|)² with Σ scores_runᵀ u_run = gradient."""
    state = true_states(scenario)[0]
    transition = true_transition(scenario, scenario.truth.readout, (EDGES,))
    paulis = np.array([pauli_string(a + b, scenario.space) for a in "IXYZ" for b in "IXYZ"])[1:]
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
    gradient = np.pad(np.einsum("iab,ba->i", paulis, scenario.observables["fidelity"].matrix()).real, (0, 12))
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
        given = from_document(paper(noise), ".", "paper")
        result = design(given)
        print(f"white noise {noise}\n{result}")
        if result.document["criterion"] == "cramer_rao":
            ratio = result.document["designed"]["cramer_rao"] ** 2 * result.document["shots"] / grid_optimum(given)
            print(f"variance over that of the best split on the grid: {ratio:.3f}")
        with tempfile.TemporaryDirectory() as folder:
            result.save(folder)
            after = studied(str(Path(folder, "scenario.toml")), count)
        print(f"study RMSE: input {studied(paper(noise), count)}, designed {after}\n", flush=True)
