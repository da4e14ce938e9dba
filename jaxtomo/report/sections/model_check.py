"""The likelihood-ratio test, the residuals, and the runs that fit worst."""

import numpy as np

from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Section, Table
from jaxtomo.report.plots import BLUE, ORANGE, Plot
from jaxtomo.report.sections.bootstrap import add_distribution

ORDER = 70
_LEVEL = 0.05
_MOST_POINTS = 4000


def _verdict(document: Document) -> str:
    if (p := document["model_check"]["p_value"]) is None:
        return "no p-value, as there was no bootstrap"
    return f"p = {p:.2g}, {'the model does NOT fit the data' if p < _LEVEL else 'no sign of a misfit'}"


def lines(document: Document) -> list[str]:
    if not document.get("model_check"):
        return []
    bootstrap = document.get("bootstrap") or {}
    drawn = (
        bootstrap.get("replicates")
        and f" ({text.counted(bootstrap['replicates'], 'replicate')}, {bootstrap['failed']} failed)"
    )
    return [f"model check: {_verdict(document)}{drawn or ''}"]


def residuals(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Signed roots of each bin's share of the deviance. Unlike Pearson's, they stay modest in nearly empty bins."""
    ratio = np.where(counts > 0, counts, 1) / np.maximum(expected, 1e-300)
    return np.sign(counts - expected) * np.sqrt(2 * np.maximum(counts * np.log(ratio) - counts + expected, 0))


def _residual_plot(runs: list[Document]) -> Plot | None:
    values = residuals(*(np.array([run[key] for run in runs], float) for key in ("counts", "expected")))
    if not np.isfinite(values).any():
        return None
    title = "Residual of each bin"
    if values.size > _MOST_POINTS:
        title = "Lowest and highest residual of each run"
        values = np.column_stack([values.min(1), values.max(1)])
    plot = Plot(title, "run", "standard deviations", x_whole=True, width=480, height=250)
    plot.band([0.5, len(runs) + 0.5], [-2, -2], [2, 2], color="#9aa5b1").horizontal(0, dashed=False)
    numbers = np.arange(1, len(runs) + 1)[:, None] + np.linspace(-0.3, 0.3, values.shape[1] + 2)[1:-1]
    known = np.array([bool(run.get("known")) for run in runs])
    for chosen, label, color in ((known, "known states", ORANGE), (~known, "unknown states", BLUE)):
        if chosen.any():
            size = 4.5 if values.size < 400 else 2.5
            plot.points(numbers[chosen].ravel(), values[chosen].ravel(), label=label, color=color, size=size)
    return plot


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (check := document.get("model_check")):
        return None
    blocks: list[Block] = [
        f"Likelihood-ratio test: {_verdict(document)}. The statistic, L(fit) − L(frequencies), is "
        f"{text.number(check['statistic'], '.2f', 'not available')}. The p-value is the share of replicates that fit "
        "at least as badly. The test cannot see an error that the states or the readout can absorb."
    ]
    plots = []
    runs = document.get("runs") or []
    if "statistic" in arrays:
        plots.append(Plot("If the model were true", "L(fit) − L(frequencies)", "replicates", width=480, height=250))
        add_distribution(plots[0], arrays["statistic"], "replicates")
        plots[0].vertical(check["statistic"], label="these data", color=ORANGE, dashed=False)
    if runs and (plot := _residual_plot(runs)):
        caption = "If the model is true, about 95 % of the deviance residuals or more lie in the grey band."
        blocks.append(Figure([*plots, plot], caption))
    elif plots:
        blocks.append(Figure(plots))
    if runs and check.get("worst_runs"):
        rows = [
            [
                str(index + 1),
                run["state"],
                run["setting"] or "no pulse",
                f"{sum(run['counts']):,}",
                text.number(run["deviance"], ".1f"),
                str(len(run["counts"])),
            ]
            for index in check["worst_runs"]
            for run in [runs[index]]
        ]
        blocks.append("The runs that fit worst. A deviance near or below the number of bins is ordinary.")
        blocks.append(Table(["run", "state", "setting", "shots", "deviance", "bins"], rows))
    return Section("Model check", blocks)
