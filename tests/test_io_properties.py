"""Whatever the text, the readers and the notation give a sound result or an InputError, and never crash."""

import json
import random
import re
import tomllib
from contextlib import suppress

import numpy as np
import pytest
from formats import DOCUMENTS, TABLES, read, saved
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtomo import io
from jaxtomo.algebra.space import Space
from jaxtomo.errors import InputError
from jaxtomo.io.tables import read_table
from jaxtomo.notation import parse_observable, parse_state
from jaxtomo.notation.arithmetic import parse_complex
from jaxtomo.notation.gates import parse_gate, parse_preparation


def seeded(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None)


FILES = TABLES | DOCUMENTS
SLIPS = [
    *"\n\r\t ,;.\"'#%-+|>()[]{}=:0179eé\0\ufeff\x0c\x85²٣−",
    *("", "nan", "1e999", "1e300", "1e-320", "9" * 30, "#N/A", "|0>", "lost", "count", "state", "x", "null", "true"),
]
VALUES = st.sampled_from(
    [
        None,
        True,
        -1,
        0,
        3,
        10**30,
        0.5,
        1e300,
        "",
        "x",
        "\0",
        "a.npy",
        [],
        [[]],
        [0],
        ["x"],
        [[1], 2],
        [{}],
        {},
        {"a": 1},
    ]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("any")


def check(kind, path):
    try:
        content = read(kind, path).content
    except InputError as error:
        assert path.name in str(error) or "e.toml" in str(error)
        assert len(str(error)) < 1000 and "\n" not in str(error)
        return
    for *_, shots, data, _ in content if kind not in ("gram", "sequences", "matrix", "known") else ():
        assert data is None or (np.isfinite(data[0]).all() and sum(data[1]) == shots and min(data[1], default=1) > 0)


def check_text(folder, kind, text):
    check(kind, saved(folder, text, kind if kind in DOCUMENTS else "data.csv"))


@pytest.mark.parametrize("kind", FILES)
def test_any_slip_in_a_file(folder, kind):
    rng = random.Random(kind)
    for _ in range(50):
        text = FILES[kind]
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text) + 1)
            text = text[:place] + rng.choice(SLIPS) + text[place + rng.choice([0, 0, 1, 1, 3, 12]) :]
        check_text(folder, kind, text)


@pytest.mark.parametrize("extreme", ["1e308", "1e-320"])
def test_an_extreme_number_anywhere(folder, extreme):
    for kind, text in FILES.items():
        for number in re.finditer("[0-9.]+", text):
            check_text(folder, kind, text[: number.start()] + extreme + text[number.end() :])


@seeded(150)
@given(st.sampled_from(list(FILES)), st.binary(max_size=40) | st.text(max_size=40))
def test_any_content(folder, kind, content):
    check_text(folder, kind, content)


def places(value):
    """Every list or table within ``value``, with each of its keys."""
    for key in range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ():
        yield value, key
        yield from places(value[key])


@seeded(400)
@given(st.sampled_from([name for name in DOCUMENTS if not name.endswith(".txt")]), st.integers(0, 100), VALUES)
def test_any_value_in_a_document(folder, name, place, value):
    document = (json if name.endswith(".json") else tomllib).loads(DOCUMENTS[name])
    found = list(places(document))
    holder, key = found[place % len(found)]
    holder[key] = value
    if name.endswith(".json"):
        return check(name, saved(folder, json.dumps(document), name))
    try:
        assert io.from_document(document, folder, name).runs
    except InputError as error:
        assert name in str(error)


@seeded(100)
@given(
    st.integers(1, 4).flatmap(lambda n: st.lists(st.tuples(*[st.integers(0, 2**40)] * n), min_size=1, max_size=9)),
    st.sampled_from(",;\t "),
    st.sampled_from(["", "\n", "\n\n", "\n# the end"]),
    st.booleans(),
)
def test_whole_numbers_read_back_with_their_lines(rows, mark, end, has_header):
    """A file of nothing but small numbers takes another way through the reader."""
    header = [[f"photons{column}" for column in range(len(rows[0]))]] * has_header
    table = read_table(("\n".join(mark.join(map(str, row)) for row in [*header, *rows]) + end).encode(), "t.csv")
    assert table.matrix().tolist() == list(map(list, rows))
    assert (table.lines - has_header).tolist() == list(range(1, len(rows) + 1))


WORDS = "h cnot cz ms ( ) ( ) @ , 0 1 7 R( Rz( pi + - * / ^ Jx Jz J 2 1e99 i population( fock( coherent( |3> ² ٣ u.npy"
TEXTS = st.text(max_size=20) | st.lists(st.sampled_from([*WORDS.split(), " "]), max_size=8).map("".join)
TWO, LIGHT = Space(2), Space(1, 6, qubits=False, mode=True)


@seeded(400)
@given(TEXTS)
def test_any_text_as_a_gate_a_label_a_moment_or_light(text):
    with suppress(InputError):
        (unitary,) = parse_gate(text, TWO, TWO, None).kraus
        assert np.allclose(unitary @ unitary.conj().T, np.eye(4))
    with suppress(InputError):
        assert np.isfinite(parse_complex(text))
    for space in (TWO, LIGHT):
        for parse in (parse_state, parse_preparation):
            with suppress(InputError):
                assert np.trace(parse(text, space).density()) == pytest.approx(1)
        with suppress(InputError):
            matrix = parse_observable(text, space).matrix()
            assert np.allclose(matrix, matrix.conj().T)
