"""States that are held as spin blocks: the weight of each spin, and the heaviest blocks."""

from fractions import Fraction

from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Folded, Section, Table
from jaxtomo.report.plots import Plot, complex_maps

ORDER = 31
_SHOWN = 3


def _determined(document: Document, name: str | None = None) -> bool:
    span = document["span"]
    return bool(span["ranks"].get(name, span["rank"]) == span["of_blocks"])


def lines(document: Document) -> list[str]:
    if not document.get("blocks"):
        return []
    span = document["span"]
    seen = "all" if _determined(document) else f"{span['rank']:,} of the"
    return [f"representation: spin blocks; the pulses determine {seen} {span['of_blocks']:,} dimensions of these"]


def _heat_maps(name: str, block: Document, system: Document) -> Figure:
    ones = [round(system["sites"] / 2 - block["j"]) + row for row in range(len(block["real"]))]
    bright = [str(count if system.get("bright", 1) else system["sites"] - count) for count in ones]
    return Figure(complex_maps(block, f"{name}, j = {Fraction(block['j'])}", axis="bright ions", labels=bright))


def _state(document: Document, name: str) -> list[Block]:
    blocks = document["blocks"][name]
    if any(block["weight"] is None for block in blocks):
        return [f"The fit gave no estimate of {name}."]
    rising = sorted(blocks, key=lambda block: block["j"])
    spins = [str(Fraction(block["j"])) for block in rising]
    plot = Plot(f"{name}: weight of each spin", "total spin j", "weight", x_names=spins, height=230)
    plot.bars([block["weight"] for block in rising])
    caption = (
        "The pulses determine every block. The weights of small spins are the least certain."
        if _determined(document, name)
        else "The pulses do not determine the blocks, and others may fit equally well. Quote only the observables."
    )
    heaviest = sorted(blocks, key=lambda block: -block["weight"])
    maps = [_heat_maps(name, block, document["system"]) for block in heaviest[:_SHOWN] if block["weight"] > 1e-6]
    rows = [[str(Fraction(block["j"])), f"{block['multiplicity']:,}", f"{block['weight']:z.5f}"] for block in blocks]
    return [
        Figure([plot, *(plot for figure in maps[:1] for plot in figure.plots)], caption),
        *([Folded("The next heaviest blocks", maps[1:])] if maps[1:] else []),
        Folded("All weights", [Table(["j", "multiplicity", "weight"], rows)]),
    ]


def section(document: Document, arrays: Arrays) -> Section | None:
    if not document.get("blocks"):
        return None
    meaning = (
        "One detector and global pulses see only the part of a state that is the same for every order of the ions. "
        "It has one block for each total spin j, and GHZ and Dicke states lie in the largest."
    )
    return Section(
        "Spin blocks", [meaning, *(block for name in document["blocks"] for block in _state(document, name))]
    )
