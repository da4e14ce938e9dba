"""The result of ``gram``."""

from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Folded, Section, Table, folded_after
from jaxtomo.report.plots import BLUE, GREY, HeatMap, Plot, complex_maps
from jaxtomo.report.sections import provenance
from jaxtomo.report.text import UNDETERMINED, counted, decimals, interval, number, percent

TITLE = "Gram-matrix tomography"
_TERMINAL_ROWS = 12
_PAIRS = 300
_MATRICES = 12
_OPEN = 5e-3  # the width of the bounds above which an entry is drawn as open


def _verdict(document: Document) -> list[str]:
    size = document["size"]
    spectrum = document["spectrum"]
    equations = document["equations"]
    lines = [
        f"{counted(size['states'], 'state')}, {counted(size['measurements'], 'measurement')}. "
        f"The table has rank {spectrum['rank']}. Dimension {document['dimension']}.",
        f"The Gram matrix is {'unique' if document['unique'] else UNDETERMINED} (method {document['method']}"
        + ("" if equations["rank"] is None else f"; equations of rank {equations['rank']:,} of {equations['of']:,}")
        + ").",
    ]
    if size["exact"]:
        lines.append("With no number of shots, the frequencies were taken as exact probabilities.")
    if test := document["rank_test"]:
        lines.append(
            f"Rank test {'passed' if test['passed'] else 'failed'}: tail {number(test['tail'])}, "
            f"threshold {number(test['threshold'])}, slack {number(test['slack'])}."
        )
    if check := document["model_check"]:
        chance = "" if check["p_value"] is None else f", p = {number(check['p_value'], '.2g')}"
        lines.append(
            f"Model check {'passed' if check['passed'] else 'failed'}: residual {number(check['residual'], '.2g')}"
            f"{chance}."
        )
    return lines


def _cells(estimate: float | None, ends: list[float] | None) -> list[str]:
    ends = ends if ends and None not in ends else None
    places = decimals(ends)
    return [number(estimate, f".{places}f"), interval(ends, places)]


def _purities(document: Document) -> Table | None:
    if document["purities"]:
        rows = [[entry["state"], *_cells(entry["estimate"], entry["interval"])] for entry in document["purities"]]
        return Table(["state", "purity", f"{percent(document['confidence'])} interval"], rows, [1])
    if not (bounds := document["bounds"]):
        return None
    names = document["labels"][: document["size"]["states"]]
    rows = [[name, interval([bounds["lower"][w][w], bounds["upper"][w][w]], 4)] for w, name in enumerate(names)]
    return Table(["state", "bounds on the purity"], rows, [1])


def overview(document: Document) -> list[Block]:
    blocks: list[Block] = [*_verdict(document)]
    if table := _purities(document):
        blocks += ["", replace(table, rows=table.rows[:_TERMINAL_ROWS])]
        if len(table.rows) > _TERMINAL_ROWS:
            blocks.append(f"… and {len(table.rows) - _TERMINAL_ROWS:,} more. --json and --out give everything.")
    return blocks


def _matrix(document: Document) -> Section:
    gram = np.array(document["gram"], float)
    labels = document["labels"]
    bounds = document["bounds"]
    widths = np.array(bounds["upper"], float) - np.array(bounds["lower"], float) if bounds else None
    marked = None if widths is None else widths > _OPEN
    plots = [HeatMap(gram, "Tr(A B)", rows=labels, columns=labels, marked=marked, form=".2f", size=520)]
    caption = "States come first, then effects. The off-diagonal blocks are the table."
    if widths is not None:
        plots.append(HeatMap(widths, "Width of the bounds", rows=labels, columns=labels, form=".2f", size=520))
        caption += " Shaded or hatched entries are open: quote their bounds, not their values."
    elif not document["unique"]:
        caption += " This matrix is not certified: do not quote it."
    return Section("Gram matrix", [Figure(plots, caption)])


def _spectrum(document: Document) -> Section:
    spectrum = document["spectrum"]
    full = document["dimension"] ** 2
    values = np.maximum(spectrum["singular_values"][: 3 * full + 8], 1e-17)
    rank = spectrum["rank"]
    places = np.arange(1, len(values) + 1)
    plot = Plot("Singular values of the table", "index", "singular value", y_log=True, x_whole=True)
    plot.points(places[:rank], values[:rank], label="signal", color=BLUE)
    if rank < len(values):  # Exact zeros, from outcomes that sum to 1, would squeeze the rest of the plot.
        shown = np.where(values > 1e-6 * spectrum["threshold"], values, np.nan)
        plot.points(places[rank:], shown[rank:], label="noise", color=GREY)
    plot.horizontal(spectrum["threshold"], label="threshold")
    caption = f"{rank} lie above the noise. Dimension {document['dimension']} allows up to {full}."
    return Section("Spectrum", [Figure([plot], caption)])


def _states(document: Document) -> Section | None:
    if not (table := _purities(document)):
        return None
    blocks: list[Block] = [table if len(table.rows) <= _TERMINAL_ROWS else Folded("Every purity", [table])]
    if purities := document["purities"]:
        names = [entry["state"] for entry in purities]
        estimates = np.array([entry["estimate"] for entry in purities])
        ends = np.array([entry["interval"] or [None, None] for entry in purities], float).T
        plot = Plot("Purities", "state", "Tr ρ²", x_names=names if len(names) <= _TERMINAL_ROWS else None, x_whole=True)
        plot.points(np.arange(len(names)), estimates, error=np.maximum([estimates - ends[0], ends[1] - estimates], 0))
        upper = HeatMap(
            document["fidelity_bounds"]["estimate"], "Upper bound on the fidelity", rows=names, columns=names
        )
        blocks.insert(0, Figure([plot.horizontal(1), upper], "The bound is the fidelity if either state is pure."))
        rows = []
        for a, b in islice(combinations(range(len(names)), 2), _PAIRS):
            rows.append([names[a], names[b]])
            for matrices in (document["overlaps"], document["fidelity_bounds"]):
                rows[-1] += _cells(matrices["estimate"][a][b], matrices["interval"] and matrices["interval"][a][b])
        title = "Pairs of states" if len(rows) < _PAIRS else f"The first {_PAIRS} pairs of states (all: result.json)"
        blocks.append(
            Folded(title, [Table(["", "", "overlap", "interval", "fidelity bound", "interval"], rows, [2, 4])])
        )
    return Section("Purities and overlaps", blocks)


def _explicit(document: Document) -> Section | None:
    if not (fit := document["explicit"]):
        return None
    blocks: list[Block] = [
        f"Fitted by maximum likelihood, with {'projective' if fit['projective'] else 'general'} measurements. They "
        f"differ from the table by at most {number(fit['largest_error'], '.2g')}. All of them are in result.json.",
        fit["gauge"],
    ]
    for kind in ("states", "effects"):
        figures: list[Block] = [
            Figure(complex_maps(parts, name, limit=1)) for name, parts in islice(document[kind].items(), _MATRICES)
        ]
        blocks += folded_after(1, figures, f"More {kind}")
    return Section("Explicit states and effects", blocks)


def preview(document: Document, arrays: Arrays) -> list[Section]:
    return [_matrix(document)]


def sections(document: Document, arrays: Arrays) -> list[Section | None]:
    return [
        Section("Result", _verdict(document)),
        _matrix(document),
        _spectrum(document),
        _states(document),
        _explicit(document),
        provenance.section(document, arrays),
    ]
