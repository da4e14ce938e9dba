"""What decides convergence agrees with the gap that is reported, and no solver passes a readout's ceiling."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo.algebra.hermitian import hermitian_part
from jaxtomo.core.problem import Problem
from jaxtomo.models.spaces.blocks import SpinBlocks
from jaxtomo.models.spaces.channels import Channels
from jaxtomo.models.spaces.density import DensityMatrices
from jaxtomo.solvers.loop import Effort, solve
from jaxtomo.uncertainty.bootstrap import Fitted, Stream, fitted
from jaxtomo.uncertainty.engine import Engine

BRIGHT = 8


def unequal_times():
    """The effects' sum is far from the identity, so the G-corrected gap is far above the plain one."""
    rows = zip("HVDR", [10_000, 90, 60, 50], [1, 0.001, 0.001, 0.001], strict=True)
    runs = [{"state": "s", "projector": name, "count": count, "time": time} for name, count, time in rows]
    return jt.prepare(jt.experiment(qubits=1, runs=runs))


SPACES = {
    "dense": lambda: DensityMatrices(1, 2),
    "rated": lambda: unequal_times()[0].space,
    "channels": lambda: Channels(1, 4, input_dimension=2),
    "blocks": lambda: SpinBlocks.of(1, 3),
}


def test_every_state_space_is_listed():
    ours = {kind for kind in jt.core.StateSpace.__subclasses__() if kind.__module__.startswith("jaxtomo.")}
    assert {type(make()) for make in SPACES.values()} == {kind for kind in ours if kind.family == "matrix"}


@pytest.mark.parametrize("name", SPACES)
def test_the_quick_test_is_that_of_the_gap(name):
    space = SPACES[name]()

    def verdicts(key):
        states = space.random(key, jnp.float64)
        noise = jax.random.normal(jax.random.fold_in(key, 1), states.shape, states.dtype)
        gradient = space.restricted(hermitian_part(noise))
        gap = space.gap(states, gradient)
        return space.gap_is_below(states, gradient, 0.99 * gap), space.gap_is_below(states, gradient, 1.01 * gap)

    below_less, below_more = jax.lax.map(verdicts, jax.random.split(jax.random.key(0), 20))
    assert not below_less.any()
    assert below_more.all()


def test_a_converged_fit_with_an_unknown_rate_is_within_its_tolerance():
    """Without the polish, as replicates are fitted."""
    model, counts = unequal_times()
    problem = Problem(model, counts, jnp.full(2, 0.01))
    fit = jax.jit(lambda problem: solve(problem, jt.Newton(), model.start(counts), Effort(100)))(problem)
    assert fit.converged
    assert fit.gap <= 0.01


def with_ceiling(share):
    """One ion, with the ceiling of its counts at this share of their true value."""
    runs = [{"state": state, "shots": 2000} for state in ("|0>", "|1>", "psi")]
    readout = {"background": 1, "bright": BRIGHT, "depump": 0.05, "repump": 0.02}
    truth = {"states": {"psi": {"state": "|+>"}}, "readout": readout}
    model, counts = jt.prepare(jt.experiment(qubits=1, runs=runs, readout={"noise": "poisson"}, truth=truth))
    guess = np.array(model.readout.guess)
    guess[1] = (share * BRIGHT - 0.5) / 1.75
    model = replace(model, readout=replace(model.readout, guess=guess, highest=1.75 * guess[:2] + 0.5))
    assert model.readout.ceiling()[1] == pytest.approx(share * BRIGHT)
    return model, counts


@pytest.mark.parametrize("solver", ["rhor", "gradient"])
def test_a_maximum_is_found_below_the_ceiling_and_never_beyond(solver):
    near = jt.fit(*with_ceiling(1.02), solver=solver)
    assert near.converged
    assert near.readout[1] == pytest.approx(BRIGHT, abs=1e-3)
    beyond = jt.fit(*with_ceiling(0.75), solver=solver)
    assert not beyond.converged
    assert 0.74 * BRIGHT < beyond.readout[1] <= 0.75 * BRIGHT
    assert beyond.iterations < jt.RhoR().max_iterations / 10


def test_a_custom_state_keeps_the_ceiling_too():
    def populations(angle):
        return jnp.diag(jnp.concatenate([jnp.cos(angle), jnp.sin(angle)]) ** 2 + 0j)[None]

    space = jt.core.ParametricStates.of(populations, jnp.ones(1))

    def fitted(model, counts):
        return jt.fit(replace(model, space=space), counts, 1e-4)._asdict()

    near = fitted(*with_ceiling(1.02))
    assert near["converged"]
    assert near["readout"][1] == pytest.approx(BRIGHT, abs=1e-3)
    beyond = fitted(*with_ceiling(0.75))
    assert not beyond["converged"]
    assert beyond["readout"][1] <= 0.75 * BRIGHT


def test_replicates_with_a_flip_rate_at_zero_are_within_their_tolerances():
    """Rare bins that stay empty give the likelihood far less curvature than is expected of them."""
    rng = np.random.default_rng(0)

    def histogram(lit):
        bright_time = np.minimum(rng.exponential(50, (len(lit), 2)), 1) * (np.arange(2) < lit[:, None])
        return np.bincount(rng.poisson(1 + 27 * bright_time.sum(1)))

    lit = {"|00>": np.full(17_500, 0), "|11>": np.full(17_500, 2), "psi": rng.binomial(2, 0.5, 40_000)}
    runs = [{"state": name, "histogram": histogram(ions)} for name, ions in lit.items()]
    model, counts = jt.prepare(jt.experiment(qubits=2, readout={"noise": "poisson"}, runs=runs))
    engine = Engine.of(model, counts)
    data = np.asarray(counts)[None]
    parent = Fitted(data, engine.fit(data, polish=True), np.zeros(1, int))
    drawn = fitted(engine, parent, np.zeros(2000, int), np.arange(2000), Stream.PARAMETRIC)
    best = replace(engine, tolerance=1e-4 * engine.tolerance).fit(drawn.counts)
    assert best["converged"].all() and drawn.fits["converged"].all()
    assert (best["statistic"] - drawn.fits["statistic"]).max() <= engine.tolerance.sum()
