"""Input past a limit is refused before its memory is taken, and input within the limits takes little."""

import re
import tracemalloc
import zipfile
from contextlib import contextmanager
from pathlib import Path

import h5py
import jax
import numpy as np
import openpyxl
import pytest
from formats import read, saved

import jaxtomo as jt
from jaxtomo import io, limits
from jaxtomo.algebra.space import Space
from jaxtomo.analysis.options import Options
from jaxtomo.errors import InputError
from jaxtomo.notation import parse_observable
from jaxtomo.notation.gates import parse_gate

MB = 10**6
RUN = '[[run]]\nstate = "psi"\nhistogram = [1, 2]\n'
SCAN = 'qubits = 2\n[[run]]\nstate = "psi"\nshots = 1\nscan = {{pulses = "R(theta, phi)", points = {}}}\n'


@contextmanager
def within(size):
    """Python and NumPy never hold more than this many bytes."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


def refused(kind, path, cause):
    with within(40 * MB), pytest.raises(InputError, match=cause):
        read(kind, path)


FILES = {
    "qubits": ("e.toml", "qubits = 1000000000\n" + RUN, "qubits: .* 200"),
    "dimension": ("e.toml", "dimension = 1000000\n" + RUN, "dimension: .* 1024"),
    "bins": ("e.toml", "qubits = 1\n[readout]\nbins = 1000000000\n" + RUN, "2 to 4096"),
    "shots": ("ions", "state,photons,count\npsi,1,1e16\n", "more than 9.0e\\+15 shots"),
    "scan": ("e.toml", SCAN.format(10_000), "100000000 runs"),
    "scans": ("e.toml", "qubits = 2\n" + SCAN.format(140).partition("\n")[2] * 26, "509,600 runs"),
    "brackets": ("e.toml", "a = " + "[" * MB, "nest too deeply"),
    "dotted key": ("e.toml", "a.'b'." * 10_000 + "a = 1", "nest too deeply"),
    "JSON brackets": ("e.json", "[" * MB, "nest too deeply"),
    "basis": ("pauli", f"basis,outcome\n{'X' * 300},0\n", "300 qubits"),
    "projector": ("projectors", f"projector,count\n{'H' * 30},5\n", "dense matrices end at 1024"),
    "preparation": ("process", "prepare,basis,outcome\n00000000,XXXXXXXX,0\n", "at most three"),
    "line": ("shots", "1," * (2 * MB + 1), "line 1: this row is longer"),
    "late line": ("shots", "1,1\n" * 400 + "1," * (2 * MB + 1), "line 401: this row is longer"),
    "detectors": ("shots", "1," * 401, "401 columns"),
    "Gram labels": (
        "gram",
        "state,measurement,outcome,count\n" + "".join(f"s{n},m{n},0,5\n" for n in range(2600)),
        "limit of 5,000",
    ),
}


@pytest.mark.parametrize("case", FILES)
def test_files_past_a_limit(tmp_path, case):
    kind, text, cause = FILES[case]
    refused(kind, saved(tmp_path, text, kind if "." in kind else "data.csv"), cause)


def test_a_large_file_is_not_opened(tmp_path):
    with (tmp_path / "data.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)  # This takes no room on the disk.
    refused("shots", tmp_path / "data.csv", "the limit is 2,000 MB")


def test_small_files_that_declare_large_arrays(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**10,)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("shots", (10**10,), float, chunks=(1000,))
    for name in ("a.npy", "a.npz", "a.h5"):
        refused("shots", tmp_path / name, "limit is 250,000,000 entries")


def test_a_stray_cell_in_the_corner_of_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD2000"] = 1
    book.save(tmp_path / "a.xlsx")
    refused("shots", tmp_path / "a.xlsx", "spans more than")


@pytest.mark.parametrize(
    ("option", "limit"),
    [
        ("replicates", limits.MAX_REPLICATES),
        ("calibration_replicates", limits.MAX_CALIBRATION_REPLICATES),
        ("restarts", limits.MAX_RESTARTS),
        ("chunk", limits.MAX_CHUNK),
    ],
)
def test_options(option, limit):
    assert getattr(Options(**{option: limit}), option) == limit
    with pytest.raises(InputError, match=f"to {limit:,}"):
        Options(**{option: limit + 1})


def test_notation():
    one, deepest = Space(1), "(" * limits.MAX_NESTING + "Z" + ")" * limits.MAX_NESTING
    assert parse_observable(deepest, one).paulis == (("Z", 1),)
    with pytest.raises(InputError, match="nest more than"):
        parse_observable(f"({deepest})", one)
    with pytest.raises(InputError, match="more than 2048 terms"):
        parse_observable(" + ".join(f"|{n:012b}>" for n in range(limits.MAX_TERMS + 1)), Space(12))
    with pytest.raises(InputError, match="longer than"):
        parse_gate("h " * limits.MAX_LENGTH, one, one, None)


@pytest.mark.parametrize("noise", ["free", "poisson", "convolution", "product"])
def test_a_stray_count_lands_in_the_last_bin(noise):
    def prepared(stray):
        rng = np.random.default_rng(0)
        means = {"|0>": 1, "|1>": 20, "psi": 20}
        runs = [{"state": name, "data": [*rng.poisson(mean, 300), stray]} for name, mean in means.items()]
        return jt.prepare(io.experiment(qubits=1, readout={"noise": noise}, runs=runs))

    plain, plain_counts = prepared(1000)
    with within(40 * MB):
        model, counts = prepared(10**9)
    assert list(map(np.shape, jax.tree.leaves(model))) == list(map(np.shape, jax.tree.leaves(plain)))
    assert jax.tree.all(jax.tree.map(np.array_equal, counts, plain_counts))


@pytest.mark.parametrize(("header", "row"), [("", "{},{}\n"), ("state,photons\n", "psi{},{}\n")])
def test_memory_is_a_few_numbers_a_shot(tmp_path, header, row):
    shots = 400_000
    path = saved(tmp_path, header + "".join(row.format(n % 3, n % 50) for n in range(1000)) * (shots // 1000))
    with within(20 * MB + 60 * shots):
        runs = read("ions" if header else "shots", path).content
    assert sum(run[2] for run in runs) == shots


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = {name: int(value.replace(",", "")) for value, name in re.findall(r"\| ([0-9,]+) \| `(MAX_\w+)`", page)}
    assert stated == {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}
