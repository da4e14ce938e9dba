"""What the measurements can see: the spectrum of their Gram matrix, and the parts of a state."""

from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Folded, Section, folded_after
from jaxtomo.report.plots import Plot, complex_maps

ORDER = 65


def lines(document: Document) -> list[str]:
    return [f"note: {entry['note']}" for entry in (document.get("design") or {}).values() if entry["note"]][:3]


def _blocks(name: str, entry: Document) -> list[Block]:
    blocks: list[Block] = [entry["note"]] if entry["note"] else []
    if values := entry["gram_eigenvalues"]:
        plot = Plot(f"{name}: Gram spectrum", "direction", "eigenvalue", y_log=True, x_whole=True, height=230)
        caption = (
            f"The Gram matrix Tr(Π_j Π_k) of the effects has rank {entry['gram_rank']}. "
            "The smaller an eigenvalue, the more shots its direction needs."
        )
        blocks.append(Figure([plot.points(range(1, len(values) + 1), values)], caption))
    if entry["measured"]:
        plots = complex_maps(entry["measured"], "measured")
        plots += complex_maps(entry["unmeasured"], "unmeasured", limit=plots[0].limit)
        caption = "The estimate is the sum of the two. The unmeasured part is one choice among all that fit as well."
        blocks.append(Folded(f"The measured and unmeasured parts of {name}", [Figure(plots, caption)]))
    return blocks


def section(document: Document, arrays: Arrays) -> Section | None:
    blocks = [block for name, entry in (document.get("design") or {}).items() for block in _blocks(name, entry)]
    return Section("What the design can see", folded_after(3, blocks, "The other states")) if blocks else None
