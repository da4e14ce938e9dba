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
from scipy import stats

import jaxtomo as jt
from jaxtomo.algebra.hermitian import inner
from jaxtomo.core.problem import Problem
from jaxtomo.estimators.estimate import estimate
from jaxtomo.models.simulation.scenario import draw_experiment
from jaxtomo.report.plots import Plot
from jaxtomo.report.text import columns
from jaxtomo.solvers import diluted

EPSILONS = (0.1, 0.3, 1, 3, 10, 30, 100, np.inf)


def cycle(arguments):
    model, counts = jt.prepare(
        jt.experiment(qubits=1, runs=[{"state": "s", "measure": "von-neumann", "histogram": [1, 2]}])
    )

    def run(step, epsilon):
        return estimate(
            model, counts, "diluted", step=step, epsilon=epsilon, tolerance=1e-6, max_steps=1000, history=1000
        )

    def falls(found):
        return int((np.diff(found.figures["history"]) < -1e-13).sum())

    plot = Plot("The RρR cycle and its cure", "step", "L(best) − L", y_log=True, y_limits=(1e-9, 1))
    best = np.log(4 / 27)
    lines = [["rule", "ε", "steps", "certified", "falls"]]
    fixed = [("fixed", epsilon) for epsilon in (np.inf, 25.8, 25.7, 3)]
    for step, epsilon in [*fixed, *((rule, np.inf) for rule in diluted.RULES if rule != "fixed")]:
        found = run(step, epsilon)
        lines.append([step, f"{epsilon:g}", str(found.figures["steps"]), str(found.converged), str(falls(found))])
        if epsilon != 25.8:
            left = np.maximum(best - np.asarray(found.figures["history"][:13]), 1e-9)
            plot.points(range(13), left, label=f"ε = {epsilon:g}" if step == "fixed" else step, joined=True, size=4)
    low = 1.0
    high = 100.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if falls(run("fixed", middle)) else (middle, high)
    print("\n".join(columns(lines)), f"A fixed ε is monotone up to {low:.2f} (paper: 25.7).", sep="\n")
    return plot


@partial(jax.jit, static_argnames="cap")
def distances(problem, epsilon, limit, goal, most, cap):
    """The last state, its largest difference from ``limit`` at each step until ``goal``, and the largest fall of L."""

    def advance(carry):
        state, record, steps, fall = carry
        moved = diluted.step(problem, state, "fixed", epsilon, None)
        basis = problem.model.span.basis[0]
        measured = jnp.einsum("i,iab->ab", inner(basis, moved.point.states - limit), basis)
        record = record.at[steps + 1].set(jnp.abs(measured).max(), mode="drop")
        return moved, record, steps + 1, jnp.maximum(fall, moved.loss - state.loss)

    first = (diluted.init(problem, problem.model.start(problem.counts)), jnp.full(cap + 1, jnp.inf), 0, 0.0)
    state, record, _, fall = jax.lax.while_loop(
        lambda c: (c[1][jnp.minimum(c[2], cap)] > goal) & (c[2] < most), advance, first
    )
    return state, record, fall


def convergence(title, model, counts, tolerances, cap):
    """The paper's figures. The limit is that of a long run, and its gap shows that it is the maximum.

    Only the measured parts are compared: on an incomplete design, the rest of the limit depends on ε.
    """
    problem = Problem(model, counts, jnp.zeros(2))
    limit = model.start(counts).states
    last, _, _ = distances(problem, 30.0, limit, 0.0, 4 * cap, cap)
    limit = last.point.states
    gap = model.space.gap(last.point.states, last.local.gradient.states)
    rows = []
    lines = [["ε", *(f"to {tolerance:g}" for tolerance in tolerances), "largest fall of L"]]
    for epsilon in EPSILONS:
        _, record, fall = distances(problem, float(epsilon), limit, min(tolerances), cap, cap)
        within = [np.flatnonzero(np.asarray(record) < tolerance) for tolerance in tolerances]
        rows.append([steps[0] if len(steps) else None for steps in within])
        lines.append([f"{epsilon:g}", *(str(steps or f"> {cap}") for steps in rows[-1]), f"{fall:.1g}"])
    print("\n".join(columns(lines)), f"The limit, after {4 * cap} steps, has a gap of {gap:.1g}.", sep="\n")
    names = [f"{epsilon:g}".replace("inf", "∞") for epsilon in EPSILONS]
    plot = Plot(title, "ε", "steps", y_log=True, x_names=names, width=620, height=320)
    for tolerance, steps in zip(tolerances, zip(*rows, strict=True), strict=True):
        plot.points(range(len(EPSILONS)), steps, label=f"within {tolerance:g}", joined=True)
    return plot, np.asarray(limit[0])


def homodyne(arguments):
    state = np.zeros((arguments.cutoff + 1,) * 2)
    state[:2, :2] = [[0.62, 0.38], [0.38, 0.38]]  # a superposition that has lost part of its photon
    run = {"state": "light", "measure": "homodyne", "shots": arguments.samples}
    scenario = jt.experiment(cutoff=arguments.cutoff, runs=[run], truth={"states": {"light": {"state": state}}})
    model, counts = jt.prepare(draw_experiment(scenario, arguments.seed))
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
    scenario = jt.experiment(qubits=4, runs=runs, truth={"states": {"ions": {"state": state}}})
    model, counts = jt.prepare(draw_experiment(scenario, arguments.seed))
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
                plot.save(arguments.out / f"rhor-{name}.svg")


if __name__ == "__main__":
    main()
