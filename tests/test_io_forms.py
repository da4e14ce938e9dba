"""Every format, saved in every way that people save it, reads as the clean file does."""

import csv
import json
import re

import h5py
import numpy as np
import openpyxl
import pytest
from formats import DOCUMENTS, HEADERLESS, TABLES, read, saved
from scipy.io import savemat

NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
LABELS = ("state", "pulses", "basis", "outcome", "prepare", "projector", "measurement", "sequence", "row", "column")
HEADED = [kind for kind in TABLES if kind not in HEADERLESS]


def rows_of(kind):
    return list(csv.reader(TABLES[kind].splitlines()))


def joined(rows, mark=",", end="\n"):
    """A cell is quoted only if it has to be."""
    space = mark.strip(" ") or " "
    return "".join(mark.join(f'"{c}"' if space in c or space + c == " " else c for c in row) + end for row in rows)


def spelt(rows, spell):
    """With every cell that is a number, and not a label, written another way."""
    is_label = [name in LABELS for name in rows[0]]
    return [
        [
            spell(cell) if NUMBER.fullmatch(cell) and not label else cell
            for cell, label in zip(row, is_label, strict=True)
        ]
        for row in rows
    ]


def with_commas(rows):
    return spelt(rows, lambda cell: cell.replace(".", ",") if "." in cell else f"{cell},0")


ENCODINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "no last line end": lambda text: text.rstrip("\n").encode(),
}
FORMS = {
    **{name: lambda rows, encode=encode: encode(joined(rows)) for name, encode in ENCODINGS.items()},
    "old Mac line ends": lambda rows: joined(rows, end="\r"),
    "Windows-1252": lambda rows: ("# Kühlung: 5 µs\n" + joined(rows)).encode("cp1252"),
    "semicolons": lambda rows: joined(rows, ";"),
    "semicolons and decimal commas": lambda rows: "sep=;\n" + joined(with_commas(rows), ";", ";\n"),
    "tabs": lambda rows: joined(rows, "\t"),
    "spaces": lambda rows: joined(rows, "   "),
    "spaces after commas": lambda rows: joined(rows, ", "),
    "trailing separators": lambda rows: joined(rows, end=",,\n"),
    "all quoted": lambda rows: "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows),
    "remarks": lambda rows: "# ion trap, day 2\n% cooled\n" + joined(rows) + "// the end\n",
    "empty rows": lambda rows: "\n" + joined(rows) + ",,\n  \n\n",
    "whole numbers with a point": lambda rows: joined(spelt(rows, lambda cell: repr(float(cell)))),
    "exponents": lambda rows: joined(spelt(rows, lambda cell: f"{float(cell):.6E}")),
    "full-width digits": lambda rows: joined(spelt(rows, lambda cell: cell.replace("1", "１"))),
    "minus signs": lambda rows: joined(spelt(rows, lambda cell: cell.replace("-", "−"))),
}
HEADER_FORMS = {
    "tabs and decimal commas": lambda rows: joined(with_commas(rows), "\t", "\t\n"),
    "capitals": lambda rows: joined([[f" {name.upper()} " for name in rows[0]], *rows[1:]]),
    "columns reversed": lambda rows: joined([row[::-1] for row in rows]),
    "two files joined": lambda rows: joined(rows[:2]) + "\n\ufeff" + joined([rows[0], *rows[2:]]),
    "header as a remark": lambda rows: "# " + joined(rows),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    tables = {kind: read(kind, saved(folder, text)) for kind, text in TABLES.items()}
    return tables | {name: read(name, saved(folder, text, name)) for name, text in DOCUMENTS.items()}


def test_the_clean_files_hold_what_they_say(clean):
    assert [run[:1] + run[2:4] for run in clean["ions"].content] == [
        ("|00>", 480, ([[1]], [480])),
        ("|11>", 1250, ([[38]], [1250])),
        ("bell", 12, ([[23]], [12])),
        ("bell", 16, ([[2], [41]], [7, 9])),
    ]
    assert clean["pauli"].content[0][3] == ([[0, 0, 1], [1, 1, 0]], [212, 1530])
    assert clean["shots"].content[0][3] == ([[0, 2], [3, 40], [25, 1], [31, 28]], [1, 1, 2, 1])
    assert clean["voltages"].content[0][3] == ([[-1.5], [0.125], [0.25], [2]], [1, 1, 2, 1])
    assert clean["bare histogram"].content[0][3] == ([[0], [1], [3], [4]], [1250, 40, 31, 9])
    assert clean["gram"].content[2] == [[1500, 100], [100, 110]]
    assert [kind for kind in TABLES if clean[kind].warnings] == []


@pytest.mark.parametrize("form", [*FORMS, *HEADER_FORMS])
def test_text(tmp_path, clean, form):
    for kind in TABLES if form in FORMS else HEADED:
        assert read(kind, saved(tmp_path, (FORMS | HEADER_FORMS)[form](rows_of(kind)))) == clean[kind], kind


@pytest.mark.parametrize("form", ENCODINGS)
def test_documents(tmp_path, clean, form):
    for name, text in DOCUMENTS.items():
        assert read(name, saved(tmp_path, ENCODINGS[form](text), name)) == clean[name], name


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("experiment.toml", '"collective"', '" Collective"'),
        ("experiment.toml", "qubits = 2", "qubits\u00a0= 2.0"),
        ("experiment.toml", "R(pi/2, 0)", "r(PI/2, 0)"),
        ("scenario.toml", "1000", "1e3"),
        ("counts.json", '"left"', '"LEFT "'),
        ("counts.json", "212", "212.0"),
        ("kwiat.json", '"n_qubits": 1', '"n_qubits": 1.0'),
    ],
)
def test_values_as_people_type_them(tmp_path, clean, name, old, new):
    assert old in DOCUMENTS[name]
    assert read(name, saved(tmp_path, DOCUMENTS[name].replace(old, new), name)) == clean[name]


@pytest.mark.parametrize("kind", TABLES)
def test_a_title_is_skipped_and_told(tmp_path, clean, kind):
    content, (warning,) = read(kind, saved(tmp_path, "Tomography of 3 May in trap B\n\n" + TABLES[kind]))
    assert content == clean[kind].content
    assert "line 3" in warning and "title" in warning


@pytest.mark.parametrize("kind", HEADED)
def test_a_further_column_is_skipped_and_told(tmp_path, clean, kind):
    rows = [[f"note {index}" if index else "remark", *row] for index, row in enumerate(rows_of(kind))]
    assert read(kind, saved(tmp_path, joined(rows))) == (
        clean[kind].content,
        ["data.csv: the column 'remark' is not used."],
    )


@pytest.mark.parametrize("kind", ["ions", "pauli", "probes", "process", "gram", "sequences", "histogram"])
def test_rows_given_twice_add_up(tmp_path, clean, kind):
    header, first, *rows = rows_of(kind)
    parts = [[*first[:-1], str(count)] for count in (int(first[-1]) - 5, 5)]
    assert read(kind, saved(tmp_path, joined([header, parts[0], *rows, parts[1]]))) == clean[kind]


@pytest.mark.parametrize("spell", [int, float, "'{}".format, "|{}>".format, " ".join], ids=range(5))
@pytest.mark.parametrize("kind", ["pauli", "process"])
def test_outcomes_after_a_spreadsheet(tmp_path, clean, kind, spell):
    header, *rows = rows_of(kind)
    rows = [[*row[:-2], str(spell(row[-2])), row[-1]] for row in rows]
    assert read(kind, saved(tmp_path, joined([header, *rows]))) == clean[kind]


def test_labels_in_any_case_and_as_floats(tmp_path, clean):
    for kind in ("pauli", "projectors", "process"):
        assert read(kind, saved(tmp_path, TABLES[kind].lower())) == clean[kind]
    assert read("gram", saved(tmp_path, TABLES["gram"].replace("m,0,", "m,0.0,"))) == clean["gram"]


def workbook(folder, sheets):
    """Cells that look like numbers become numbers, as they do when they are typed. Outcomes lose their zeros."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([float(cell) if re.fullmatch(r"-?[0-9.]+", cell) else cell or None for cell in row])
    book.save(folder / "Data.XLSX")
    return folder / "Data.XLSX"


@pytest.mark.parametrize("kind", TABLES)
def test_workbooks(tmp_path, clean, kind):
    indented = [[], *(["", *row] for row in rows_of(kind))]
    assert read(kind, workbook(tmp_path, {"Empty": [], "Data": indented})) == clean[kind]


def test_the_sheet_is_found_or_named(tmp_path, clean):
    path = workbook(tmp_path, {"Read me": [["Taken on Monday"]], "Counts": rows_of("pauli")})
    assert read("pauli", path) == (clean["pauli"].content, ["Data.XLSX: the sheet 'Counts' is read, and not Read me."])
    path = workbook(tmp_path, {"Monday": rows_of("ions"), "Tuesday": rows_of("pauli")})
    assert read("pauli", f"{path}:tuesday") == clean["pauli"]
    with pytest.raises(ValueError, match="Name one of Monday, Tuesday"):
        read("pauli", path)


def test_merged_labels_and_formulas(tmp_path, clean):
    book = openpyxl.load_workbook(path := workbook(tmp_path, {"Counts": rows_of("pauli")}))
    book.active.merge_cells("A2:A3")
    book.save(path)
    assert read("pauli", path) == clean["pauli"]
    book.active["C3"] = "=1500+30"
    book.save(path)
    with pytest.raises(ValueError, match="cell C3: the formula has no saved value"):
        read("pauli", path)


def save_arrays(path, arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        savemat(
            path, {key: array.astype(object) if array.dtype.kind == "U" else array for key, array in arrays.items()}
        )
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            for key, array in arrays.items():
                file[f"day 1/{key}"] = array.astype("S") if array.dtype.kind == "U" else array
    else:
        np.save(path, np.rec.fromarrays(arrays.values(), names=[*arrays]) if len(arrays) > 1 else arrays["data"])


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mat"])
def test_array_files(tmp_path, clean, suffix):
    for kind in TABLES:
        header, *rows = rows_of(kind)
        if kind in HEADERLESS:
            arrays = {"data": np.array([header, *rows], float).squeeze()}
        else:
            columns = zip(header, np.array(rows).T, strict=True)
            arrays = {name: column if name in LABELS else column.astype(float) for name, column in columns}
        save_arrays(path := tmp_path / f"data{suffix}", arrays)
        assert read(kind, path) == clean[kind], kind


def test_the_order_of_keys_in_json_changes_no_run(tmp_path, clean):
    reordered = json.dumps(json.loads(DOCUMENTS["qiskit.json"]), sort_keys=True, indent=2)
    assert read("qiskit.json", saved(tmp_path, reordered, "qiskit.json")) == clean["qiskit.json"]


def test_commands_share_the_reader(tmp_path, here):
    printed = []
    for form in ("no last line end", "UTF-16", "semicolons and decimal commas"):
        status, output, _ = here("check", saved(tmp_path, FORMS[form](rows_of("pauli"))))
        printed.append((status, output))
    assert printed == [printed[0]] * 3 and "2,771" in printed[0][1]
