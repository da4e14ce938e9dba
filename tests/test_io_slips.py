"""What could be misread is refused with its cause, or read with a warning."""

import re

import numpy as np
import pytest
from formats import DOCUMENTS, TABLES, read, saved

from jaxtomo.errors import InputError

COUNTED = ["ions", "pauli", "probes", "process", "gram", "sequences", "histogram"]


def with_last_count(kind, cell):
    """The table, and the place of that count."""
    return TABLES[kind].rpartition(",")[0] + f",{cell}\n", f"data.csv, line {len(TABLES[kind].splitlines())}"


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("NaN", "not a finite number"),
        ("inf", "not a finite number"),
        ("n/a", "not a finite number"),
        ("#DIV/0!", "not a finite number"),
        ("about 25", "not a finite number"),
        ("", "missing"),
        ("-3", "negative"),
        ("2.5", "whole number"),
        ('"1,250"', "thousands separator"),
        ("1.250", "thousands separator"),
        ("1,250", "this row has"),
        ("2\0", "NUL"),
    ],
)
def test_a_wrong_count_is_refused_at_its_line(tmp_path, cell, cause):
    for kind in COUNTED:
        text, place = with_last_count(kind, cell)
        with pytest.raises(InputError, match=cause) as caught:
            read(kind, saved(tmp_path, text))
        assert all(part in str(caught.value) for part in place.split(", ")), kind


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        # Frequencies as counts
        ("pauli", "basis,outcome,count\nZ,0,0.25\nZ,1,0.75\n", "line 2: .*not frequencies"),
        ("pauli", "basis,outcome,probability\nZ,0,1\nZ,1,0\n", "not frequencies"),
        ("ions", "state,photons,percent\n|0>,0,25\n|0>,1,75\n", "not frequencies"),
        ("projectors", "projector,count\nH,0.25\nV,0.75\n", "not frequencies"),
        ("gram", "state,measurement,outcome,count\ns,m,0,0.25\ns,m,1,0.75\n", "holds frequencies"),
        ("histogram", "photons,count\n0,0.25\n1,0.75\n", "not frequencies"),
        ("shots", "0.25\n0.5\n0.25\n", "look like frequencies"),
        # A histogram as shots, and shots as a histogram
        ("shots", "0,120\n1,45\n2,9\n3,1\n", "column 0 counts up by one"),
        ("shots", "0,120\n1,45\n2,9\n5,1\n17,8\n19,30\n20,41\n", "column 0 only rises"),
        ("shots", "120,0\n45,1\n9,2\n1,3\n", "column 1 counts up by one"),
        ("shots", "n,count\n0,120\n5,45\n", "'count' could be a detector"),
        ("shots", "0,0,9\n0,1,5\n0,2,3\n1,0,8\n1,1,9\n1,2,2\n2,0,4\n", "looks like a histogram"),
        ("histogram", "counts,occurrences\n0,10\n1,990\n", "'counts' could hold the photon numbers"),
        ("histogram", "counts,n\n0,120\n1,45\n2,9\n3,1\n", "'counts' could hold the photon numbers"),
        ("histogram", "n,count\n120,3\n45,0\n1,9\n1,7\n", "'count' could hold the photon numbers"),
        ("histogram", "photons\n3\n20\n", "no column `count`"),
        # Numbers that could be others
        ("shots", "0,05\n1,25\n0,75\n", "commas could be decimal marks"),
        ("shots", "0,25\n-1,5\n", "commas could be decimal marks"),
        ("shots", "011\n110\n000\n", "strings of bits"),
        ("homodyne", "phase;x\n0,5;1.250\n0,25;2.500\n", "thousands separator"),
        ("homodyne", "phase (deg),x\n90,0.5\n", "unknown column 'phase \\(deg\\)'"),
        ("homodyne", "phase,x\n0.5,(1.2)\n", "line 2, column 'x'"),
        ("pauli", "basis,outcome,count\nZZZ,001,5\nZZZ,1,7\n", "line 3: .*leading zeros"),
        ("process", "prepare,basis,outcome,count\n1,ZZ,1,5\nR+,ZZ,10,5\n", "line 2: .*spreadsheet removes"),
        ("process", "prepare,basis,outcome,count\n#NAME?,Z,1,5\n", "line 2, .*spreadsheet's error"),
        # Rows and columns that are not data, or are missing
        ("pauli", TABLES["pauli"] + "Total,,2771\n", "line 7: this is a row of totals"),
        ("pauli", "XZY,001,3\n" + TABLES["pauli"], "line 1: this row looks like data"),
        ("pauli", "basis,outcome,cuont\nZ,0,5\n", "Did you mean 'count'"),
        ("pauli", "basis,outcome,count,shots\nZ,0,5,9\n", "Keep one `count`"),
        ("pauli", "basis,outcome,count\n", "no rows"),
        ("pauli", "basis,outcome,count\n,0,5\n", "line 2: the basis is missing"),
        ("projectors", "projector,count\nH,5\n,7\n", "line 3: the projector is missing"),
        ("histogram", "photons,count\n-,-\n0,5\n", "line 2, .*units"),
        ("known", "row,column,value\n", "no rows"),
        ("ions", "", "it is empty"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, kind, text, cause):
    with pytest.raises(InputError, match=cause):
        read(kind, saved(tmp_path, text))


@pytest.mark.parametrize(
    ("kind", "text", "doubt"),
    [
        ("ions", TABLES["ions"].replace("bell,,2", "Bell,,2"), "'Bell' .* different from 'bell'"),
        ("ions", TABLES["ions"].replace("bell,,2", "bell.,,2"), "'bell.' .* different from 'bell'"),
        ("ions", TABLES["ions"].replace("bell,,2", "**bell**,,2"), "different from 'bell'"),
        ("pauli", TABLES["pauli"].replace("ZZZ,011", "#ZZZ,011"), "line 5: .*could be data"),
        ("pauli", "basis,outcome,n\nZ,0,25\nZ,1,75\nX,0,9\nX,1,91\n", "no row repeats"),
        ("gram", "state,measurement,outcome\ns,m,0\ns,m,1\nt,m,0\nt,m,1\n", "no row repeats"),
        ("gram", TABLES["gram"].replace("t,n,1", "t,n,l"), "line 9: 'l' is read as an outcome"),
        ("sequences", TABLES["sequences"].replace("\nGx,0", "\nGX,0"), "'GX' are not used"),
        ("projectors", "projector,count\nH,5\nV,7\nH,6\n", "line 4: this projector comes again"),
        ("homodyne", "phase,x\n0,0.5\n180,0.25\n", "read as radians"),
        ("homodyne", TABLES["homodyne"] + "1,1e9\n", "line 7: x = 1e\\+09 is far from the rest"),
        ("shots", "20\n3\n25\n48\n", "line 4: this row is the sum"),
        ("shots", "", "holds no data"),
        ("ions", 'state,pulses,photons\npsi,"R(90, 0)",3\n', "line 2: the angle 90 is read as radians"),
        ("bare histogram", "20\n\n3\n", "line 3: .*If it is a bin, write 0"),
    ],
)
def test_what_is_doubtful_is_told(tmp_path, kind, text, doubt):
    assert any(map(re.compile(doubt).search, read(kind, saved(tmp_path, text)).warnings))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("experiment.toml", '"collective"', "“collective”", "line 4.*curly quotes"),
        ("experiment.toml", "qubits", "```toml\nqubits", "Remove the lines with ```"),
        ("experiment.toml", DOCUMENTS["experiment.toml"], "", "is empty"),
        ("scenario.toml", "0.01", "0,01", "decimal point"),
        ("counts.json", '"01"', '"00"', "the key '00' twice"),
        ("counts.json", "212", "null", "basis 'XZ': the count of '01' is not a number"),
        ("counts.json", "212", "0.25", "not frequencies"),
        ("qiskit.json", "[{", "// exported\n[{", "Remove the comment"),
    ],
    ids=lambda value: value[:20],
)
def test_slips_in_documents(tmp_path, name, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(name, saved(tmp_path, DOCUMENTS[name].replace(old, new, 1), name))


def test_a_histogram_in_an_array_is_not_shots(tmp_path):
    np.save(tmp_path / "a.npy", np.column_stack([np.arange(6), [120, 45, 9, 0, 3, 8]]))
    for kind in ("shots", "histogram"):
        with pytest.raises(InputError, match=r"a\.npy: .*counts up by one"):
            read(kind, tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".npy", ".npz", ".h5", ".mat"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    with pytest.raises(InputError, match=rf"data\{suffix} .*Save it"):
        read("pauli", saved(tmp_path, b"\xd0\xcf\x11\xe0" + bytes(range(256)), f"data{suffix}"))
