from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.notation import (
    Pulse,
    parse_angle,
    parse_basis,
    parse_observable,
    parse_pulses,
    parse_state,
    unitary_setting,
)

ONE, TWO, LEAKY, QUTRIT = Space(1), Space(2), Space(2, 3), Space(1, 3, qubits=False)


def expectation(observable, state, space=TWO):
    return np.trace(parse_observable(observable, space).matrix() @ parse_state(state, space).density()).real


@pytest.mark.parametrize(
    ("text", "half_turns"),
    [("pi/2", 0.5), ("-3pi/4", -0.75), ("0.25*pi", 0.25), ("90deg", 0.5), ("π - 2*(pi/8)", 0.75), ("1e-1pi", 0.1)],
)
def test_angles(text, half_turns):
    assert parse_angle(text) == pytest.approx(half_turns * np.pi)


@pytest.mark.parametrize(
    ("text", "space", "amplitudes"),
    [
        ("|1R>", TWO, [0, 0, 1, 1j]),
        ("|HV>", TWO, [0, 1, 0, 0]),
        ("|+->", TWO, [1, -1, 1, -1]),
        ("|AL>", TWO, [1, -1j, -1, 1j]),
        ("|01> - i|10>", TWO, [0, 1, -1j, 0]),
        ("(|00> + exp(0.4i)|11>)/sqrt(2)", TWO, [1, 0, 0, np.exp(0.4j)]),
        ("0.6|0> + 0.8i|1>", ONE, [0.6, 0.8j]),
        ("|0> + sqrt(-1)|1>", ONE, [1, 1j]),
        ("|0> + sqrt(2)|+>", ONE, [2, 1]),
        ("dark", TWO, [1, 0, 0, 0]),
        ("bright", LEAKY, np.eye(9)[4]),
        ("ghz(phase=pi/2)", TWO, [1, 0, 0, 1j]),
        ("w", LEAKY, [0, 1, 0, 1, 0, 0, 0, 0, 0]),
        ("dicke(2)", Space(3), [0, 0, 0, 1, 0, 1, 1, 0]),
        ("|12>", LEAKY, np.eye(9)[5]),
        ("|0> + |2>", QUTRIT, [1, 0, 1]),
        ("|11>", Space(1, 12, qubits=False), np.eye(12)[11]),
        ([0, 0, 2, 2j], LEAKY, [0, 0, 0, 1, 1j, 0, 0, 0, 0]),
    ],
)
def test_kets(text, space, amplitudes):
    assert_allclose(parse_state(text, space).ket(), amplitudes / np.linalg.norm(amplitudes), atol=1e-15)


def test_terms_are_normalised_though_not_orthogonal():
    assert dict(parse_state("|0> + sqrt(2)|+>", ONE).terms)["0"] == pytest.approx(5**-0.5)


def test_density_matrices():
    mixed = parse_state("rho", ONE, {"rho": np.diag([3, 1])}.__getitem__)
    assert mixed.ket() is None
    assert_allclose(mixed.density(), np.diag([0.75, 0.25]))
    pure = parse_state("|1R>", TWO).density()
    assert_allclose(parse_state(pure, TWO).density(), pure, atol=1e-15)
    assert parse_observable("fidelity(a.npy)", TWO, lambda _: pure).kind == "linear"
    assert parse_observable("fidelity(a.npy)", TWO, lambda _: np.eye(4)).kind == "fidelity"


def test_pulses_act_in_time_order_on_their_qubit():
    setting = parse_pulses("R(pi/2, phi)@1 Rz(pi/2)@1 R(pi, 0)@0", TWO, {"phi": np.pi / 2})
    assert setting.pulses[1] == Pulse("Rz", np.pi / 2, 0.0, 1)
    assert abs(parse_state("|1R>", TWO).ket().conj() @ setting.unitary()[:, 0]) == pytest.approx(1)
    assert_allclose(parse_pulses("R(pi/2, 0)", ONE).unitary(), np.array([[1, -1j], [-1j, 1]]) / 2**0.5)
    assert_allclose(parse_pulses(" ", QUTRIT).unitary(), np.eye(3))


def test_a_leaked_level_is_left_alone():
    assert parse_pulses("R(pi, 0)", LEAKY).unitary()[7, 6] == pytest.approx(-1j)  # |20> → |21>
    swap = unitary_setting(np.eye(4)[[0, 2, 1, 3]], LEAKY)
    assert swap.pulses is None
    assert_allclose(swap.unitary(), np.eye(9)[[0, 3, 2, 1, 4, 5, 6, 7, 8]], atol=1e-15)


@pytest.mark.parametrize(("basis", "state", "outcome"), [("XY", "|+L>", 1), ("ZY", "|1R>", 2), ("xx", "|-+>", 2)])
def test_outcome_zero_is_the_plus_eigenstate(basis, state, outcome):
    assert abs(parse_basis(basis, TWO).unitary() @ parse_state(state, TWO).ket())[outcome] == pytest.approx(1)


def test_linear_observables():
    assert expectation("ZY", "|1R>") == pytest.approx(-1)
    assert expectation("YZ", "|1R>") == pytest.approx(0)
    assert expectation("0.5*XX - 0.5*YY", "ghz") == pytest.approx(1)
    assert expectation("(1 - ZI)/2", "|1R>") == pytest.approx(1)
    assert expectation("parity", "w") == pytest.approx(-1)
    assert expectation("|10>", "|1R>") == pytest.approx(0.5)
    assert expectation("ZI", "|12>", LEAKY) == pytest.approx(-1)
    assert expectation("IZ", "|12>", LEAKY) == pytest.approx(0)
    assert expectation(np.diag([1, 2, 3, 4]), "|10>", LEAKY) == pytest.approx(3)


def test_other_observables():
    texts = ["ghz(phase=free)", "purity", "entropy", "concurrence"]
    assert [parse_observable(text, TWO).kind for text in texts] == ["ghz_free", *texts[1:]]


def test_many_ions_stay_symbolic():
    many = Space(50)
    for dense in (
        parse_state("dicke(25)", many).density,
        parse_state(f"|{'+' * 50}>", many).ket,
        parse_pulses("R(pi/2, 0)", many).unitary,
        parse_observable("parity", many).matrix,
    ):
        with pytest.raises(InputError, match="1024"):
            dense()


@pytest.mark.parametrize(
    ("parse", "source", "message"),
    [
        (parse_state, "|00> + |1>", "position 8: the ket has length 1"),
        (parse_state, "|00", "not closed"),
        (parse_state, "|02>", "levels = 3"),
        (parse_state, "|00> + 1", "no ket"),
        (parse_state, "|00> - |HH>", "zero"),
        (parse_state, "gzh", "Did you mean 'ghz'"),
        (parse_state, "dicke(3)", "0 to 2"),
        (parse_state, "ghz(phase=free)", "not a state"),
        (parse_state, "exp(1000)|00>", "too large"),
        (parse_state, "(" * 500 + "|00>" + ")" * 500, "nest"),
        (parse_state, np.diag([1, 1, 1, -1]), "positive"),
        (parse_state, [1, 0, np.nan, 0], "NaN"),
        (parse_state, [1, 0], "2 amplitudes"),
        (parse_pulses, "R(pi/2)", "position 7: expected ','"),
        (parse_pulses, "R(pi, 0)@2", "0 to 1"),
        (parse_pulses, "R(i, 0)", "real"),
        (parse_pulses, "R(1/2pi, 0)", "parentheses"),
        (parse_pulses, "R(pi/0, 0)", "zero"),
        (parse_basis, "XQ", "position 2"),
        (parse_basis, "X", "length 1"),
        (parse_observable, "ZZZ", "length 3"),
        (parse_observable, "i*XX", "Hermitian"),
        (parse_observable, "purty", "Did you mean 'purity'"),
        (parse_observable, np.triu(np.ones((4, 4))), "Hermitian"),
        (unitary_setting, np.ones((4, 4)), "not unitary"),
        (unitary_setting, np.eye(2), "4 × 4"),
    ],
    ids=lambda value: str(getattr(value, "__name__", value))[:20],
)
def test_bad_input(parse, source, message):
    with pytest.raises(InputError, match=message):
        parse(source, TWO)


PIECES = "|01> |1R> |2> | > ( ) ( ) + - * / , @ = 0 1 2.5 1e99 1e-320 i pi exp( sqrt( cos( R( Rz( XZ ghz dicke( phase="
TEXTS = st.text(max_size=20) | st.lists(st.sampled_from([*PIECES.split(), " ", "fidelity("]), max_size=10).map("".join)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(TEXTS, st.sampled_from([TWO, LEAKY, QUTRIT]))
def test_any_text_is_parsed_or_refused(text, space):
    with suppress(InputError):
        assert np.isfinite(parse_angle(text))
    with suppress(InputError):
        assert np.trace(parse_state(text, space).density()) == pytest.approx(1)
    with suppress(InputError):
        assert np.isfinite(parse_observable(text, space).matrix()).all()
    for parse in (parse_pulses, parse_basis):
        with suppress(InputError):
            assert np.isfinite(parse(text, space).unitary()).all()
