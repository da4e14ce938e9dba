"""Both bounding solvers, against each other, a plain cvxpy program and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from examples import BELL, SECOND_BRIGHT, expectation, paper_scenario, random_state

from jaxtomo.models.simulation.scenario import prepare_scenario
from jaxtomo.solvers.bounds import convex
from jaxtomo.uncertainty.engine import Engine
from jaxtomo.uncertainty.kernels import points


@pytest.fixture(scope="module")
def paper():
    return prepare_scenario(paper_scenario())


def both(paper, states, operators):
    engine, basis = Engine.of(paper.model, paper.counts), paper.bases[0]
    reported = [
        convex.bounds(basis, state, operator[None])[0] for state, operator in zip(states, operators, strict=True)
    ]
    return np.array(reported), engine.bounds(basis, np.array(states, complex), np.array(operators))


def test_the_paper_measures_seven_dimensions(paper):
    assert len(paper.bases[0]) == 7


@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize("bell", [0, 0.99, 1 - 1e-8])
def test_the_batched_solver_matches_cvxpy(paper, rank, bell):
    rng = np.random.default_rng(rank)
    states = [bell * BELL + (1 - bell) * random_state(rng, 4, rank) for _ in range(8)]
    operators = [random_state(rng, 4, 1) - random_state(rng, 4, 1) for _ in states]
    reported, batched = both(paper, states, operators)
    np.testing.assert_allclose(batched, reported, atol=1e-5, equal_nan=False)


def test_both_match_the_program_as_the_paper_writes_it(paper):
    pytest.importorskip("scs")
    rng = np.random.default_rng(0)
    state, operator = random_state(rng, 4), random_state(rng, 4, 1)
    other = cp.Variable((4, 4), hermitian=True)
    same = [
        cp.real(cp.trace(effect @ other)) == expectation(effect, state)
        for effect in paper.design.effects.reshape(-1, 4, 4)
    ]
    value = cp.real(cp.trace(operator @ other))
    expected = [
        cp.Problem(goal(value), [other >> 0, *same]).solve(cp.SCS, eps=1e-9) for goal in (cp.Minimize, cp.Maximize)
    ]
    assert expected[1] - expected[0] > 0.1
    for found in both(paper, [state], [operator]):
        np.testing.assert_allclose(found[0], expected, atol=1e-5)


def test_closed_forms_also_at_pure_states(paper):
    # With weights T and S on (|01> ± |10>)/√2, the population of |01> lies within (√T ± √S)² / 2.
    triplet, singlet = (np.outer([0, 1, sign, 0], [0, 1, sign, 0]) / 2 for sign in (1, -1))
    weights = np.array([[0, 0], [0.0025, 0.0025], [0.01, 1e-9], [0.3, 0.1], [1, 0], [0.5, 0.5]])
    states = [(1 - t - s) * BELL + t * triplet + s * singlet for t, s in weights] + [SECOND_BRIGHT]
    expected = [*(np.sqrt(weights) @ [[1, 1], [-1, 1]]) ** 2 / 2, [0, 1]]
    for found in both(paper, states, [SECOND_BRIGHT] * len(states)):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_qubit_that_is_measured_along_one_axis_has_the_bounds_of_a_disc(paper):
    rng = np.random.default_rng(0)
    states, operators = (np.array([random_state(rng, 2, rank) for _ in range(500)]) for rank in (2, 1))
    basis = np.array([np.eye(2), np.diag([1, -1])], complex) / 2**0.5
    up = states[:, 0, 0].real
    centres = (up * operators[:, 0, 0] + (1 - up) * operators[:, 1, 1]).real
    radii = 2 * np.sqrt(up * (1 - up)) * np.abs(operators[:, 0, 1])
    found = Engine.of(paper.model, paper.counts).bounds(basis, states, operators)
    np.testing.assert_allclose(found, np.stack([centres - radii, centres + radii], 1), atol=1e-5, equal_nan=False)


def test_bounds_of_replicates_in_single_precision_are_found_in_double(paper):
    engine = Engine.of(paper.model, paper.counts, tolerance=0.05, float32=True)
    assert engine.float32
    pure = prepare_scenario(paper_scenario(white_noise=0)).counts[None]
    fits = engine.fit(pure, points(engine.fit(pure)))
    found = engine.bounds(paper.bases[0], fits["states"][:, 0], SECOND_BRIGHT[None])
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, both(paper, fits["states"][:, 0], SECOND_BRIGHT[None])[0], atol=1e-5)
