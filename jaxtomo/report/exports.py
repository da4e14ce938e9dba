"""The files that go beside a report: each figure with its points, and the table for a paper."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

from jaxtomo.report.blocks import Block, Document, Figure, Folded, Section
from jaxtomo.report.paper_table import rows_of, table_csv, table_tex
from jaxtomo.report.plots import Panels
from jaxtomo.report.plots.printing import as_pdf, has_matplotlib
from jaxtomo.report.plots.svg import COLUMNS
from jaxtomo.report.spreadsheet import as_csv

FOLDER = "figures"
_MOST_POINTS = 100_000  # A larger matrix is in the JSON alone.
_MOST_PRINTED = 12
_RESERVED = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # on Windows


def file_name(text: str, taken: Iterable[str] = ()) -> str:
    """Safe on any system, and unlike those that are ``taken`` in any letter case."""
    plain = re.sub(r"[^\w+]+", "-", text).strip("-").encode()[:100].decode(errors="ignore") or "unnamed"
    plain += "-" * bool(_RESERVED.fullmatch(plain))
    others = {name.casefold() for name in taken}
    names = (plain if number == 1 else f"{plain}-{number}" for number in range(1, len(others) + 2))
    return next(name for name in names if name.casefold() not in others)


def _figures(blocks: Iterable[Block]) -> Iterator[Figure]:
    for block in blocks:
        if isinstance(block, Folded):
            yield from _figures(block.blocks)
        elif isinstance(block, Figure) and block.plots:
            yield block


def named_figures(sections: Iterable[Section]) -> dict[str, Figure]:
    found: dict[str, Figure] = {}
    for section in sections:
        for figure in _figures(section.blocks):
            title = figure.plots[0].title.removesuffix(": real part") or section.title
            title = title.partition(":")[0] if title.startswith("Run ") else title
            found[file_name(figure.name or title.lower(), found)] = figure
    return found


def figure_files(figures: dict[str, Figure]) -> dict[str, bytes]:
    files = {}
    printed = [name for name, figure in figures.items() if figure.for_print and has_matplotlib()][:_MOST_PRINTED]
    for name, figure in figures.items():
        drawing = Panels(figure.plots) if figure.plots[1:] else figure.plots[0]
        files[f"{FOLDER}/{name}.svg"] = drawing.finished.encode()
        tables = figure.points or {"": [COLUMNS, *islice(drawing.data(), _MOST_POINTS)]}
        for ending, (header, *rows) in tables.items():
            if len(rows) < _MOST_POINTS:
                files[f"{FOLDER}/{name}{ending}.csv"] = as_csv(header, rows)
        if name in printed:
            files[f"{FOLDER}/{name}.pdf"] = as_pdf(figure.plots)
    return files


def exported(document: Document, sections: Iterable[Section]) -> dict[str, bytes]:
    """By their paths within the result's folder."""
    tables = {"table.csv": table_csv(document), "table.tex": table_tex(document)} if rows_of(document) else {}
    return tables | figure_files(named_figures(sections))
