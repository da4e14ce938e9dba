import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

from jaxtomo.algebra import complex_functions
from jaxtomo.description.binning import bin_counts
from jaxtomo.errors import InputError
from jaxtomo.models.readouts.photons import bin_weights, detector_tangent, detector_transition
from jaxtomo.models.simulation.photon_shots import binned_transition, draw_photons

EDGES = (0, 8, 16.5, 27, 33)
WEIGHTS = bin_weights(EDGES, 42)


@jax.jit
def two_ions(rates):
    return detector_transition(*rates, 2, WEIGHTS)


forward, reverse = jax.jit(jax.jacfwd(two_ions)), jax.jit(jax.jacrev(two_ions))


def poisson_bins(mean, edges):
    return np.diff([0, *stats.poisson.cdf(edges, mean), 1])


def master_equation(rates):
    """``two_ions`` from the Markov chain on (bright ions, counts so far). It holds for negative rates too."""
    background, bright, depump, repump = rates
    size, k = EDGES[-1] + 1, np.arange(3)
    flips = np.diag(depump * k[1:], -1) + np.diag(repump * (2 - k[:-1]), 1)
    generator = np.kron(flips - np.diag(flips.sum(1)), np.eye(size))
    generator += np.kron(np.diag(background + bright * k), np.eye(size, k=1) - np.eye(size))
    below = linalg.expm(generator)[::size].reshape(3, 3, size).sum(1).cumsum(1)
    return np.diff(below[:, np.array(EDGES, int)], prepend=0, append=1)


RATES = [
    (2, 20, 0, 0),
    (0, 20, 0, 0),
    (2, 20, 0.05, 0),
    (0, 20, 0, 0.02),
    (2, 20, 0.3, 0.1),
    (3, 30, 8, 15),
    (1, 0, 0, 0),
    (1, 0.7, 0.1, 0.1),
]


@pytest.mark.parametrize("rates", RATES)
def test_values_match_the_master_equation(rates):
    transition = two_ions(jnp.array(rates, float))
    assert (transition > 0).all()
    np.testing.assert_allclose(transition, master_equation(rates), rtol=0, atol=1e-13)
    np.testing.assert_allclose(binned_transition((2,), (EDGES,), *rates), master_equation(rates), rtol=0, atol=1e-9)


@pytest.mark.parametrize("rates", RATES)
def test_derivatives_match_the_master_equation(rates):
    rates = np.array(rates, float)
    expected = np.stack([master_equation(rates + 1e-20j * step).imag * 1e20 for step in np.eye(4)], -1)
    np.testing.assert_allclose(forward(rates), expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(reverse(rates), expected, rtol=0, atol=1e-10)


def test_float32_batches_stay_float32():
    rates = jnp.array(RATES, jnp.float32)
    batch = jax.vmap(two_ions)(rates)
    assert batch.dtype == jnp.float32 and (batch > 0).all()
    np.testing.assert_allclose(batch, [master_equation(row) for row in RATES], rtol=0, atol=1e-5)
    assert np.isfinite(jax.vmap(reverse)(rates)).all()
    jax.export.export(reverse, platforms=["cuda"])(rates[0])


def test_many_ions_without_flips_are_poisson_whatever_the_edges():
    edges = (-3, 10, 150, 400, 1e9)
    expected = [poisson_bins(2 + 20 * k, edges) for k in range(22)]
    transition = jax.jit(detector_transition, static_argnums=4)(2, 20, 0, 0, 21, bin_weights(edges, 422))
    np.testing.assert_allclose(transition, expected, rtol=0, atol=1e-13)
    np.testing.assert_allclose(binned_transition((21,), (edges,), 2, 20), expected, rtol=0, atol=1e-9)


def test_depumping_matches_an_integral_over_the_flip_time():
    flipped, _ = integrate.quad_vec(lambda t: 0.4 * np.exp(-0.4 * t) * poisson_bins(1 + 25 * t, EDGES), 0, 1)
    expected = flipped + np.exp(-0.4) * poisson_bins(26, EDGES)
    np.testing.assert_allclose(binned_transition((1,), (EDGES,), 1, 25, 0.4)[1], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("rates", [(5, 1000, 0.5, 0.2), (5, 1000, 300, 200), (0, 3, 100, 100)])
def test_the_quadrature_keeps_up_with_large_rates(rates):
    edges = (1, 10, 100, 400, 500, 990)
    expected = jax.jit(detector_transition, static_argnums=4)(*rates, 1, bin_weights(edges, 1005))
    np.testing.assert_allclose(binned_transition((1,), (edges,), *rates), expected, rtol=0, atol=1e-9)


def test_crosstalk_without_flips_is_a_product_of_poissons():
    edges = ((3,), (2, 9), (5,))
    transition = binned_transition((1, 1, 1), edges, [1, 2, 3], [10, 20, 30], crosstalk=0.1)
    for row, (a, b, c) in zip(transition, itertools.product([0, 1], repeat=3), strict=True):
        means = 1 + 9 * a + 2 * b, 2 + a + 16 * b + 3 * c, 3 + 2 * b + 27 * c
        np.testing.assert_allclose(row, np.einsum("a,b,c", *map(poisson_bins, means, edges)).ravel(), atol=1e-12)


def test_a_chain_with_vanishing_crosstalk_is_a_product():
    arguments = (1,) * 5, ((3,), (2, 9), (5,), (), (4,)), 0.5, [10, 20, 30, 15, 12], 0.3, 0.1
    np.testing.assert_allclose(binned_transition(*arguments, 1e-14), binned_transition(*arguments), atol=1e-9)


@pytest.mark.parametrize(
    ("ions", "edges", "rates"),
    [
        ((2,), (EDGES,), (2, 20, 0, 0, 0)),
        ((2,), (EDGES,), (2, 20, 3, 2, 0)),
        ((2, 1), ((4, 20), (6,)), ([1, 2], [15, 10], 0.3, 0, 0)),
        ((1, 1, 1, 1), ((3,), (4, 12), (5,), (2,)), ([1, 2, 0.5, 1], [10, 20, 14, 8], 0.8, 0.4, 0.15)),
    ],
)
def test_drawn_photons_follow_the_exact_distribution(ions, edges, rates):
    rng, shots = np.random.default_rng(0), 40_000
    outcomes = itertools.product(*(range(count + 1) for count in ions))
    photons = [draw_photons(rng, np.tile(outcome, (shots, 1)), ions, *rates) for outcome in outcomes]
    seen = np.array([bin_counts(row, np.ones(shots, int), edges) for row in photons])
    expected = shots * binned_transition(ions, edges, *rates)
    common = expected > 5
    statistic = ((seen - expected)[common] ** 2 / expected[common]).sum()
    assert stats.chi2.sf(statistic, common.sum() - len(seen)) > 1e-4
    assert stats.poisson.sf(seen[~common].sum() - 1, expected[~common].sum()) > 1e-4


def test_no_shots_give_no_photons():
    assert draw_photons(np.random.default_rng(0), np.zeros((0, 2), int), (1, 3), 1, 10, 0.1).shape == (0, 2)


@pytest.mark.parametrize(("ions", "crosstalk"), [((2, 1), 0.1), ((1, 1, 1), 0.6)])
def test_impossible_crosstalk_is_refused(ions, crosstalk):
    with pytest.raises(InputError, match="crosstalk"):
        binned_transition(ions, ((3,),) * len(ions), 1, 10, crosstalk=crosstalk)


# The last rates make the matrix's two eigenvalues nearly equal at the first point of the Fourier sum.
@pytest.mark.parametrize("rates", [*RATES, (1, 20, 0.25, 0.25)])
def test_the_closed_derivatives_match_differences_of_the_master_equation(rates):
    transition, slopes = detector_tangent(tuple(map(float, rates)), 2, WEIGHTS)
    steps = 1e-5 * np.eye(4)
    expected = [(master_equation(rates + step) - master_equation(rates - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(transition, master_equation(rates), rtol=0, atol=1e-13)
    np.testing.assert_allclose(slopes, expected, rtol=0, atol=1e-8)


def test_the_complex_functions_match_numpy():
    z = np.random.default_rng(0).normal(size=(2000, 2)) @ [3, 30j]
    np.testing.assert_allclose(complex_functions.exp(z), np.exp(z), rtol=3e-14)
    np.testing.assert_allclose(complex_functions.root(z) ** 2, z, rtol=1e-14)
    np.testing.assert_allclose(complex_functions.reciprocal(z), 1 / z, rtol=1e-14)
