"""The batch-last transform and the small-matrix kernels, against vmap and NumPy."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import random_state

from jaxtomo.algebra import hermitian
from jaxtomo.algebra.lanes import across_lanes


def test_lanes_agree_with_vmap_on_loops_products_and_primitives_without_a_rule():
    constant = np.arange(12.0).reshape(3, 4) / 10

    def function(argument):
        matrix, limit = argument
        grown, steps = jax.lax.while_loop(
            lambda c: c[0].sum() < limit, lambda c: (c[0] * 1.5, c[1] + 1), (matrix**2, 0)
        )
        total, rows = jax.lax.scan(lambda c, i: (c + grown[i], c.max()), jnp.zeros(4), jnp.arange(3))
        product = jnp.einsum("ab,cb,cd->da", grown, constant, matrix)
        return steps, total, rows, product, jnp.linalg.eigvalsh(matrix @ matrix.T), matrix[::2].ravel()[steps % 8], 1.0

    rng = np.random.default_rng(0)
    argument = rng.normal(size=(7, 3, 4)), rng.uniform(1, 500, 7)
    ours, theirs = jax.jit(across_lanes(function))(argument), jax.jit(jax.vmap(function))(argument)
    assert len(set(np.asarray(ours[0]))) > 2
    for own, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("size", [1, 4, 9, 24])
def test_cholesky_and_the_lowest_eigenvalue(size):
    rng = np.random.default_rng(size)
    states = np.array([random_state(rng, size) for _ in range(20)])
    lower, inverse = hermitian.cholesky(states)
    np.testing.assert_allclose(lower, np.linalg.cholesky(states), atol=1e-11)
    np.testing.assert_allclose(inverse @ lower, np.broadcast_to(np.eye(size), states.shape), atol=1e-9)

    shifted = states - np.linalg.eigvalsh(states)[:, :1, None] * np.eye(size)
    assert hermitian.is_positive(shifted + 1e-9 * np.eye(size)).all()
    assert not hermitian.is_positive(shifted - 1e-9 * np.eye(size)).any()

    lowest, bound = np.linalg.eigvalsh(-states)[:, 0], hermitian.lowest_eigenvalue_bound(-states)
    assert (bound <= lowest + 1e-12).all()
    np.testing.assert_allclose(bound, lowest, rtol=0.02)


def test_large_stacks_can_be_decomposed_from_several_threads():
    states = np.array([random_state(np.random.default_rng(seed), 32) for seed in range(16)])

    @jax.jit
    def both(stack):
        return hermitian.eigenvalues(stack), across_lanes(jnp.linalg.eigvalsh)(stack @ stack)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: jax.block_until_ready(both(states)), range(40)))
    np.testing.assert_allclose(results[-1], [np.linalg.eigvalsh(states), np.linalg.eigvalsh(states) ** 2], atol=1e-14)
