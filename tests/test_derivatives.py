"""Derivatives of the fit and the bounds, against differences of refits and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import BELL, SECOND_BRIGHT, one_qubit, paper_document, paper_scenario, scenario

import jaxtomo as jt
from jaxtomo.algebra.pytree import in_precision
from jaxtomo.models.designs.dense import Design
from jaxtomo.models.revision import corrected
from jaxtomo.solvers.bounds import convex
from jaxtomo.uncertainty.extremes import bounds
from jaxtomo.uncertainty.information import fisher

HALF_PULSES = np.array([1, 3, 5, 7])
Z, DARK = np.diag([1.0, -1]), np.diag([1.0, 0, 0, 0])


@pytest.fixture(scope="module")
def model():
    return jt.prepare(paper_scenario(), adjustable=True)[0]


def drawn(white_noise, seed):
    expected = np.array(jt.prepare(paper_scenario(white_noise))[1])
    return np.random.default_rng(seed).multinomial(5000, expected / expected.sum(1, keepdims=True)).astype(float)


def figures(model, counts, angles, known):
    """The lower bounds of the fidelity and of both ions dark, and both bounds of one that is never identifiable."""
    model, operators = model.adjusted(angles=angles, known=known), jnp.array([BELL, SECOND_BRIGHT, DARK])
    found = jax.vmap(lambda operator: bounds(model, counts, operator))(operators)
    values = jnp.array([found.lower[0], found.lower[1], found.upper[1], found.lower[2]])
    return values, values


slopes = jax.jit(jax.jacrev(figures, (1, 2, 3), has_aux=True))


def difference(function, step):
    """Central differences at two steps, extrapolated."""
    near, far = ((function(width) - function(-width)) / (2 * width) for width in (step, 2 * step))
    return (4 * near - far) / 3


@pytest.mark.parametrize(("white_noise", "seed"), [(0.3, 0), (0.01, 0), (0.01, 1), (0.01, 2), (0, 0), (0, 1)])
def test_estimate_and_bounds_match_refits(model, white_noise, seed):
    counts, rng = drawn(white_noise, seed), np.random.default_rng(seed)
    turn, tilt = np.zeros(model.angles.shape), np.zeros(model.known.shape)
    turn[HALF_PULSES], tilt[0, 3, 1], tilt[0, 1, 3] = rng.normal(size=(4, 1, 2)), 1, 1
    change = rng.normal(size=counts.shape) * np.sqrt(counts)

    def check(angles, argument, direction, step):
        arguments = [counts, angles, model.known]
        found = slopes(model, *arguments)[0][argument].real[:, direction != 0] @ direction[direction != 0]

        def moved(size):
            return slopes(
                model,
                *(
                    argument_value + size * direction if i == argument else argument_value
                    for i, argument_value in enumerate(arguments)
                ),
            )

        expected = difference(lambda size: moved(size)[1], step)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * np.abs(expected).max())

    assert np.isfinite(slopes(model, counts, model.angles, model.known)[0][0]).all()
    check(model.angles, 0, change, 1e-3)
    check(model.angles, 2, tilt, 5e-6)
    # The paper's angles are special: there the bounds have corners.
    check(model.angles + 0.02 * turn, 1, turn, 2e-5)


def test_bounds_are_those_of_cvxpy(model):
    counts = drawn(0.3, 0)
    values = slopes(model, counts, model.angles, model.known)[1]
    state = np.array(jt.fit(model, counts, 1e-4).states[0])
    basis = Design.of(paper_scenario()).bases()[0]
    np.testing.assert_allclose(values[1:3], convex.bounds(basis, state, SECOND_BRIGHT[None])[0], atol=1e-5)
    assert values[2] - values[1] > 0.05


def test_a_derivative_that_does_not_exist_is_nan(model):
    # Noiseless counts of a pure state: the fit leaves the boundary in one direction and stays on it in the other.
    (by_counts, _, _), values = slopes(model, np.array(jt.prepare(paper_scenario(0))[1]), model.angles, model.known)
    assert np.isnan(by_counts[0]).all() and values[0] == pytest.approx(1, abs=1e-6)

    # Any change in the area of the unknown state's pi pulse makes more of that state visible.
    counts, turn = drawn(0.3, 0), np.zeros(model.angles.shape)
    turn[6, 0, 0] = 1
    (_, by_angles, _), middle = slopes(model, counts, model.angles, model.known)
    np.testing.assert_array_equal(np.isnan(by_angles[3]), turn)
    assert np.isnan(by_angles[2, 5]).any()  # Many states attain this bound, and the angle favours some.
    above, below = (slopes(model, counts, model.angles + h * turn, model.known)[1][2] for h in (1e-3, -1e-3))
    assert middle[2] - above > 1e-4 and middle[2] - below == pytest.approx(float(middle[2] - above), rel=0.01)  # a jump


def test_errors_agree_with_the_written_pulses():
    document = paper_document()
    document["run"][5]["pulses"] = "R(0.3, 1)@1 Rz(0.7)@0 R(1.1, 2)"
    experiment = scenario(document)
    found = jax.jit(lambda traced: traced.with_errors(jnp.array([0.1, 0.2, 0.05, 0])).measurement)(
        jt.prepare(experiment, adjustable=True)[0]
    )
    expected = Design.of(corrected(experiment, {"pulse_area": 0.1, "pulse_phase": 0.2, "impurity": 0.05})).measurement()
    np.testing.assert_allclose(found.effects, expected.effects, atol=1e-14)
    np.testing.assert_allclose(found.known, expected.known, atol=1e-14)


def qubit_z(model, counts):
    return jnp.trace(Z @ jt.fit(model, counts).states[0]).real


def test_one_qubit_in_closed_form_in_both_modes():
    model, inside = jt.prepare(one_qubit({"X": [60, 40], "Y": [45, 55], "Z": [70, 30]}))
    batch = jnp.array(
        [inside, [[50, 50], [50, 50], [50, 50]], [[90, 10], [60, 40], [95, 5]], [[50, 50], [50, 50], [9, 0]]]
    )
    reverse = jax.jit(jax.vmap(jax.grad(qubit_z, 1), (None, 0)))(model, batch)
    # z = (a − b)/(a + b), also at the fully mixed state, whose eigenvalues are equal.
    np.testing.assert_allclose(reverse[0], [[0, 0], [0, 0], [0.006, -0.014]], atol=1e-9)
    np.testing.assert_allclose(reverse[1], [[0, 0], [0, 0], [0.01, -0.01]], atol=1e-9)
    # An outcome that was never seen has the one-sided derivative.
    np.testing.assert_allclose(reverse[3], [[0, 0], [0, 0], [0, -2 / 9]], atol=1e-4)
    forward = jax.jacfwd(qubit_z, 1)(model, batch[2])
    np.testing.assert_allclose(forward, reverse[2], rtol=1e-6)
    change = np.array([[1.0, -2], [0.5, 1], [2, 1]])
    expected = difference(lambda h: np.trace(Z @ jt.fit(model, batch[2] + h * change, 1e-9).states[0]).real, 0.05)
    assert (forward * change).sum() == pytest.approx(expected, rel=1e-5)

    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        single = jax.grad(qubit_z, 1)(*in_precision((model, batch[2]), np.float32))
    np.testing.assert_allclose(single, forward, atol=2e-3 * np.abs(forward).max())
    with pytest.raises(jt.InputError, match="first derivatives only"):
        jax.hessian(qubit_z, 1)(model, inside)


def test_fisher_information_of_a_qubit():
    model, counts = jt.prepare(one_qubit({"X": [600, 400], "Y": [450, 550], "Z": [700, 300]}))
    found = fisher(model, counts, Z)
    assert found.cramer_rao == pytest.approx(np.sqrt((1 - 0.4**2) / 1000), rel=1e-5)
    assert found.delta == pytest.approx(float(found.cramer_rao), rel=1e-5)
    along_z = np.einsum("iab,ba->i", found.basis, Z).real / 2
    assert along_z @ found.information @ along_z == pytest.approx(1000 / (1 - 0.4**2), rel=1e-5)
    assert fisher(model, counts.at[2].set(0), Z).cramer_rao == np.inf
    with pytest.warns(UserWarning, match="boundary"):
        assert fisher(model, counts.at[2].set(jnp.array([995, 5])), Z).near_boundary


def test_bad_arguments_are_named(model):
    counts = drawn(0.3, 0)
    for operator, state, message in ((Z, 0, "4 x 4"), (BELL, 1, "below 1"), (np.triu(BELL), 0, "not Hermitian")):
        with pytest.raises(jt.InputError, match=message):
            bounds(model, counts, operator, state=state)
    with pytest.raises(jt.InputError, match=r"like `model.angles`"):
        model.adjusted(angles=np.zeros(3))
