"""The Wigner function and the photon statistics of a mode of light."""

import numpy as np

from jaxtomo.algebra.fock import wigner
from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Section, folded_after
from jaxtomo.report.plots import HeatMap, Plot

ORDER = 15
_POINTS = 121
_RULES = {"auto": "chosen from the data's energy", "complete": "the largest that the measurements determine"}


def _cutoff(mode: Document) -> str:
    return f"{mode['cutoff']} photons, {_RULES.get(mode['cutoff_rule'], 'as given')}"


def _statistics(document: Document, name: str) -> str:
    statistics = document["mode"]["photons"][name]
    figures = {"mean photon number": "mean", "variance": "variance", "g²(0)": "g2", "W(0, 0)": "wigner_at_origin"}
    return ", ".join(f"{label} {text.number(statistics[key], '.3f')}" for label, key in figures.items())


def lines(document: Document) -> list[str]:
    if not (mode := document.get("mode")):
        return []
    return [f"cutoff: {_cutoff(mode)}", *(f"{name}: {_statistics(document, name)}" for name in mode["photons"])]


def _figure(document: Document, name: str) -> Block:
    real, imaginary = np.array([document["states"][name][part] for part in ("real", "imag")], float)
    if not np.isfinite(real + imaginary).all():
        return f"The fit gave no estimate of {name}."
    chances = np.diagonal(real)
    reach = float(np.ceil(np.sqrt(2 * np.searchsorted(np.cumsum(chances), 0.99) + 1) + 1))
    grid = reach * (2 * (np.arange(_POINTS) + 0.5) / _POINTS - 1)
    values = wigner(real + 1j * imaginary, grid, grid)
    bars = Plot(f"{name}: photon statistics", "photons", "probability", x_names=list(map(str, range(len(real)))))
    caption = f"{_statistics(document, name)}. The lowest value of W is {values.min():z.3f}."
    if (document.get("design") or {}).get(name, {}).get("note"):
        caption += " The design is incomplete, so states with other plots may fit equally well."
    heat = HeatMap(values, f"{name}: Wigner function", "x", "p", extent=(-reach, reach, -reach, reach))
    return Figure([heat, bars.bars(chances)], caption[0].upper() + caption[1:])


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (mode := document.get("mode")):
        return None
    introduction = (
        f"The cutoff is {_cutoff(mode)}. The vacuum has variance ½ in x and p, and the stated losses are corrected. "
        "For an interval, ask for an observable: photons, parity (π times W at the origin), or fock(n)."
    )
    figures = [_figure(document, name) for name in mode["photons"]]
    return Section("The state of light", [introduction, *folded_after(3, figures, "The other states")])
