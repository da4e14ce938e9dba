"""Newton's linear system gives the same steps whether it is solved as one matrix or state by state."""

from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtomo as jt
from jaxtomo.core import Problem
from jaxtomo.solvers import newton
from jaxtomo.solvers.loop import Effort, solve
from jaxtomo.solvers.newton_system import ByStates, Joint, quadratic_model

TEN_STATES = jt.load(Path(__file__).parent / "fixtures/answers/ten-states.toml")


@pytest.mark.parametrize("noise", ["free", "poisson"])
def test_both_forms_take_the_same_steps(monkeypatch, noise):
    readout = replace(TEN_STATES.readout, noise=noise)
    model, counts = jt.prepare(replace(TEN_STATES, runs=TEN_STATES.runs[:16], readout=readout))
    problem = Problem(model, jnp.asarray(counts, float), jnp.full(2, 1e-4))
    fits = []
    for form in (Joint, ByStates):
        monkeypatch.setattr(newton, "quadratic_model", lambda *arguments, form=form: form(*arguments[:-1]))
        fits.append(jax.jit(lambda: solve(problem, jt.Newton(), model.start(problem.counts), Effort(100), 40))())
    joint, by_states = fits
    assert joint.converged and by_states.converged
    np.testing.assert_allclose(by_states.history, joint.history, rtol=1e-9)
    np.testing.assert_allclose(by_states.states, joint.states, atol=1e-6)
    assert not np.array_equal(by_states.states, joint.states)


def test_ten_states_are_solved_one_by_one():
    model, counts = jt.prepare(TEN_STATES)
    point = model.start(jnp.asarray(counts, float))
    evaluation = model.evaluate(counts, point)
    system = quadratic_model(model, evaluation, point.readout, evaluation.slope, False, point.readout.size)
    assert isinstance(system, ByStates)
