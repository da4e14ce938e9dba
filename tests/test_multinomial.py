import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxtomo.algebra.multinomial import multinomial

LEVEL = 1e-5  # About a hundred statistical tests share a false-alarm rate of 1e-3.
DRAWS = 100_000
TABLE = np.tile([0.3, 1e-3, 0.2, 1e-12, 0.499], (8, 1))

BINOMIALS = [(1, 0.5), (5, 0.9), (19, 0.5), (20, 0.5), (23, 0.45), (5000, 1e-5), (5000, 0.00199), (5000, 0.00201)]
BINOMIALS += [(5000, 0.3), (5000, 0.9999), (2**24, 0.5), (2**24 - 1, 0.7), (2**24, 1e-7), (2**24, 1e-6)]


@jax.jit
def replicates(indices, shots, probabilities):
    return jax.vmap(lambda i: multinomial(jax.random.fold_in(jax.random.key(0), i), shots, probabilities))(indices)


def binomial_p_value(draws, n, p):
    edges = np.unique(np.floor(n * p + np.sqrt(n * p * (1 - p)) * np.linspace(-4, 4, 41)))
    below = stats.binom.cdf(edges, n, p)
    edges = edges[np.minimum(below, 1 - below) * len(draws) > 5]
    expected = len(draws) * np.diff([0, *stats.binom.cdf(edges, n, p), 1])
    return stats.chisquare(np.bincount(np.searchsorted(edges, draws), minlength=len(expected)), expected).pvalue


@pytest.mark.parametrize(
    ("dtype", "n", "p"),
    [(dtype, *case) for dtype in ("float64", "float32") for case in BINOMIALS]
    + [("float64", 10**12, p) for p in (0.5, 0.123, 3e-12, 2e-11, 1 - 1e-9)],
)
def test_two_bins_are_binomial(dtype, n, p):
    probabilities = np.tile(np.array([p, 1 - p], dtype), (DRAWS, 1))
    with jax.enable_x64(dtype == "float64"):
        draws = np.asarray(multinomial(jax.random.key(n), np.full(DRAWS, n, dtype), probabilities))
    assert draws.dtype == dtype
    assert (draws >= 0).all() and (draws == np.floor(draws)).all() and (draws.sum(1, dtype=float) == n).all()
    assert binomial_p_value(draws[:, 0], n, p) > LEVEL


def test_the_joint_distribution_is_multinomial():
    p = np.array([0.2, 0.0, 0.45, 0.0, 0.35])
    draws = np.asarray(replicates(np.arange(20_000), np.full(8, 60), np.tile(p, (8, 1)))).reshape(-1, 5)
    assert not draws[:, [1, 3]].any()
    tables, seen = np.unique(draws, axis=0, return_counts=True)
    expected = len(draws) * stats.multinomial.pmf(tables, 60, p)
    common = expected > 20
    seen, expected = (np.append(x[common], len(draws) - x[common].sum()) for x in (seen, expected))
    assert stats.chisquare(seen, expected).pvalue > LEVEL


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_runs_and_replicates_are_independent(dtype):
    draws = np.asarray(replicates(np.arange(20_000), np.full(8, 5000), TABLE.astype(dtype)), float)
    assert (draws.sum(-1) == 5000).all()
    for c in (0, 1, 2, 4):
        assert binomial_p_value(draws[..., c].ravel(), 5000, TABLE[0, c]) > LEVEL
    pairs = draws[..., :3].reshape(10_000, 48)  # Two neighbouring replicates, with all their runs.
    apart = np.kron(np.triu(np.ones((16, 16)), 1), np.ones((3, 3))) > 0
    for series in (pairs, np.abs(pairs - pairs.mean(0))):
        scores = np.corrcoef(series.T)[apart] * np.sqrt(len(pairs))
        assert np.abs(scores).max() < stats.norm.isf(LEVEL / 2 / scores.size)


def test_many_bins():
    p = np.random.default_rng(0).dirichlet(np.ones(103))
    draws = np.asarray(multinomial(jax.random.key(0), np.full(5000, 3000), np.tile(p, (5000, 1))))
    assert (draws.sum(1) == 3000).all()
    assert stats.chisquare(draws.sum(0), draws.sum() * p).pvalue > LEVEL
    assert all(binomial_p_value(draws[:, c], 3000, p[c]) > LEVEL for c in (0, 50, 102))


def test_certain_outcomes_and_no_shots():
    probabilities = np.vstack([np.eye(5), TABLE[0], np.zeros(5), [-1e-17, 1, 0, 0, -1e-17]])
    shots = np.array([1, 7, 5000, 10**12, 3, 0, 0, 9])
    assert (replicates(np.arange(20_000), shots, probabilities) == shots[:, None] * probabilities.round()).all()
    assert multinomial(jax.random.key(0), np.array([4, 0]), np.ones((2, 1))).tolist() == [[4], [0]]


def test_a_draw_depends_on_its_own_key_alone():
    shots = np.full(8, 5000)
    together = replicates(np.arange(20_000), shots, TABLE)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.array([17, 5, 3]))
    mixed = jax.vmap(multinomial, (0, None, 0))(keys, shots, np.stack([TABLE, TABLE[:, ::-1], TABLE]))
    np.testing.assert_array_equal(mixed[::2], together[np.array([17, 3])])


def test_it_lowers_for_cuda():
    jax.export.export(replicates, platforms=["cuda"])(jnp.arange(4), jnp.full(8, 5000), TABLE)


@pytest.mark.parametrize("bins", [2, 16, 64])
def test_the_last_bits_of_equal_probabilities_change_no_draw(bins):
    """A GPU adds them in another order. Even ones lie on every threshold, and often have two modes."""
    shots = np.repeat([10 * bins, 999, 1000], 30)
    even = np.full((len(shots), bins), 1 / bins)
    rounded = even * (1 + np.finfo(float).eps * np.random.default_rng(0).integers(-4, 5, even.shape))
    draw = jax.jit(jax.vmap(multinomial, (0, None, None)))
    keys = jax.random.split(jax.random.key(0), 64)
    np.testing.assert_array_equal(draw(keys, shots, rounded), draw(keys, shots, even))
