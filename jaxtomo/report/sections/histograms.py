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


def _readout(document: Document) -> Document:
    return document.get("readout") or {}


def bin_names(document: Document, count: int) -> list[str]:
    """A label for each of ``count`` joint bins, which lists each detector's bin, numbered from 0."""
    sizes = [len(edges) + 1 for edges in _readout(document).get("edges") or ()]
    if np.prod(sizes, dtype=float) != count or not sizes:
        return list(map(str, range(count)))
    separator = "" if max(sizes) <= 10 else ","
    return [separator.join(map(str, digits)) for digits in itertools.product(*map(range, sizes))]


def _raw(document: Document, arrays: Arrays, detector: int, runs: slice, title: str, **size: int) -> Plot:
    """The histogram of one detector's signal, summed over ``runs``, with the edges of the fit's bins."""
    bar_edges = arrays[f"histogram_edges_{detector}"]
    heights = arrays[f"histograms_{detector}"][runs].sum(0)
    whole = bool((bar_edges % 1 == 0.5).all())
    plot = Plot(title, "photons" if whole else "signal", "shots", y_log=True, x_whole=whole, **size)  # type: ignore[arg-type]
    plot.histogram(bar_edges, heights, label="recorded")
    edges = np.array(document["readout"]["edges"][detector], float)
    edges = np.floor(edges) + 0.5 if whole else edges  # A bin includes its upper edge.
    edges = edges[(edges >= bar_edges[0]) & (edges <= bar_edges[-1])]
    if len(edges) <= 32:
        plot.vertical(edges, label="bin edges", color=INK)
    return plot


def _binned(document: Document, run: Document, **size: int) -> Plot:
    """One run's counts in each bin, and those that the fitted model expects."""
    counts = np.array(run["counts"], float)[:_MOST_BINS]
    expected = np.array(run["expected"], float)[:_MOST_BINS]
    names = bin_names(document, len(run["counts"]))[:_MOST_BINS]
    title = "Binned" if len(names) == len(run["counts"]) else f"The first {_MOST_BINS} bins"
    limits = (0.5, 2 * np.nanmax([1, *counts, *expected]))
    plot = Plot(title, "bin", "shots", x_names=names, y_log=True, y_limits=limits, **size)  # type: ignore[arg-type]
    few = len(names) <= 32
    if few:
        plot.bars(counts, label="counted")
        shots = max(sum(run["counts"]), 1)
        error = np.sqrt(np.maximum(expected * (1 - expected / shots), 0))  # binomial
    else:
        plot.histogram(np.arange(len(names) + 1) - 0.5, counts, label="counted")
        error = None
    return plot.points(
        range(len(names)), expected, error=error, label="fitted model", color=ORANGE, size=5 if few else 2.5
    )


def _runs_to_draw(document: Document) -> list[int]:
    """The first run of each state, unknown ones first, then the worst-fitting runs, then runs spread over the rest."""
    runs = document["runs"]
    firsts: dict[str, int] = {}
    for index, run in sorted(enumerate(runs), key=lambda pair: bool(pair[1].get("known"))):
        firsts.setdefault(run["state"], index)
    worst = (document.get("model_check") or {}).get("worst_runs", [])
    most = _MOST_RUNS if len(runs[0]["counts"]) <= 64 else _MOST_RUNS // 3
    spread = np.linspace(0, len(runs) - 1, most).round().astype(int).tolist()
    leading = list(firsts.values())[: most - len(worst)]
    chosen = list(dict.fromkeys([*leading, *worst, *spread]))[:most]
    return sorted(chosen[:_OPEN_RUNS]) + sorted(chosen[_OPEN_RUNS:])


def section(document: Document, arrays: Arrays) -> Section | None:
    runs = document.get("runs")
    if not runs:
        return None
    count = len(_readout(document).get("edges") or ())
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
    drawn = _runs_to_draw(document)
    for index in drawn:
        plots = [
            _raw(document, arrays, detector, slice(index, index + 1), f"Detector {detector}", **size)
            for detector in shown
        ]
        plots.append(_binned(document, runs[index], **size))
        suffix = " (detector 0)" if len(shown) > 1 and shown[0] == 0 else ""
        plots[0].title = run_name(index, runs[index]) + suffix
        figures.append(plots)
    if not shown:  # Each run has a single plot, so two runs share a row.
        figures = [[plot for row in figures[i : i + 2] for plot in row] for i in range(0, len(figures), 2)]
    training = _readout(document).get("training_shots")
    blocks.append(
        "The model predicts the count in each bin, shown with its standard deviation."
        + (f" The {training:,} reference shots that chose the edges are left out of those counts." if training else "")
    )
    more = "The other runs" if len(drawn) == len(runs) else f"More runs ({len(drawn)} of {len(runs):,} are drawn)"
    return Section("Data and fit", [*blocks, *folded_after(_OPEN_RUNS, list(map(Figure, figures)), more)])
