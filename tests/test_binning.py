import itertools

import numpy as np
import pytest
from scipy import stats

from jaxtomo.description.binning import (
    bin_counts,
    choose_edges,
    choose_edges_from_transition,
    mutual_information,
    split_training,
)
from jaxtomo.errors import InputError

TWO_IONS = np.array([[0, 0, 1], [0.25, 0.5, 0.25], [1, 0, 0], [0.25, 0.5, 0.25]])


def data_set(shots):
    return np.unique(np.reshape(shots, (len(shots), -1)).astype(float), axis=0, return_counts=True)


def information(transition, values, edges):
    return mutual_information(np.array([bin_counts(values, row, edges) for row in transition]))


def test_bins_hold_their_upper_edge_and_the_first_detector_is_slowest():
    values = np.array([[1, 0], [1, 5], [1.5, 2], [9, 9]])
    assert bin_counts(values, np.array([1, 2, 4, 2**60 + 1]), ((1,), (2, 5))).tolist() == [1, 2, 0, 4, 0, 2**60 + 1]
    assert bin_counts(np.zeros((0, 2)), np.zeros(0, int), ((1,), ())).tolist() == [0, 0]


def test_the_training_split_is_hypergeometric():
    rng, counts = np.random.default_rng(0), np.array([7, 0, 13])
    draws = np.array([split_training(counts, rng, 0.25)[0] for _ in range(4000)])
    assert (draws.sum(1) == 5).all() and not draws[:, 1].any()
    expected = 4000 * stats.hypergeom.pmf(np.arange(6), 20, 7, 5)
    assert stats.chisquare(np.bincount(draws[:, 0], minlength=6), expected).pvalue > 1e-4


@pytest.mark.parametrize("counts", [[], [0], [3], [4 * 10**11, 1, 6 * 10**11]])
def test_the_training_split_at_any_size(counts):
    training, remaining = split_training(np.array(counts, int), np.random.default_rng(0))
    assert (training + remaining).tolist() == counts
    assert (training >= 0).all() and (remaining >= 0).all()
    assert training.sum() == round(sum(counts) / 10)


def test_mutual_information_of_known_channels():
    assert mutual_information(np.eye(4)) == pytest.approx(2)
    assert mutual_information(np.full((3, 2), 0.5)) == pytest.approx(0, abs=1e-12)
    assert mutual_information(np.array([[0.9, 0.1], [0.1, 0.9]])) == pytest.approx(1 - stats.entropy([9, 1], base=2))


@pytest.mark.parametrize("bins", [1, 2, 3, 5])
@pytest.mark.parametrize("seed", range(3))
def test_searches_match_brute_force(bins, seed):
    transition, values = np.random.default_rng(seed).dirichlet(np.full(11, 0.5), 3), np.arange(11.0)[:, None]

    def score(edges):
        return information(transition, values, (sorted(edges),))

    best = max(itertools.combinations(range(10), bins - 1), key=score)
    assert choose_edges_from_transition(transition, values, (bins,), "best") == (best,)
    greedy = set()
    for _ in range(bins - 1):
        greedy = max((greedy | {edge} for edge in set(range(10)) - greedy), key=score)
    assert choose_edges_from_transition(transition, values, (bins,), "greedy") == (tuple(sorted(greedy)),)


@pytest.mark.parametrize("seed", range(3))
def test_no_single_detector_can_improve_on_the_best_edges(seed):
    values = np.array(list(itertools.product(range(7), range(6))), float)
    transition = np.random.default_rng(seed).dirichlet(np.full(42, 0.3), 4)
    best, greedy = (choose_edges_from_transition(transition, values, (3, 4), m) for m in ("best", "greedy"))
    assert [len(edges) for edges in best] == [len(edges) for edges in greedy] == [2, 3]
    rivals = [greedy]
    rivals += [(first, best[1]) for first in itertools.combinations(range(6), 2)]
    rivals += [(best[0], second) for second in itertools.combinations(range(5), 3)]
    assert information(transition, values, best) >= max(information(transition, values, e) for e in rivals) - 1e-12


def test_edges_lie_in_the_middle_of_gaps_and_may_be_fewer():
    assert choose_edges([data_set([0, 1, 3]), data_set([21, 30])], np.eye(2), (2,)) == ((12,),)
    assert choose_edges([data_set([0.25, 0.5]), data_set([2.0, 2.5])], np.eye(2), (2,)) == ((1.25,),)
    assert choose_edges([data_set([[0, 4]]), data_set([[1, 4]])], np.eye(2), (5, 2)) == ((0,), ())
    assert choose_edges([(np.zeros((0, 1)), np.zeros(0, int))], np.eye(1), (3,)) == ((),)


def test_bright_and_dark_references_alone_are_told_apart():
    samples = [data_set([0, 1]), data_set([40, 41]), data_set([2]), (np.zeros((0, 1)), np.zeros(0, int))]
    assert choose_edges(samples, np.eye(3)[[0, 2, 0, 1]], (2,)) == ((21,),)


def test_an_unknown_method_is_named():
    with pytest.raises(InputError, match="fastest"):
        choose_edges([data_set([0, 1])], np.eye(1), (2,), "fastest")


def test_many_voltages_and_a_stray_one():
    rng = np.random.default_rng(0)
    samples = [data_set(np.append(rng.normal(mean, 1, 100_000), 1e9)) for mean in (0, 4)]
    ((edge,),) = choose_edges(samples, np.eye(2), (2,))
    assert edge == pytest.approx(2, abs=0.2)


def test_noise_of_mixed_references_does_not_drive_the_edges():
    rng, means = np.random.default_rng(0), np.array([0.0, 4.0, 8.0])
    samples = [data_set(rng.normal(rng.choice(means, 5000, p=row))) for row in TWO_IONS]
    assert choose_edges(samples, TWO_IONS, (3,))[0] == pytest.approx((2, 6), abs=0.5)


def test_the_papers_example_keeps_most_information(reference):
    rng, values = np.random.default_rng(0), np.arange(100.0)[:, None]
    samples = [(values, split_training(row, rng)[0]) for row in reference.paper_histograms(rng)[:4]]
    truth = stats.poisson.pmf(values.T, [[2], [20], [40]])
    assert information(truth, values, choose_edges(samples, TWO_IONS, (5,))) > 0.95 * mutual_information(truth)


def test_two_ions_on_two_detectors(data):
    samples = [data_set(np.loadtxt(data / "nist-two-ions" / f"hist{i}", delimiter=",")) for i in range(4)]
    assert np.ravel(choose_edges(samples, np.eye(4), (2, 2))) == pytest.approx([6, 7], abs=1)


def test_two_transmons(data):
    rows = [line.split(",") for line in (data / "delft-transmons" / "shots.csv").read_text().splitlines()]
    samples = [data_set([row[-2:] for row in rows if row[0] == ket]) for ket in ("|00>", "|01>", "|10>", "|11>")]

    def kept(edges):
        return mutual_information(np.array([bin_counts(*sample, edges) / sample[1].sum() for sample in samples]))

    grid = itertools.product(np.linspace(-1, 0, 11), np.linspace(0, 1, 11))
    assert kept(choose_edges(samples, np.eye(4), (2, 2))) >= max(kept(((x,), (y,))) for x, y in grid) - 1e-3
