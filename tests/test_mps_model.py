"""The likelihood, the draws and the figures of a matrix product, against density matrices."""

from functools import partial, reduce
from itertools import product

import jax
import numpy as np
import pytest
from scipy.stats import chi2, unitary_group

import jaxtomo as jt
from jaxtomo import policy
from jaxtomo.algebra.chains import padded
from jaxtomo.algebra.operators import PAULIS, reduced
from jaxtomo.algebra.space import Space
from jaxtomo.description.truth import TrueState
from jaxtomo.device import Device, using
from jaxtomo.direct.planning.parent import generators
from jaxtomo.models.simulation.chain_values import value_in
from jaxtomo.mps import sight
from jaxtomo.mps.ansatz import NOISES, ChainPoint
from jaxtomo.mps.arranging import Sampled, arranged
from jaxtomo.mps.chart import isometric
from jaxtomo.mps.contraction import FittedChain, stored_tensors
from jaxtomo.mps.layouts import Rows, Table
from jaxtomo.mps.model import ChainModel, ChainShots
from jaxtomo.mps.penalty import penalty
from jaxtomo.mps.splicing import agreement, spliced
from jaxtomo.notation import State, parse_observable, parse_state

SPINS = np.array([PAULIS[letter] for letter in "XYZ"])
RATES, WHITE = np.array([0.05, 0.02, 0.1]), 0.07


def random_point(ions, bond, purification, bins=2, seed=0):
    rng = np.random.default_rng(seed)
    tensors = rng.normal(size=(ions, bond, 2, purification, bond, 2)) @ [1, 1j]
    readout = rng.uniform(0.1, 0.5, (ions, 2, bins)) + np.eye(2, bins)
    return ChainPoint(tensors, np.tile(np.arcsin(RATES**0.5), (ions, 1)), readout, np.arcsin(WHITE**0.5))


def of_tensors(tensors):
    """The density matrix, not normalised."""
    state = np.eye(tensors.shape[1])[0, None, None, :, None] * np.eye(tensors.shape[1])[0]
    for tensor in tensors:
        state = np.einsum("xyac,askb,ctkd->xsytbd", state, tensor, tensor.conj(), optimize=True)
        state = state.reshape(2 * len(state), -1, *state.shape[-2:])
    return state[..., 0, 0]


def density(point):
    state = of_tensors(point.tensors)
    written = State("", Space(len(point.tensors), 2), array=state / np.trace(state))
    return TrueState(written, **dict(zip(NOISES, RATES, strict=True)), white_noise=WHITE).density()


def dense_probabilities(point, unitaries):
    """By the package's own dense model: (runs, outcomes), and the runs' axes."""
    turns = np.array([reduce(np.kron, run) for run in unitaries])
    model = jt.model(np.einsum("rka,rkb->rkab", turns.conj(), turns), transition=reduce(np.kron, point.transition))
    axes = np.einsum("ria,rib,pba->rip", unitaries[:, :, 0].conj(), unitaries[:, :, 0], SPINS).real
    return np.asarray(jt.probabilities(model, density(point)[None])), axes


def settings(runs, ions):
    return unitary_group.rvs(2, runs * ions, random_state=0).reshape(runs, ions, 2, 2)


def held(layout, point, bins, counts, lengths, axes):
    ions, _, size = point.readout.shape
    tiles = arranged(Sampled(bins.astype(np.uint8), counts, lengths, axes), size, layout)
    return ChainModel(np.zeros((0, ions)), point.transition, layout, False), ChainShots(
        tiles, np.zeros((0, ions, size))
    )


@pytest.mark.parametrize(
    ("layout", "ions", "purification", "bins"),
    [(Table(), 8, 1, 2), (Rows(), 8, 2, 2), (Table(), 3, 2, 3), (Rows(), 2, 1, 3), (Rows(), 2, 1, 5)],
)
def test_every_outcome_has_the_probability_of_the_dense_model(layout, ions, purification, bins):
    point = random_point(ions, 3, purification, bins)
    expected, axes = dense_probabilities(point, settings(1 if ions > 4 else 2, ions))
    outcomes = np.array(list(product(range(bins), repeat=ions)) * len(axes))
    model, shots = held(layout, point, outcomes, np.ones(len(outcomes)), np.full(len(axes), bins**ions), axes)
    found = np.exp(jax.jit(ChainModel.log_probabilities)(model, point, shots))
    np.testing.assert_allclose(found[shots.tiles.counts > 0], expected.ravel(), rtol=1e-10)


@pytest.mark.parametrize("layout", [Table(), Rows()])
def test_a_gpu_takes_several_tiles_at_once_with_the_same_answers(layout, monkeypatch):
    point = random_point(3, 2, 1)
    _, axes = dense_probabilities(point, settings(5, 3))
    ones = np.ones(1, int)
    each = [held(layout, point, np.eye(3)[run % 3, None], 40 * ones, ones, axes[run, None]) for run in range(5)]
    model, shots = each[0]
    shots = shots._replace(tiles=jax.tree.map(lambda *parts: np.concatenate(parts), *(its.tiles for _, its in each)))
    shape = shots.tiles.counts.shape
    monkeypatch.setattr(policy, "DEVICE_TILE_BYTES", 3 * model.tile_bytes(shape, 3, 2))

    @jax.jit
    def answers():
        slope = model.with_gradient(lambda noise: point._replace(noise=noise), lambda _: 0, point.noise, shots)
        return slope, model.log_probabilities(point, shots), model.draw(jax.random.key(0), point, shots)

    with using(Device.gpu("NVIDIA H100", 2**36, platform="cpu")):
        assert (shape[0], model.tiles_at_once(shape, 3, 2)) == (5, 3)
        together = answers()
    with using(Device.cpu()):
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-12), together, answers())


@pytest.mark.parametrize("layout", [Table(), Rows()])
def test_draws_follow_those_probabilities(layout):
    point = random_point(3, 2, 2, 3)
    expected, axes = dense_probabilities(point, settings(2, 3))
    model, shots = held(layout, point, np.zeros((2, 3)), np.full(2, 40_000), np.ones(2, int), axes)
    bins, counts, _ = jax.jit(ChainModel.draw)(model, jax.random.key(0), point, shots).tiles
    if bins is not None:
        outcomes = np.einsum("tibl,i->tbl", bins, [9, 3, 1])[np.asarray(counts) > 0].reshape(2, -1)
        counts = [np.bincount(run, minlength=27) for run in outcomes]
    statistic = ((np.reshape(counts, (2, 27)) - 40_000 * expected) ** 2 / (40_000 * expected)).sum()
    assert 1e-4 < chi2.sf(statistic, 52) < 1 - 1e-4


@pytest.mark.parametrize("ions", [2, 8])
def test_figures_are_those_of_the_density_matrix(ions):
    point, other = random_point(ions, 3, 2), random_point(ions, 2, 1, seed=1)
    space = Space(ions, 2)
    fit, state = FittedChain.of(point), density(point)
    targets = ["w", "ghz(phase=0.3)", "circuit(h@0 cnot(0, 1) s@1 R(0.4, 1))"]
    for text in [*targets, "0.5*X0 Y1 - Z1 + 2", "Jx^2", "population(1)"]:
        observable = parse_observable(text, space)
        assert value_in(observable, fit, {}) == pytest.approx(np.vdot(observable.matrix(), state).real, abs=1e-10)

    def purity(chosen, second=state):
        return np.vdot(*(reduced(each[None], list(chosen), space)[0] for each in (state, second))).real

    assert value_in(parse_observable("purity(1)", space), fit, {}) == pytest.approx(purity([1]), abs=1e-10)
    overlap = fit.overlap(FittedChain.of(other), [0, ions - 1])
    assert overlap == pytest.approx(purity([0, ions - 1], density(other)), abs=1e-10)
    blocks = [
        [purity(sorted(order[:size])) for size in range(1, ions + 1)] for order in (range(ions), range(ions)[::-1])
    ]
    np.testing.assert_allclose(fit.entropies(), -np.log2(blocks), atol=1e-10)
    x, y, xy = (
        np.vdot(parse_observable(text, space).matrix(), state).real
        for text in ("X0", f"Y{ions - 1}", f"X0 Y{ions - 1}")
    )
    assert fit.correlations[0, -1, 0, 1] == fit.correlations[-1, 0, 1, 0] == pytest.approx(xy - x * y, abs=1e-10)
    np.testing.assert_allclose(of_tensors(stored_tensors(point)), state, atol=1e-10)


def test_the_penalty_is_that_of_the_schmidt_weights_in_any_gauge():
    point = random_point(4, 3, 1).without_noise()
    ket = np.linalg.eigh(of_tensors(point.tensors))[1][:, -1]
    weights = [np.linalg.svd(ket.reshape(2**cut, -1), compute_uv=False) ** 2 for cut in (1, 2, 3)]
    np.testing.assert_allclose(FittedChain.schmidt_weights(point)[1], weights[1][:3], atol=1e-10)
    assert jax.jit(penalty)(point.tensors, 0.01) == pytest.approx(np.log1p(np.concatenate(weights) / 0.01).sum())
    change = random_point(4, 3, 2, seed=1).tensors

    def along(step):
        return penalty(random_point(4, 3, 2).tensors + step * change, 0.01)

    value, slope = jax.jit(jax.value_and_grad(along))(0.0)
    assert float(slope) == pytest.approx(float(jax.jit(along)(1e-7) - value) / 1e-7, rel=1e-4)
    gauged = point._replace(tensors=np.reshape(jax.jit(isometric)(point.tensors), point.tensors.shape))
    assert agreement(point, gauged) == pytest.approx(1)


def test_splicing_takes_the_good_part_of_each_fit():
    truth = random_point(60, 2, 1).without_noise()
    truth = truth._replace(tensors=np.reshape(jax.jit(isometric)(truth.tensors), truth.tensors.shape))

    def flipped(*ions):
        return truth._replace(tensors=np.array([t[:, ::-1] if i in ions else t for i, t in enumerate(truth.tensors)]))

    def values(points):
        return np.log([agreement(point, truth) for point in points])

    first, second = flipped(29), flipped(1, 58)
    assert values([first, second]).max() < -0.2
    assert agreement(spliced(first, second, values), truth) > 0.99


def test_the_parent_hamiltonian_has_the_target_as_its_one_ground_state():
    space = Space(4, 2)
    target = parse_state("circuit(|1R+0> XY(0.7)@0,1 cnot(3, 1) t@2 ms(2, 3) R(0.3, 0.2)@0)", space)

    def matrix(ions, letters):
        return reduce(np.kron, [SPINS[letters[ions.index(i)]] if i in ions else np.eye(2) for i in range(4)])

    stabilisers = [sum(weight * matrix(*string) for string, weight in each.items()) for each in generators(target)]
    energies, vectors = np.linalg.eigh(sum(np.eye(16) - each for each in stabilisers) / 2)
    np.testing.assert_allclose(energies, sorted(map(int.bit_count, range(16))), atol=1e-10)
    assert abs(np.vdot(vectors[:, 0], target.ket())) == pytest.approx(1)


def periodic(period, ions):
    return np.array([np.eye(3)[list(letters * ions)[:ions]] for letters in product(range(3), repeat=period)])


def test_the_reach_of_periodic_bases_is_their_period():
    assert [sight.reach(periodic(period, 9)) for period in (1, 2, 3, 4)] == [1, 2, 3, 4]
    assert sight.reach(periodic(1, 9)[:2]) == 0


@pytest.mark.parametrize("state", ["ghz(phase=1)", "|010101010101> + |101010101010>", "w", "cluster"])
def test_a_short_period_leaves_the_phase_of_a_long_range_order_open(state):
    tensors = padded(parse_state(state, Space(12, 2)).chain())[:, :, :, None]
    correlations = FittedChain.of(ChainPoint(tensors, np.zeros((12, 3)), np.ones(1), 0.0)).correlations
    axes = periodic(3, 12)
    is_ordered = state not in ("w", "cluster")
    assert sight.with_an_open_phase(correlations, axes, np.full(27, 1000)) == list(range(12)) * is_ordered
    across = np.eye(3)[[1] + [0] * 11]
    assert not sight.with_an_open_phase(correlations, np.concatenate([axes, [across]]), np.full(28, 1000))
