"""Excel workbooks. A sheet is written out as delimited text, so that it is read by the same rules."""

import re
import warnings
from contextlib import closing
from dataclasses import replace
from io import BytesIO
from itertools import islice
from typing import Any
from zipfile import ZipFile

from jaxtomo.errors import InputError
from jaxtomo.io.arrays import refusing_damage
from jaxtomo.io.sizes import check_unpacked
from jaxtomo.io.tables.columns import number_text
from jaxtomo.io.tables.delimited import read_delimited
from jaxtomo.io.tables.formulas import FORMULA_TAG, NOT_CALCULATED, check_formulas
from jaxtomo.io.tables.names import known_among
from jaxtomo.io.tables.table import Table
from jaxtomo.limits import MAX_DOCUMENT_BYTES, MAX_SHEET_CELLS
from jaxtomo.notation.tokens import listing, quoted

WORKBOOKS = (".xlsx", ".xlsm")

_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})"')
_SAMPLE_ROWS = 100  # rows that are read to tell a sheet of data from a sheet of notes


def read_workbook(content: bytes, file: str, name: str | None) -> Table:
    """The sheet of this ``name``, or the only one that holds a table. Formulas give the values that were saved."""
    with refusing_damage(file, "Save it again as an Excel workbook, or as .csv."), warnings.catch_warnings():
        from openpyxl import load_workbook

        warnings.simplefilter("ignore")  # openpyxl warns of the styles and extensions that it leaves out.
        archive = ZipFile(BytesIO(content))
        check_unpacked(sum(entry.file_size for entry in archive.infolist()), file, MAX_DOCUMENT_BYTES)
        with closing(load_workbook(BytesIO(content), read_only=True, data_only=True, keep_links=False)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # Some programs state a wrong size, and openpyxl would cut the sheet to it.
            chosen, notes = _chosen(sheets, file, name)
            shown = file if len(sheets) == 1 else f"{file}:{chosen}"
            rows = _rows(sheets[chosen], shown)
            # A sheet that is read as a stream does not show its merged cells, so they come from its XML.
            markup = archive.read(sheets[chosen]._worksheet_path)
            if FORMULA_TAG.search(markup):
                calculated = not NOT_CALCULATED.search(archive.read("xl/workbook.xml"))
                with closing(load_workbook(BytesIO(content), read_only=True, keep_links=False)) as written:
                    written[chosen].reset_dimensions()
                    check_formulas(written[chosen].rows, sheets[chosen].rows, calculated, shown)
        _fill_merged(rows, markup)
    table = read_delimited(_text(rows), shown, "\t", "row")
    return replace(table, notes=(*notes, *table.notes))


def _chosen(sheets: dict[str, Any], file: str, name: str | None) -> tuple[str, list[tuple[str, str]]]:
    if name is not None:
        for title in sheets:
            if title.lower() == name.lower():
                return title, []
        raise InputError(f"{file} has no sheet {quoted(name)}. Name one of {listing(list(sheets))}.")
    likeness = {title: _likeness(sheet) for title, sheet in sheets.items()}
    best = [title for title in sheets if likeness[title] == max(likeness.values())]
    if len(best) > 1 and likeness[best[0]]:
        raise InputError(f"{file} has several sheets of data. Name one of {listing(best)}, as in {file}:{best[0]}.")
    others = [title for title in sheets if title != best[0] and likeness[title]]
    return best[0], [(file, f"the sheet {quoted(best[0])} is read, and not {listing(others)}.")] if others else []


def _likeness(sheet: Any) -> int:
    """3 for a sheet with a header, 2 for one with numbers, 1 for one with text, and 0 for an empty one."""
    rows = [[cell for cell in row if cell is not None] for row in islice(sheet.values, _SAMPLE_ROWS)]
    if any(row and known_among(map(str, row)) >= min(len(row), 2) for row in rows):
        return 3
    return 2 if any(isinstance(cell, int | float) for row in rows for cell in row) else int(any(rows))


def _rows(sheet: Any, name: str) -> list[list[str]]:
    rows = []
    width = 1
    for values in sheet.values:
        row = list(map(_cell, values))
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        if len(rows) * width > MAX_SHEET_CELLS:
            raise InputError(f"{name} spans more than {MAX_SHEET_CELLS:,} cells. Save it as .csv.")
    return rows


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return number_text(value)
    text = "" if value is None else re.sub(r"[\t\r\n]", " ", str(value)).strip()
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _fill_merged(rows: list[list[str]], markup: bytes) -> None:
    """A label that is merged down over several rows stands in each. A number does not, as it would count again."""
    from openpyxl.utils import column_index_from_string

    for letters, top, bottom in _MERGED.findall(markup):
        column = column_index_from_string(letters.decode()) - 1
        merged = rows[int(top) - 1 : int(bottom)]
        label = merged[0][column] if merged and column < len(merged[0]) else ""
        for row in merged[1:] if label and not label.isdecimal() else ():
            if row:
                row += [""] * (column + 1 - len(row))
                row[column] = label


def _text(rows: list[list[str]]) -> str:
    """Without the empty columns to the left of the table."""
    width = max(map(len, rows), default=0)
    left = next((column for column in range(width) if any(len(row) > column and row[column] for row in rows)), 0)
    return "\n".join("\t".join(row[left:] + [""] * (width - max(len(row), left))) for row in rows)
