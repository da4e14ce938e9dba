"""Finds the formulas of a sheet whose saved value is not their result. Nothing in a workbook is run."""

import math
import re
from collections.abc import Iterable
from typing import Any

from jaxtomo.errors import InputError
from jaxtomo.notation.arithmetic import parse_complex
from jaxtomo.notation.tokens import quoted

FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[\s/>]")
# Libraries that write formulas save 0 or nothing as their value, and ask the next program to calculate them.
NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](?:1|true)""")

_ARITHMETIC = re.compile(r"=[-+*/(). 0-9]+")


def check_formulas(written: Iterable[Any], saved: Iterable[Any], calculated: bool, name: str) -> None:
    """``written`` and ``saved`` are the rows of one sheet, with formulas and with their saved values."""
    for written_row, saved_row in zip(written, saved, strict=True):
        for formula, cell in zip(written_row, saved_row, strict=True):
            if formula.data_type == "f" and (problem := _problem(str(formula.value), cell, calculated)):
                raise InputError(
                    f"{name}, cell {formula.coordinate}: the formula {problem}. Write the number in its place, or "
                    "recalculate the file in a spreadsheet program (Ctrl+Shift+F9 in LibreOffice) and save it."
                )


def _problem(formula: str, cell: Any, calculated: bool) -> str | None:
    if cell.value is None:
        is_empty_text = calculated and cell.data_type == "str"
        return None if is_empty_text else "has no saved value"
    result = _result(formula)
    if result is None:
        return "was never calculated, and its saved 0 is a placeholder" if cell.value == 0 and not calculated else None
    if cell.data_type == "n" and not math.isclose(result, cell.value, rel_tol=1e-9, abs_tol=1e-9):
        return f"{quoted(formula)} is {result:.12g}, but was saved with the value {cell.value:.12g}"
    return None


def _result(formula: str) -> float | None:
    """The value of a formula that is plain arithmetic on numbers. None for any other formula."""
    try:
        return parse_complex(formula[1:]).real if _ARITHMETIC.fullmatch(formula) else None
    except InputError:
        return None
