"""Gram-matrix tomography, against the states and effects that made the table."""

import json

import jax
import numpy as np
import pytest
from scipy.linalg import sqrtm

from jaxtomo import InputError
from jaxtomo.cli.app import execute
from jaxtomo.gram_tomography.linear import linear_gram
from jaxtomo.gram_tomography.pipeline import gram
from jaxtomo.gram_tomography.read_table import read_gram_table
from jaxtomo.gram_tomography.simulation import simulate_gram
from jaxtomo.io.inputs import Inputs
from jaxtomo.results.plain import complex_array
from jaxtomo.stored import load_result

QUICK = {"replicates": 0, "explicit": False, "bounds": 0}


def run(source, **options):
    return gram(source, **QUICK | options).to_dict()


def error(document, truth):
    return np.abs(np.array(document["gram"], float) - truth.gram).max()


def inner_products(*operators):
    stack = np.concatenate([np.reshape(group, (-1, *np.shape(group)[-2:])) for group in operators])
    return np.einsum("aij,bji->ab", stack, stack).real


def operators(document):
    return (np.array([complex_array(entry) for entry in document[kind].values()]) for kind in ("states", "effects"))


def write_rows(path, table, skip=(), first="s0"):
    rows = [
        f"{f's{w}' if w else first},m{v},{k},{n}" for (w, v, k), n in np.ndenumerate(table) if n and (w, v) not in skip
    ]
    path.write_text("\n".join(["state,measurement,outcome,count", *rows]))
    return path


def test_simulator_gives_born_probabilities_and_extends_smaller_tables():
    small = simulate_gram(3, 4, 5, ranks=[2, 1])
    large = simulate_gram(3, 6, 7, ranks=[2, 1])
    np.testing.assert_allclose(large.gram, inner_products(large.states, large.effects), atol=1e-12)
    np.testing.assert_allclose(large.effects @ large.effects, large.effects, atol=1e-12)
    np.testing.assert_allclose(small.table, large.table[:4, :5], atol=1e-12)


@pytest.mark.parametrize(("measurements", "rank"), [(5, 9), (6, 10)])
def test_six_qubit_measurements_fix_the_matrix_and_five_do_not(measurements, rank):
    truths = [simulate_gram(2, 5, measurements, seed=seed) for seed in range(50)]
    found = jax.jit(jax.vmap(linear_gram))(np.array([truth.table for truth in truths]))
    assert (found.rank == rank).all()
    assert (found.unique == (rank == 10)).all()
    if rank == 10:
        np.testing.assert_allclose(found.gram, [truth.gram for truth in truths], atol=1e-7)


@pytest.mark.parametrize("shots", [None, 1000, 10**6])
def test_noise_does_not_make_repeated_measurements_count(shots):
    generator = np.random.default_rng(0)
    tables = np.array([simulate_gram(2, 12, 5, seed=seed).table[:, np.arange(12) % 5] for seed in range(100)])
    assert not jax.vmap(linear_gram)(generator.multinomial(shots, tables) if shots else tables).unique.any()


def test_error_falls_as_the_root_of_the_shots():
    errors = []
    for shots in (10**4, 10**6):
        truths = [simulate_gram(2, 12, 12, shots, seed=seed) for seed in range(100)]
        found = jax.vmap(linear_gram)(np.array([truth.table for truth in truths]))
        errors.append(np.median(np.abs(found.gram - np.array([truth.gram for truth in truths])).max((1, 2))))
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(("states", "measurements"), [(5, 5), (3, 3)])
def test_too_few_data_give_bounds_and_what_to_add(states, measurements):
    truth = simulate_gram(2, states, measurements, white_noise=0.1)
    document = run(truth.table, bounds=None)
    lower, upper = (np.array(document["bounds"][end]) for end in ("lower", "upper"))
    assert not document["unique"]
    assert document["bounds"]["left"] == 0
    assert (lower <= truth.gram + 1e-6).all()
    assert (truth.gram <= upper + 1e-6).all()
    assert np.diag(lower)[:states].min() > 0.6  # Any qubit state has 0.5.
    more = states + document["needed"]["states"], measurements + document["needed"]["measurements"]
    assert more == (max(states, 4), 6)
    assert run(simulate_gram(2, *more).table)["unique"]


@pytest.mark.parametrize("ranks", [(1, 1), (1, 1, 1), (2, 1), (1, 1, 1, 1)])
def test_explicit_operators_have_the_true_gram_matrix(ranks):
    truth = simulate_gram(sum(ranks), 20, 40, ranks=ranks, white_noise=0.1)
    document = run(truth.table, ranks=ranks, explicit=True)
    states, effects = operators(document)
    assert (document["dimension"], document["warnings"]) == (sum(ranks), [])
    assert error(document, truth) < 1e-9
    np.testing.assert_allclose(inner_products(states, effects), truth.gram, atol=1e-5)
    assert np.linalg.eigvalsh(np.concatenate([states, effects])).min() > -1e-12
    np.testing.assert_allclose(effects[0], np.diag(np.arange(sum(ranks)) < ranks[0]), atol=1e-8)


def test_intervals_likelihood_and_gauge():
    covered = []
    models = []
    exact = simulate_gram(2, 20, 40, white_noise=0.1)
    roots = [sqrtm(state).astype(complex) for state in exact.states]
    fidelities = np.array([[np.linalg.norm(a @ b, "nuc") ** 2 for a in roots] for b in roots])
    for seed in range(8):
        counts = np.random.default_rng(seed).multinomial(5000, exact.table)
        document = run(counts, replicates=200, explicit=seed < 2, confidence=0.9)
        # For qubits the bound is the fidelity.
        for name, truth in (("overlaps", exact.gram[:20, :20]), ("fidelity_bounds", fidelities)):
            ends = np.array(document[name]["interval"])
            covered.append(((ends[..., 0] <= truth) & (truth <= ends[..., 1] + 1e-9)).mean())
        if seed < 2:
            assert document["log_likelihood"] > (counts * np.log(exact.table)).sum()
            models.append(next(operators(document)))
    assert np.mean(covered[::2]) == pytest.approx(0.9, abs=0.04)
    assert np.mean(covered[1::2]) == pytest.approx(0.9, abs=0.04)
    np.testing.assert_allclose(*models, atol=0.03)


def test_uneven_readout_errors_are_detected_and_even_ones_pass_for_mixed_states():
    uneven = simulate_gram(2, 20, 40, 5000, readout=[[0.99, 0.01], [0.05, 0.95]])
    for replicates in (0, 200):
        assert "cannot be projective" in run(uneven.table, replicates=replicates)["warnings"][0]
    document = run(simulate_gram(2, 20, 40, readout=[[0.95, 0.05], [0.05, 0.95]]).table)
    assert document["model_check"]["passed"]
    assert [purity["estimate"] for purity in document["purities"]] == pytest.approx([(1 + 0.9**2) / 2] * 20)


def test_known_purities_replace_projective_measurements():
    truth = simulate_gram(2, 12, 4, readout=[[0.99, 0.01], [0.05, 0.95]])
    known = {(f"s{w}", f"s{w}"): 1 for w in range(12)} | {("s0", "s1"): truth.gram[0, 1]}
    assert error(run(truth.table, ranks="free", known=known), truth) < 1e-8
    noisy = run(np.random.default_rng(0).multinomial(10**8, truth.table), ranks="free", known=known, replicates=100)
    assert error(noisy, truth) < 0.005
    assert 0 < np.ptp(noisy["overlaps"]["interval"][2][3]) < 0.005
    assert not run(truth.table, ranks="free")["unique"]


def test_known_entries_complete_and_check(tmp_path):
    truth = simulate_gram(2, 5, 5)
    path = tmp_path / "known.csv"
    path.write_text(f"row,column,value\nm0:0,m1:0,{truth.gram[5, 7]}\n")
    assert error(run(truth.table, known=path), truth) < 1e-8
    assert not run(simulate_gram(2, 5, 6).table, known={("s0", "s0"): 0.9})["model_check"]["passed"]


def test_the_papers_loop_adds_data_until_the_rank_test_passes():
    # Too few equations; enough, but a least trace of the wrong rank; and plenty.
    truths = {(5, 5): simulate_gram(2, 5, 5), (6, 5): simulate_gram(2, 12, 12), (6, 6): simulate_gram(2, 20, 40)}
    document = run(lambda *size: truths[size].table, method="sdp")
    assert document["unique"]
    assert document["rank_test"]["tail"] <= 1e-4
    assert error(document, truths[6, 6]) < 1e-3
    stopped = run(lambda *size: truths[size].table, method="sdp", additions=1)
    assert error(stopped, truths[6, 5]) > 1e-3
    assert not stopped["unique"]
    assert "rank above 4" in stopped["needed"]["text"]


def test_slack_lets_the_sdp_take_counts():
    pytest.importorskip("scs")
    truth = simulate_gram(2, 20, 40, 10**6)
    document = run(truth.table, method="sdp")
    assert document["converged"]
    assert 0 < document["rank_test"]["slack"] < 0.003
    assert error(document, truth) < 0.02


def test_gate_sequences(tmp_path):
    generator = np.random.default_rng(0)
    gates = {name: np.linalg.qr(generator.normal(size=(2, 2, 2)) @ [1, 1j]).Q for name in "ab"}
    words = ["-", "a", "b", "a b", "b a", "a a", "b b", "a b a"]

    def ket(word):
        return np.linalg.multi_dot([np.eye(2), np.eye(2), *(gates[g] for g in word.split()[::-1] if g != "-")])[:, 0]

    runs = {" ".join(f"{a} {b}".replace("-", "").split()) for a in words for b in words}
    rows = [f"{word},{k},{abs(ket(word)[k]) ** 2}" for word in runs for k in (0, 1)]
    path = tmp_path / "runs.csv"
    path.write_text("\n".join(["sequence,outcome,frequency", *rows]))
    document = run(path, before=words, after=words)
    kets = np.array([ket(word) for word in words])
    np.testing.assert_allclose(document["overlaps"]["estimate"], abs(kets.conj() @ kets.T) ** 2, atol=1e-7)
    drawn = read_gram_table(path, Inputs(tmp_path), 10**6, None, words, words).draw(generator)
    assert drawn[0, 2] == drawn[1, 0]  # Both are the run of `a`.
    with pytest.raises(InputError, match="lacks the sequences 'c'"):
        run(path, before=["c"], after=["-"])


def test_matrices_in_every_form(tmp_path):
    table = simulate_gram(2, 20, 40, 5000).table
    np.savetxt(tmp_path / "one.csv", table[..., 0] / 5000, delimiter=",")
    np.save(tmp_path / "all.npy", table)
    expected = run(table)["gram"]
    for source in (tmp_path / "one.csv", tmp_path / "all.npy", table[..., 0], table.reshape(20, -1) / 5000):
        np.testing.assert_allclose(run(source, shots=5000)["gram"], expected, atol=1e-9)
    truth = simulate_gram(2, 20, 40)
    assert error(run(truth.table.round(6)), truth) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dimension": 2}, "rank 9 .* rules out dimension 2"),
        ({"dimension": 4}, "points to dimension 3"),
        ({"ranks": ["m0=2,1"]}, "3 outcomes, but 2 ranks"),
        ({"ranks": {"m00": "free"}}, "Did you mean 'm0'"),
        ({"known": {("s0", "t"): 1}}, "no label 't'"),
        ({"known": {("s0", "s0"): 2}}, "cannot be 2"),
        ({"known": {("m0:0", "m0:1"): 0.1}}, "projectors have 0"),
        ({"known": {("s0", "m0:0"): 0.6, ("s0", "m0:1"): 0.6}}, "cannot sum to 1"),
        ({"method": "magic"}, "linear or sdp"),
        ({"shots": 0}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        run(simulate_gram(3, 20, 40).table, **options)


def test_command(tmp_path, capsys):
    truth = simulate_gram(2, 20, 40, 5000)
    path = write_rows(tmp_path / "table.csv", truth.table, first="<b>zero")
    assert execute(["gram", str(path), "--json", "--replicates", "100", "--out", str(tmp_path / "out")]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["dimension"], document["unique"], document["needed"]) == (2, True, None)
    assert document["labels"][19:22] == ["s19", "m0:0", "m0:1"]
    assert error(document, truth) < 0.04
    assert load_result(tmp_path / "out").to_dict() == document
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Singular values" in page
    assert "&lt;b&gt;zero" in page
    assert "<b>zero" not in page
    assert execute(["gram", str(write_rows(path, truth.table, skip=[(3, 7)]))]) == 2
    assert "('s3', 'm7')" in capsys.readouterr().err


def test_measured_qubit_table(data):
    path = data / "qubit-table" / "frequencies.csv"
    document = run(path, shots=1999)
    assert (document["dimension"], document["spectrum"]["rank"]) == (2, 4)
    assert not document["model_check"]["passed"]
    with pytest.raises(InputError, match="give --shots"):
        run(path)
