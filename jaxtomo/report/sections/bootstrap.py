"""The bootstrap distribution of each observable, with its estimate and its interval."""

import numpy as np

from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Document, Figure, Section, folded_after
from jaxtomo.report.plots import BLUE, GREEN, INK, ORANGE, Plot

ORDER = 50
_MOST_PLOTS = 60
_BINS = 40


def add_distribution(plot: Plot, values: np.ndarray, label: str, color: str = BLUE) -> None:
    values = values[np.isfinite(values)].astype(float)
    if len(values):
        margin = 1e-6 * max(np.abs(values).max(), 1e-3)  # Replicates may all be equal.
        heights, edges = np.histogram(values, _BINS, (values.min() - margin, values.max() + margin))
        plot.histogram(edges, heights, label=label, color=color)


def _plot(entry: Document, replicates: np.ndarray, side: str) -> Plot:
    plot = Plot(f"{entry['name']} of {entry['state']}", entry["name"], "replicates", width=480, height=250)
    if entry["identifiable"]:
        add_distribution(plot, replicates[:, 0], "replicates")
        plot.vertical(entry["estimate"], label="estimate", color=INK, dashed=False)
    else:
        add_distribution(plot, replicates[:, 0], "lower bound")
        add_distribution(plot, replicates[:, 1], "upper bound", GREEN)
        plot.vertical(entry["bounds"], label="fitted bounds", color=INK, dashed=False)
    if ends := entry["interval"]:
        plot.vertical({"lower": ends[0], "upper": ends[1]}.get(side, ends), label=entry["method"], color=ORANGE)
    return plot


def section(document: Document, arrays: Arrays) -> Section | None:
    source = "nonparametric_bounds" if "nonparametric_bounds" in arrays else "bounds"
    if source not in arrays or not document.get("bootstrap"):
        return None
    drawn = [
        (entry, arrays[source][:, index])
        for index, entry in enumerate(document.get("observables", ()))
        if np.isfinite(arrays[source][:, index]).any()
    ]
    if not drawn:
        return None
    plots = [_plot(entry, replicates, document.get("side", "both")) for entry, replicates in drawn[:_MOST_PLOTS]]
    figures = [Figure(plots[start : start + 2]) for start in range(0, len(plots), 2)]
    introduction = (
        f"{text.counted(document['bootstrap']['replicates'], 'experiment')} were drawn from "
        f"{'the fitted model' if source == 'bounds' else 'the observed frequencies'} and fitted again; "
        f"{document['bootstrap']['failed']:,} failed to converge. Dashed lines mark the interval to quote. "
        "Where the estimate is biased, that interval need not be centred on the replicates."
    )
    more = "The other observables" if len(plots) == len(drawn) else f"More ({len(plots)} of {len(drawn)} are drawn)"
    return Section("Bootstrap", [introduction, *folded_after(2, figures, more)])
