"""The density matrices, with the entries marked that the data do not determine."""

import numpy as np

from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Section, folded_after
from jaxtomo.report.plots import complex_maps

ORDER = 30


def _kets(system: Document | None, dimension: int) -> list[str]:
    if not system or not system["qubits"] or system["levels"] ** system["sites"] != dimension:
        return [str(index) for index in range(dimension)]
    return [np.base_repr(index, system["levels"]).zfill(system["sites"]) for index in range(dimension)]


def _figure(document: Document, name: str, measured: np.ndarray | None) -> Block:
    parts = np.array([document["states"][name][part] for part in ("real", "imag")], float)
    if not np.isfinite(parts).all():
        return f"The fit gave no estimate of {name}."
    dimension = parts.shape[-1]
    span = document.get("span") or {}
    kets = _kets(document.get("system"), dimension)
    rank = span.get("ranks", {}).get(name, span.get("rank"))
    plots = complex_maps(document["states"][name], name, labels=kets, marked=None if measured is None else ~measured)
    if document.get("representation") == "parametric":
        open_entries = " It leaves the marked ones open." if measured is not None and not measured.all() else ""
        return Figure(plots, f"The model gives these entries, whether they were measured or not.{open_entries}")
    if rank is None:
        return Figure(plots)
    size = span.get("of", dimension**2)
    if rank >= size:
        return Figure(plots, "The measurements determine every entry.")
    caption = f"The measurements see {rank:,} of {size:,} dimensions, so other states may fit equally well."
    if measured is not None:
        caption += (
            f" {'Hatched' if dimension <= 16 else 'Grey-shaded'} entries are not determined on their own: only "
            "positivity and their sums with other entries limit them. Do not quote them."
        )
    return Figure(plots, caption)


def section(document: Document, arrays: Arrays) -> Section | None:
    if not document.get("states"):
        return None
    measured = arrays.get("measured")
    figures = [
        _figure(document, name, None if measured is None else measured[index])
        for index, name in enumerate(document["states"])
    ]
    return Section(
        "Density matrices" if figures[1:] else "Density matrix", folded_after(3, figures, "The other states")
    )
