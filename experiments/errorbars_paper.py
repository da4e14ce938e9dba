"""Faist and Renner's simulated example: their Figs. 7 (three figures of merit) and 9 (beside the bootstrap).

    python experiments/errorbars_paper.py [--data FOLDER] [--samples 100000] [--replicates 300] [--out DIR]

With --out it writes a report for each figure of merit, and the comparisons with the bootstrap as SVG.
"""

import argparse
from pathlib import Path

import numpy as np
from common import table
from matplotlib.figure import Figure

import jaxtomo as jt

WITNESS = "-II - XY + YX - ZZ"  # at most 0 for a separable state, and 2 for the target
MERITS = {
    "fidelity": {"target": "rho_ref"},
    "witness": {"observable": WITNESS},
    "trace-distance": {"target": "ml", "merit": "trace-distance"},
}


def comparison(name, histogram, replicates):
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(title=f"The {name}, sampled and bootstrapped", xlabel=name, ylabel="density")
    axes.stairs(histogram["density"], histogram["edges"], label="likelihood")
    axes.stairs(*np.histogram(replicates[np.isfinite(replicates)], 20, density=True), label="bootstrap")
    axes.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    experiment = jt.load(arguments.data / "tomographer-bell" / "thedata.mat")
    observables = {"fidelity": "fidelity(rho_ref)", "witness": WITNESS}
    bootstrap = jt.analyze(experiment, observable=observables, replicates=arguments.replicates, interval="percentile")
    rows = [["", "f0", "Δ", "γ", "χ²/degrees", "mean ± sd", "95 % region", "bootstrap"]]
    for index, (name, keywords) in enumerate(MERITS.items()):
        result = jt.errorbars(experiment, samples=arguments.samples, **keywords)
        document = result.to_dict()
        bars, fit, histogram, region = (
            document[key] for key in ("error_bars", "fit", "histogram", "confidence_region")
        )
        replicates = bootstrap.arrays["bounds"][:, index, 0] if name in observables else None
        rows.append([
            name, f"{bars['f0']:.4f}", f"{bars['delta']:.4f}", f"{bars['gamma']:.5f}",
            f"{fit['chi2']:.0f}/{fit['degrees']}", f"{document['mean']:.4f} ± {document['sd']:.4f}",
            "[{:.2f}, {:.2f}]".format(*region["interval"]) if region else "–",
            "" if replicates is None else f"{np.nanmean(replicates):.4f} ± {np.nanstd(replicates):.4f}",
        ])  # fmt: skip
        if arguments.out:
            result.save(arguments.out / name)
        if arguments.out and replicates is not None:
            comparison(name, histogram, replicates).savefig(arguments.out / f"{name}.svg")
    print(table(rows), "The paper's bars for the trace distance: 0.0377, 0.013, 0.0014.", sep="\n")


if __name__ == "__main__":
    main()
