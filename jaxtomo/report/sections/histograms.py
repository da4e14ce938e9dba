"""The raw signals with the bin edges, and the binned counts with the fitted model."""

import itertools

import numpy as np

from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Section, folded_after
from jaxtomo.report.plots import INK, ORANGE, Plot

ORDER = 20
_MOST_RUNS = 24
_OPEN_RUNS = 3
_MOST_DETECTORS = 16
_MOST_DETECTORS_A_RUN = 2
_MOST_BINS = 1024


def run_name(index: int, run: Document) -> str:
    return f"Run {index + 1}: {run['state']}, {run['setting'] or 'no pulse'}"


def bin_names(document: Document, count: int) -> list[str]:
    """Each detector's bin, numbered from 0."""
    sizes = [len(cuts) + 1 for cuts in (document.get("readout") or {}).get("edges") or ()]
    if np.prod(sizes, dtype=float) != count or not sizes:
        return list(map(str, range(count)))
    return [
        ("" if max(sizes) <= 10 else ",").join(map(str, digits)) for digits in itertools.product(*map(range, sizes))
    ]


def _raw(document: Document, arrays: Arrays, detector: int, runs: slice, title: str, **size: int) -> Plot:
    fine = arrays[f"histogram_edges_{detector}"]
    heights = arrays[f"histograms_{detector}"][runs].sum(0)
    whole = bool((fine % 1 == 0.5).all())
    plot = Plot(title, "photons" if whole else "signal", "shots", y_log=True, x_whole=whole, **size)  # type: ignore[arg-type]
    plot.histogram(fine, heights, label="recorded")
    edges = np.array(document["readout"]["edges"][detector], float)
    edges = np.floor(edges) + 0.5 if whole else edges  # A bin includes its upper edge.
    if len(edges := edges[(edges >= fine[0]) & (edges <= fine[-1])]) <= 32:
        plot.vertical(edges, label="bin edges", color=INK)
    return plot


def _binned(document: Document, run: Document, **size: int) -> Plot:
    counts = np.array(run["counts"], float)[:_MOST_BINS]
    expected = np.array(run["expected"], float)[:_MOST_BINS]
    names = bin_names(document, len(run["counts"]))[:_MOST_BINS]
    title = "Binned" if len(names) == len(run["counts"]) else f"The first {_MOST_BINS} bins"
    limits = (0.5, 2 * np.nanmax([1, *counts, *expected]))
    plot = Plot(title, "bin", "shots", x_names=names, y_log=True, y_limits=limits, **size)  # type: ignore[arg-type]
    few = len(names) <= 32
    plot.bars(counts, label="counted") if few else plot.histogram(
        np.arange(len(names) + 1) - 0.5, counts, label="counted"
    )
    error = np.sqrt(np.maximum(expected * (1 - expected / max(sum(run["counts"]), 1)), 0)) if few else None
    return plot.points(
        range(len(names)), expected, error=error, label="fitted model", color=ORANGE, size=5 if few else 2.5
    )


def _chosen(document: Document) -> list[int]:
    """The first run of each state, unknown ones first, then the worst-fitting runs, then runs spread over the rest."""
    runs = document["runs"]
    firsts: dict[str, int] = {}
    for index, run in sorted(enumerate(runs), key=lambda pair: bool(pair[1].get("known"))):
        firsts.setdefault(run["state"], index)
    worst = (document.get("model_check") or {}).get("worst_runs", [])
    most = _MOST_RUNS if len(runs[0]["counts"]) <= 64 else _MOST_RUNS // 3
    spread = np.linspace(0, len(runs) - 1, most).round().astype(int).tolist()
    chosen = list(dict.fromkeys([*list(firsts.values())[: most - len(worst)], *worst, *spread]))[:most]
    return sorted(chosen[:_OPEN_RUNS]) + sorted(chosen[_OPEN_RUNS:])


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (runs := document.get("runs")):
        return None
    count = len((document.get("readout") or {}).get("edges") or ())
    # A detector that only ever gives two values has no histogram worth showing.
    detectors = [detector for detector in range(count) if len(arrays.get(f"histogram_edges_{detector}", ())) > 3]
    blocks: list[Block] = []
    if detectors:
        size = {"width": 720 if len(detectors) == 1 else 480, "height": 250}
        plots = [
            _raw(document, arrays, detector, slice(None), f"Detector {detector}, all runs together", **size)
            for detector in detectors[:_MOST_DETECTORS]
        ]
        blocks.append(Figure(plots, "Every shot as it was recorded. Stray values are put in the outermost bars."))
    shown = detectors[:_MOST_DETECTORS_A_RUN]
    figures = []
    size = {"width": 960 // max(len(shown) + 1, 2), "height": 200}
    for index in _chosen(document):
        plots = [
            _raw(document, arrays, detector, slice(index, index + 1), f"Detector {detector}", **size)
            for detector in shown
        ]
        plots.append(_binned(document, runs[index], **size))
        plots[0].title = run_name(index, runs[index]) + (" (detector 0)" if shown[1:] and not shown[0] else "")
        figures.append(plots)
    if not shown:
        figures = [[plot for row in figures[i : i + 2] for plot in row] for i in range(0, len(figures), 2)]
    training = (document.get("readout") or {}).get("training_shots")
    blocks.append(
        "The model predicts the count in each bin, shown with its standard deviation."
        + (f" The {training:,} reference shots that chose the edges are left out of those counts." if training else "")
    )
    drawn = len(_chosen(document))
    more = "The other runs" if drawn == len(runs) else f"More runs ({drawn} of {len(runs):,} are drawn)"
    return Section("Data and fit", [*blocks, *folded_after(_OPEN_RUNS, list(map(Figure, figures)), more)])
