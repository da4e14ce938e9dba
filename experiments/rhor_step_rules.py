"""The examples of Řeháček, Hradil, Knill and Lvovsky, "Diluted maximum-likelihood algorithm for quantum tomography".

    python experiments/rhor_step_rules.py [cycle] [homodyne] [ions] [--out DIR]

cycle     One qubit with the counts (1, 2), on which plain RρR cycles, and the step rules that cure it.
homodyne  Steps to converge against ε, for 14,153 samples of vacuum plus one photon, with up to 14 photons.
ions      The same for 21,832 shots on two pairs of ions, of which only the second is rotated.

The paper's two data sets are not public. These are simulated, with states and count rates of our choosing.
"""

import argparse
import itertools
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import raw_data, table
from matplotlib.figure import Figure
from scipy import stats

import jaxtomo as jt

EPSILONS = (0.1, 0.3, 1, 3, 10, 30, 100, np.inf)


def cycle(arguments):
    model, counts = jt.prepare(
        jt.experiment(qubits=1, runs=[{"state": "s", "measure": "von-neumann", "histogram": [1, 2]}])
    )

    def run(step, epsilon):
        return jt.estimate(
            model, counts, "diluted", step=step, epsilon=epsilon, tolerance=1e-6, max_steps=1000, history=1000
        )

    def falls(found):
        return int((np.diff(found.figures["history"]) < -1e-13).sum())

    figure = Figure(layout="constrained")
    axes = figure.add_subplot(title="The RρR cycle and its cure", xlabel="step", ylabel="L(best) − L")
    axes.set(yscale="log", ylim=(1e-9, 1))
    best = np.log(4 / 27)
    lines = [["rule", "ε", "steps", "certified", "falls"]]
    fixed = [("fixed", epsilon) for epsilon in (np.inf, 25.8, 25.7, 3)]
    for step, epsilon in [*fixed, *((rule, np.inf) for rule in ("adaptive", "line-search", "random"))]:
        found = run(step, epsilon)
        lines.append([step, f"{epsilon:g}", str(found.figures["steps"]), str(found.converged), str(falls(found))])
        if epsilon != 25.8:
            left = np.maximum(best - np.asarray(found.figures["history"][:13]), 1e-9)
            axes.plot(left, "o-", label=f"ε = {epsilon:g}" if step == "fixed" else step)
    axes.legend()
    low = 1.0
    high = 100.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if falls(run("fixed", middle)) else (middle, high)
    print(table(lines), f"A fixed ε is monotone up to {low:.2f} (paper: 25.7).", sep="\n")
    return figure


def measured_basis(model, density):
    """Orthonormal Hermitian matrices (n, d, d) that span the changes of ``density`` which change a probability."""

    def hermitian(real):
        """Real matrices stand for Hermitian ones, with the same inner products."""
        return (real + real.mT) / 2 + 0.5j * (real - real.mT)

    def probabilities(change):
        return jt.probabilities(model, (density + hermitian(change))[None]).ravel()

    slopes = np.asarray(jax.jit(jax.jacfwd(probabilities))(jnp.zeros(density.shape)))
    _, sizes, directions = np.linalg.svd(slopes.reshape(len(slopes), -1), full_matrices=False)
    seen = directions[sizes > 1e-9 * sizes[0]]
    return hermitian(jnp.asarray(seen).reshape(-1, *density.shape))


@partial(jax.jit, static_argnames="cap")
def distances(model, counts, basis, epsilon, limit, goal, most, cap):
    """The last state, its largest difference from ``limit`` at each step until ``goal``, and the largest fall of L."""

    def loss(states):
        """L(frequencies) − L, which has far less rounding than L."""
        return model.sampling.half_deviance(counts, jt.probabilities(model, states)).sum()

    def going(carry):
        _, _, record, steps, _ = carry
        return (record[jnp.minimum(steps, cap)] > goal) & (steps < most)

    def advance(carry):
        states, before, record, steps, fall = carry
        states = jt.rhor_step(model, counts, states, dilution=epsilon)
        after = loss(states)
        coordinates = jnp.einsum("iab,ba->i", basis, (states - limit)[0]).real
        measured = jnp.einsum("i,iab->ab", coordinates, basis)
        record = record.at[steps + 1].set(jnp.abs(measured).max(), mode="drop")
        return states, after, record, steps + 1, jnp.maximum(fall, after - before)

    mixed = model.start(counts).states
    first = (mixed, loss(mixed), jnp.full(cap + 1, jnp.inf), 0, 0.0)
    states, _, record, _, fall = jax.lax.while_loop(going, advance, first)
    return states, record, fall


def convergence(title, model, counts, tolerances, cap):
    """The paper's figures. The limit is that of a long run, and its gap shows that it is the maximum.

    Only the measured parts are compared: on an incomplete design, the rest of the limit depends on ε.
    """
    start = model.start(counts)
    basis = measured_basis(model, start.states[0])
    limit, _, _ = distances(model, counts, basis, 30.0, start.states, 0.0, 4 * cap, cap)
    gradient = model.evaluate(counts, start._replace(states=limit)).gradient
    gap = model.space.gap(limit, gradient.states)
    rows = []
    lines = [["ε", *(f"to {tolerance:g}" for tolerance in tolerances), "largest fall of L"]]
    for epsilon in EPSILONS:
        _, record, fall = distances(model, counts, basis, float(epsilon), limit, min(tolerances), cap, cap)
        within = [np.flatnonzero(np.asarray(record) < tolerance) for tolerance in tolerances]
        rows.append([steps[0] if len(steps) else None for steps in within])
        lines.append([f"{epsilon:g}", *(str(steps or f"> {cap}") for steps in rows[-1]), f"{fall:.1g}"])
    print(table(lines), f"The limit, after {4 * cap} steps, has a gap of {gap:.1g}.", sep="\n")
    names = [f"{epsilon:g}".replace("inf", "∞") for epsilon in EPSILONS]
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(title=title, xlabel="ε", ylabel="steps", yscale="log")
    for tolerance, steps in zip(tolerances, np.array(rows, float).T, strict=True):
        axes.plot(names, steps, "o-", label=f"within {tolerance:g}")
    axes.legend()
    return figure, np.asarray(limit[0])


def homodyne(arguments):
    state = np.zeros((arguments.cutoff + 1,) * 2)
    state[:2, :2] = [[0.62, 0.38], [0.38, 0.38]]  # a superposition that has lost part of its photon
    run = {"state": "light", "measure": "homodyne", "shots": arguments.samples}
    scenario = {"cutoff": arguments.cutoff, "run": [run], "truth": {"states": {"light": {"state": state}}}}
    model, counts = jt.prepare(raw_data(scenario, arguments.seed))
    plot, limit = convergence("Homodyne tomography", model, counts, (1e-3, 1e-5, 1e-7), arguments.steps)
    print(f"The largest error of an entry is {np.abs(limit - state).max():.3f}.")
    print("On the paper's data plain RρR took 15, 30 and 49 steps.")
    return plot


def ions(arguments):
    bright = np.array([np.diag(row) for row in ([1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1])])
    photons = np.diff([stats.poisson.cdf([-1, 1, 3, 6, 10, 14, 19, np.inf], mean) for mean in (0.5, 8, 16)])
    pair = np.tensordot(photons.T, bright, 1)
    povm = np.array([np.kron(a, b) for a, b in itertools.product(pair, pair)])
    bell = np.outer(*[[1, 0, 0, 1]] * 2) / 2
    # The first pair heralds whether the second was purified.
    parts = (([0.33, 0, 0, 0.32], 0.65), ([0, 0.175, 0.175, 0], 0.2))
    state = sum(np.kron(np.diag(herald), good * bell + (1 - good) * np.eye(4) / 4) for herald, good in parts)
    pulses = [{}, *({"pulses": f"R(pi/2, {k}*pi/4)@2 R(pi/2, {k}*pi/4)@3"} for k in range(7))]
    runs = [{"state": "ions", "povm": povm, "shots": arguments.shots // len(pulses)} | pulse for pulse in pulses]
    scenario = {"qubits": 4, "run": runs, "truth": {"states": {"ions": {"state": state}}}}
    model, counts = jt.prepare(raw_data(scenario, arguments.seed))
    plot, limit = convergence("Four ions", model, counts, (1e-2, 1e-3, 1e-4, 1e-7), arguments.steps)

    def purified(density):
        herald = bright[0] + bright[2]
        return (np.trace(np.kron(herald, bell) @ density) / np.trace(np.kron(herald, np.eye(4)) @ density)).real

    entries = limit.reshape((2,) * 8)
    asymmetry = max(
        np.abs(entries - entries.transpose(1, 0, 2, 3, 5, 4, 6, 7)).max(),
        np.abs(entries - entries.transpose(0, 1, 3, 2, 4, 5, 7, 6)).max(),
        np.abs(limit * np.kron(1 - np.eye(4), np.ones((4, 4)))).max(),
    )
    print(f"The purified pair's fidelity is {purified(limit):.3f} (true {purified(state):.3f}).")
    print(f"The limit keeps the decohered, symmetrised form to {asymmetry:.0e}.")
    return plot


def main():
    examples = {command.__name__: command for command in (cycle, homodyne, ions)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("examples", nargs="*", help="the default is all three")
    parser.add_argument("--samples", type=int, default=14_153)
    parser.add_argument("--cutoff", type=int, default=14)
    parser.add_argument("--shots", type=int, default=21_832)
    parser.add_argument("--steps", type=int, default=4000, help="the most in one run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="write the plots into this folder")
    arguments = parser.parse_args()
    if not set(arguments.examples) <= set(examples):
        parser.error(f"choose from {', '.join(examples)}")
    with jax.enable_x64(True):
        for name in arguments.examples or examples:
            print(f"\n{name}")
            plot = examples[name](arguments)
            if arguments.out:
                arguments.out.mkdir(parents=True, exist_ok=True)
                plot.savefig(arguments.out / f"rhor-{name}.svg")


if __name__ == "__main__":
    main()
