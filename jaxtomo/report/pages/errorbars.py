"""The result of ``errorbars``: the numbers, the histogram with its fit, and the chains' diagnostics."""

import math

import numpy as np

from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Section, Table
from jaxtomo.report.plots import BLUE, GREEN, GREY, INK, ORANGE, PALETTE, Plot
from jaxtomo.report.sections import provenance
from jaxtomo.uncertainty.posterior.peak import Peak

TITLE = "Quantum error bars"
_TRACES = 4
_TRACE_DRAWS = 300
_MEANINGS = Table(
    ["", "what it says", "what it rests on"],
    [
        [
            "credible interval",
            "Given the prior, the value lies here with the stated probability.",
            "The prior. It favours mixed states, so for a nearly pure state the interval can miss in most experiments.",
        ],
        [
            "confidence region",
            "Whatever the true state, such regions hold it in at least the stated share of experiments.",
            "A known readout, and the fit far beyond the samples. It guards against the worst case, and is very wide.",
        ],
        [
            "profile interval",
            "The values that a likelihood-ratio test does not reject. It comes from jaxtomo analyze.",
            "No prior. Calibrated, it holds the truth in about the stated share of experiments: the one to quote.",
        ],
    ],
    [0],
)


def _subject(document: Document) -> str:
    name = document["merit"]["name"]
    target = document["merit"]["target"]
    return f"{name} of {document['state']}" + (f" ({target})" if target not in (None, name) else "")


def _rows(document: Document) -> list[list[str]]:
    bars = document["error_bars"]
    fit = document["fit"]
    region = document["confidence_region"]
    sd = document["sd"]
    places = min(max(1 - math.floor(math.log10(sd)), 0), 14) if sd else 4
    level = text.percent(document["confidence"])

    def shown(value: float | None) -> str:
        return text.number(value, f".{places}f")

    peak = "none: the model does not describe the histogram"
    if fit and fit["good"]:
        peak = f"f0 = {shown(bars['f0'])}, Δ = {shown(bars['delta'])}, γ = {text.number(bars['gamma'], '.2g')}"
    enclosed = f"none: {document['no_region_because']}"
    if region:
        enclosed = f"{text.interval(region['interval'], places)}, with δ = {region['delta']:.2g}"
    rows = [
        ["error bars", peak],
        ["mean and sd", f"{shown(document['mean'])} ± {shown(sd)}"],
        [f"{level} credible interval", text.interval(document["credible_interval"], places, document["side"])],
        [f"{level} confidence region", enclosed],
    ]
    if not document["converged"]:
        rows = [["error bars", "none: not converged"], ["mean so far", f"{shown(document['mean'])}, not to be quoted"]]
    if document["estimate"] is not None and document["merit"]["identifiable"] and document["merit"]["target"] != "ml":
        rows.append(["maximum likelihood", shown(document["estimate"])])
    return rows


def _chains_line(document: Document) -> str:
    chains = document["chains"]
    return (
        f"{chains['count']} chains of {text.counted(chains['draws'], 'draw')} ({chains['sampler']} sampler"
        f"{', readout sampled too' if document['readout_sampled'] else ''}): "
        f"{chains['effective_samples']:,.0f} effective samples, R-hat {text.number(chains['r_hat'], '.3f')}."
    )


def _fit_line(fit: Document) -> str:
    return (
        f"Fit: χ² = {fit['chi2']:.1f} for {fit['degrees']} degrees of freedom, misfit {fit['misfit']:.1%}"
        f"{'' if fit['good'] else ', which is poor'}. Δ is √2 standard deviations."
    )


def overview(document: Document) -> list[Block]:
    fit = [_fit_line(document["fit"])] if document["fit"] else []
    return [_subject(document), Table([], _rows(document), [1]), "", *fit, _chains_line(document)]


def _histogram(document: Document) -> Section:
    name = document["merit"]["name"]
    fit = document["fit"]
    bars = document["error_bars"]
    edges, density, error = (np.array(document["histogram"][key], float) for key in ("edges", "density", "error"))
    centres = 0.5 * (edges[1:] + edges[:-1])
    seen = density[density > 0]
    limits = (seen.min() / 3, 2 * seen.max()) if len(seen) else (0.1, 1)
    plots = [Plot("Linear scale", name, "density"), Plot("Log scale", name, "density", y_log=True, y_limits=limits)]
    for plot in plots:
        plot.points(centres, density, error=error, label="samples", color=BLUE, size=4)
    if not fit:
        return Section("Histogram", [Figure(plots)])
    peak = Peak(fit["a2"], fit["m"], fit["x0"], fit["height"])
    grid = np.linspace(edges[0], edges[-1], 401)

    def model(at: np.ndarray) -> np.ndarray:
        return np.exp(peak.log_density(fit["s"] * (at - fit["h"])))

    curves = model(grid), np.exp(fit["height"] - ((grid - bars["f0"]) / bars["delta"]) ** 2)
    for plot, floor in zip(plots, (0, limits[0]), strict=True):
        fitted, gaussian = (np.where(curve >= floor, curve, np.nan) for curve in curves)
        plot.line(grid, fitted, label="fit", color=ORANGE)
        plot.line(grid, gaussian, label="without skew", color=GREEN, dashed=True)
    if document["estimate"] is not None and edges[0] < document["estimate"] < edges[-1]:
        plots[0].vertical(document["estimate"], label="ML", color=INK)
    used = np.array(fit["used"], bool)
    means = model(centres[used, None] + np.diff(edges)[used, None] * np.linspace(-7 / 16, 7 / 16, 8)).mean(1)
    residuals = Plot("Residuals", name, "in errors of the bin").horizontal(0)
    residuals.points(centres[used], np.log(density[used] / means) * density[used] / error[used], color=BLUE, size=4)
    x = f"f − {fit['h']:.6g}" if fit["s"] > 0 else f"{fit['h']:.6g} − f"
    parameters = ", ".join(f"{key} = {fit[key]:.5g}" for key in ("a2", "a1", "m"))
    blocks: list[Block] = [
        Figure([*plots, residuals]),
        f"The model is ln μ = −a2 x² − a1 x + m ln x + c with x = {x}, and {parameters}. {_fit_line(fit)}",
    ]
    if region := document["confidence_region"]:
        blocks.append(
            f"By the fit, all but 10^{region['log10_tail']:.1f} of the weight lies in "
            f"{text.interval(region['high_weight'], 4)}. Widened by δ = {region['delta']:.3g} in purified distance, "
            f"that is the confidence region for {text.counted(region['shots'], 'shot')}."
        )
    return Section("Histogram", blocks)


def _chains(document: Document, arrays: Arrays) -> Section:
    chains = document["chains"]
    name = document["merit"]["name"]
    binning = Plot("Binning analysis", "draws in a block", "error of the mean", x_log=True)
    binning.points(chains["binning"]["block_lengths"], chains["binning"]["errors"], joined=True).horizontal(0)
    plots = [binning]
    if (values := arrays.get("values")) is not None:
        traces = Plot(f"The first {_TRACES} chains", "draw", name)
        stride = -(-values.shape[1] // _TRACE_DRAWS)
        for chain, color in zip(values[:_TRACES], PALETTE, strict=False):
            traces.line(np.arange(len(chain))[::stride], chain[::stride], color=color)
        means = Plot("Mean and sd of each chain", "chain", name, x_whole=True).horizontal(document["mean"], color=GREY)
        plots = [traces, means.points(np.arange(len(values)), values.mean(1), error=values.std(1), size=4), binning]
    tuning = (
        f"Each chain first made {text.counted(chains['warmup'], 'draw')} of warm-up. Since then the step is "
        f"{chains['step']:.3g}, with {chains['moves']} moves a draw, and {chains['acceptance']:.0%} of proposals were "
        f"accepted. The prior is {chains['prior'].title()}."
    )
    caption = "Chains that have mixed agree with each other, and the error levels off as the blocks grow."
    return Section("Chains", [f"{_chains_line(document)} {tuning}", Figure(plots, caption)])


def preview(document: Document, arrays: Arrays) -> list[Section]:
    figure = _histogram(document).blocks[0]
    assert isinstance(figure, Figure)
    return [Section("Histogram", [Figure(figure.plots[:1])])]


def sections(document: Document, arrays: Arrays) -> list[Section | None]:
    return [
        Section("Results", overview(document)[:2]),
        _histogram(document),
        _chains(document, arrays),
        Section("Which interval says what", [_MEANINGS]),
        provenance.section(document, arrays),
    ]
