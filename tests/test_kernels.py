"""The batch-last transform and the small-matrix kernels, against vmap and NumPy."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import paper_scenario, random_state

import jaxtomo as jt
from jaxtomo.algebra import hermitian
from jaxtomo.batching import lanes
from jaxtomo.batching.lanes import across_lanes
from jaxtomo.batching.lapack import without_lapack_batches
from jaxtomo.device import Device, using
from jaxtomo.models.simulation.scenario import prepare_scenario
from jaxtomo.solvers.loop import Effort
from jaxtomo.uncertainty import kernels


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def assert_lanes_agree_with_vmap():
    constant = np.arange(12.0).reshape(3, 4) / 10

    def function(argument):
        matrix, limit = argument
        grown, steps = jax.lax.while_loop(
            lambda c: c[0].sum() < limit, lambda c: (c[0] * 1.5, c[1] + 1), (matrix**2, 0)
        )
        total, rows = jax.lax.scan(lambda c, i: (c + grown[i], c.max()), jnp.zeros(4), jnp.arange(3))
        product = jnp.einsum("ab,cb,cd->da", grown, constant, matrix)
        chosen = jax.lax.cond(limit > 200, doubled, jax.nn.relu, doubled(jax.nn.relu(matrix) - 1))
        others = jnp.linalg.eigvalsh(matrix @ matrix.T), matrix[::2].ravel()[steps % 8], 1.0
        return steps, total, rows, product, chosen, jax.lax.reshape(matrix, (12,), (1, 0)), *others

    rng = np.random.default_rng(0)
    argument = rng.normal(size=(7, 3, 4)), rng.uniform(1, 500, 7)
    ours, theirs = jax.jit(across_lanes(function))(argument), jax.jit(jax.vmap(function))(argument)
    assert len(set(np.asarray(ours[0]))) > 2
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


@pytest.fixture
def fallen_back(monkeypatch):
    """The names of the primitives that no rule has served."""
    names, fall_back = set(), lanes._Replay.fall_back

    def watched(self, equation, inputs):
        names.add(equation.primitive.name)
        return fall_back(self, equation, inputs)

    monkeypatch.setattr(lanes._Replay, "fall_back", watched)
    return names


def test_lanes_agree_with_vmap_on_loops_products_and_primitives_without_a_rule(fallen_back):
    assert_lanes_agree_with_vmap()
    assert {"cond", "eigh", "reshape"} <= fallen_back
    assert not {"scan", "while", "jit", "dot_general"} & fallen_back


@pytest.mark.parametrize("name", ["scan", "while", "jit", "custom_jvp_call", "dot_general", "reduce_sum"])
def test_a_parameter_that_a_rule_does_not_know_falls_back_to_vmap(name, monkeypatch, fallen_back):
    monkeypatch.setitem(lanes._RULES, name, (lanes._RULES[name][0], set()))
    assert_lanes_agree_with_vmap()
    assert name in fallen_back


@pytest.mark.parametrize("operands", [lambda equation: equation.params["gone"], lambda equation: (0, 0)])
def test_a_rule_that_fails_or_misreads_falls_back_to_vmap(operands, monkeypatch, fallen_back):
    monkeypatch.setattr(lanes, "_scan_operands", operands)
    assert_lanes_agree_with_vmap()
    assert "scan" in fallen_back


def test_the_main_job_takes_the_tuned_path_on_this_version_of_jax(fallen_back):
    prepared = prepare_scenario(paper_scenario())
    model, counts = prepared.model, np.stack([prepared.counts] * 8)
    start, shared = (
        jax.vmap(model.start)(counts),
        kernels.FitInputs(model, np.full(2, 0.1), Effort(9, True, False), True, None),
    )
    jax.eval_shape(across_lanes(lambda job: kernels.fit_kernel(shared, job, jt.Newton())), (counts, start))
    jax.eval_shape(
        across_lanes(lambda state: kernels.bounds_kernel(prepared.bases[0].matrices(), (state, state))), start[0][:, 0]
    )
    assert fallen_back <= {"eigh", "gather"}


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
        return hermitian.eigenvalues(stack), without_lapack_batches(across_lanes(jnp.linalg.eigvalsh))(stack @ stack)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: jax.block_until_ready(both(states)), range(40)))
    np.testing.assert_allclose(results[-1], [np.linalg.eigvalsh(states), np.linalg.eigvalsh(states) ** 2], atol=1e-14)


@pytest.mark.parametrize("choices", [Device.cpu(), Device.gpu("H100", 10**9, "cpu")], ids=["cpu", "gpu"])
@pytest.mark.parametrize("pattern", ["ab,cb->ca", "bad,dcb->ac", "abd,cad->dbc", "a,b->ba", "ae,ebc->cab"])
def test_long_sums_and_products_with_a_shared_factor(pattern, choices):
    sizes = {"a": 13, "b": 12, "c": 3, "d": 16, "e": 100}
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(4, *map(sizes.get, axes))) for axes in pattern.split("->")[0].split(","))

    def products(pair):
        return [jnp.einsum(pattern, *factors) for factors in (pair, (left[0], pair[1]), (pair[0], right[0]))]

    with using(choices):
        found = jax.jit(across_lanes(products))((left, right))
    for lane in range(4):
        pairs = (left[lane], right[lane]), (left[0], right[lane]), (left[lane], right[0])
        for ours, pair in zip(found, pairs, strict=True):
            np.testing.assert_allclose(ours[lane], np.einsum(pattern, *pair), atol=1e-11)


def test_a_lane_that_has_stopped_does_not_keep_an_inner_loop_running():
    def function(limit):
        def step(carry):
            turn, total = carry
            # Past its last turn, a lane's inner loop would never end.
            inner = jax.lax.while_loop(lambda count: count != limit - turn, lambda count: count + 1, jnp.int64(1))
            return turn + 1, total + inner

        return jax.lax.while_loop(lambda carry: carry[0] < limit, step, (0, 0))[1]

    np.testing.assert_array_equal(jax.jit(across_lanes(function))(np.array([1, 4, 3])), [1, 10, 6])


def test_what_no_turn_changes_is_worked_out_before_the_loop():
    def halvings(scale):
        return jax.lax.while_loop(lambda value: value > 1, lambda value: value / (2 + jnp.sqrt(scale)), 10 * scale)

    scales = jnp.array([1.0, 4.0, 0.01])
    np.testing.assert_allclose(across_lanes(halvings)(scales), [10 / 27, 40 / 64, 0.1])
    assert "sqrt" in [equation.primitive.name for equation in jax.make_jaxpr(across_lanes(halvings))(scales).eqns]
