"""A matrix-product fit: its ansatz, entanglement and correlations along the chain, and its checks."""

from collections.abc import Sequence

import numpy as np

from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Folded, Section, Table
from jaxtomo.report.plots import BLUE, GREY, ORANGE, HeatMap, Plot
from jaxtomo.report.sections.direct import readout_blocks, readout_line

ORDER = 13
_CAVEAT = "The maximum is local, and the fit's figures rest on the ansatz."
_NOISES = {"none": "no noise", "common": "noise that all ions share", "by ion": "each ion's own noise"}


def _ansatz(entry: Document) -> str:
    return f"bond {entry['bond']}, purification {entry['purification']}, {_NOISES[entry['noise']]}"


def _verdict(entry: Document) -> str:
    found = "no sign of a misfit" if entry["passed"] else "THE ANSATZ DOES NOT FIT"
    return f"p = {entry['p_value']:.2g}, {found}"


def _starts(entry: Document) -> str:
    state = "converged" if entry["converged"] else "NOT CONVERGED"
    return f"{state}, and {entry['starts_agreeing']} of {text.counted(entry['starts'], 'start')} agree"


def _reach(entry: Document) -> str:
    more = ", and perhaps more" * (entry["reach"] > 4)
    return f"the settings determine any {text.counted(entry['reach'], 'neighbouring ion')}{more}"


def lines(document: Document) -> list[Block]:
    if not (mps := document.get("mps")):
        return []
    shown: list[Block] = [f"representation: mps. {_CAVEAT}"]
    for entry in mps["states"]:
        shown.append(f"fit of {entry['state']}: {_ansatz(entry)}; {_starts(entry)}")
        shown.append(f"check of {entry['state']}: {_verdict(entry)}; {_reach(entry)}")
    return [*shown, readout_line(document, mps["readout"])]


def _columns(parts: Sequence[Document]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high = np.array([part["interval"] for part in parts], float).T
    return np.array([part["value"] for part in parts], float), low, high


def _entanglement(entry: Document) -> Figure:
    entropies = entry["entropies"]
    sizes = np.arange(1, len(entropies["first"]) + 1)
    plot = Plot(
        f"Entropy of {entry['state']}", "ions left of the cut", "Rényi-2 entropy in bits", x_whole=True, width=520
    )
    first, *ends = _columns(entropies["first"])
    if np.isfinite(np.array(ends)).all():
        plot.band(sizes, *ends, color=BLUE)
    plot.points(sizes, first, label="left part", color=BLUE, size=3, joined=True)
    plot.line(sizes[:-1], _columns(entropies["last"])[0][-2::-1], label="right part", color=GREY)
    plot.horizontal(first[-1], label="whole chain")
    if entropies["direct"]:
        direct, low, high = _columns(entropies["direct"])
        plot.points(
            sizes[: len(direct)] + 0.12, direct, error=[direct - low, high - direct], label="direct", color=ORANGE
        )
    bonds = Plot("Bond in use", "ions left of the cut", "Schmidt vectors", x_whole=True, width=320).horizontal(0)
    bonds.points(sizes[:-1], entry["bonds"], color=BLUE, size=3, joined=True)
    caption = "The two parts are entangled across a cut where the entropy of either is above that of the whole chain."
    return Figure([plot, bonds], caption, f"{entry['state']}-entanglement", for_print=True)


def _correlations(entry: Document, correlations: np.ndarray) -> Figure:
    limit = max(np.abs(correlations).max(), 0.01)
    ions = [str(ion) for ion in range(correlations.shape[-1])]
    maps = [
        HeatMap(
            values, f"{2 * letter} of {entry['state']}", "ion", "ion", rows=ions, columns=ions, limit=limit, size=190
        )
        for letter, values in zip("XYZ", correlations, strict=True)
    ]
    return Figure(maps, "<σ σ> − <σ><σ> of each pair of ions in the fit.", f"{entry['state']}-correlations")


def _beside(title: str, compared: np.ndarray) -> Plot:
    fitted, _, _, apart = compared
    plot = Plot(title, "in the fit", "fit less direct, in standard errors").horizontal([-3, 0, 3])
    return plot.points(fitted, apart, color=BLUE, size=3)


def _of_state(entry: Document, number: int, arrays: Arrays) -> list[Block]:
    rates = [f"{name} {np.mean(values):.2g} an ion" for name, values in entry["rates"].items()]
    noise = f" The noise is {', '.join(rates)}, and white noise {entry['white_noise']:.2g}." * (
        entry["noise"] != "none"
    )
    blocks: list[Block] = [
        f"{entry['state']} has {_ansatz(entry)}. The fit {_starts(entry)}.{noise} Without the ansatz, {_reach(entry)}.",
        _entanglement(entry),
    ]
    if f"correlations_{number}" in arrays:
        blocks.append(_correlations(entry, arrays[f"correlations_{number}"]))
    checks = [[check["name"], f"{check['p_value']:.2g}", check["finding"]] for check in entry["checks"]]
    blocks += [f"The checks together: {_verdict(entry)}.", Table(["check", "p", "finding"], checks)]
    titles = {f"strings_{number}": "Pauli strings", f"purities_{number}": "Purities"}
    if plots := [_beside(title, arrays[key]) for key, title in titles.items() if key in arrays and arrays[key].size]:
        blocks.append(
            Figure(plots, "The fit beside the direct estimates of the same shots.", f"{entry['state']}-checks")
        )
    trials = [[_ansatz(trial), f"{trial['gain']:+z.1f} ± {trial['error']:.1f}"] for trial in entry["trials"]]
    return [*blocks, Folded("Each ansatz that was tried", [Table(["ansatz", "gain on held-out shots"], trials)])]


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (mps := document.get("mps")):
        return None
    states = [block for number, entry in enumerate(mps["states"]) for block in _of_state(entry, number, arrays)]
    return Section("Matrix-product fit", [_CAVEAT, *states, *readout_blocks(document, mps["readout"])])
