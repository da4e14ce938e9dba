"""The result of ``process``: the channel's own sections, among those of an analysis."""

import numpy as np

from jaxtomo.algebra.channels import pauli_labels
from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Block, Document, Figure, Folded, Section, Table
from jaxtomo.report.pages import analysis
from jaxtomo.report.plots import HeatMap, Plot, complex_maps
from jaxtomo.report.sections import results

TITLE = "Process tomography report"


def _shared(document: Document) -> Document:
    """The document in the form that an analysis's sections read. The one channel needs no column for its name."""
    return {**document, "observables": [entry | {"state": ""} for entry in document["observables"]]}


def _notes(document: Document) -> list[str]:
    notes = [f"target: {document['target']['text']}"] if document["target"] else []
    if any(entry["method"] == "basic" for entry in document["observables"]):
        notes.append("note: basic intervals may cover too seldom for a nearly unitary channel")
    if errors := document["errors"]:
        notes.append(
            "leading errors: " + ", ".join(f"{error['pauli']} {error['probability']:z.2g}" for error in errors[:3])
        )
    if advice := document.get("next_input"):
        distances = {"distance to the target": advice["distance_to_target"], "last change": advice["change"]}
        known = "".join(f", {name} {value:.2g}" for name, value in distances.items() if value is not None)
        verdict = "stop" if advice["stop"] else "go on"
        notes.append(f"next input: {advice['prepare']} (gains {max(advice['gains']):.1f} bits{known}): {verdict}")
    return notes


def overview(document: Document) -> list[Block]:
    return [*analysis.overview(_shared(document)), *_notes(document)]


def _channel(document: Document, arrays: Arrays) -> Section:
    if document["choi"] is None:
        return Section("Channel", ["The fit gave no estimate."])
    choi = Figure(complex_maps(document["choi"], "Choi matrix"))
    if document["ptm"] is None:
        return Section("Channel", [*_notes(document), choi])
    ptm = np.array(document["ptm"], float)
    measured = arrays.get("measured_ptm")
    rows, columns = (pauli_labels(size.bit_length() // 2) for size in ptm.shape)

    def plot(values: np.ndarray, title: str, limit: float | None) -> HeatMap:
        marked = None if measured is None else ~measured
        return HeatMap(values, title, "input", "output", rows=rows, columns=columns, marked=marked, limit=limit)

    plots = [plot(ptm, "Pauli transfer matrix", max(1, float(np.abs(ptm).max())))]
    caption = "Each column is what the channel makes of one Pauli string."
    if document["target"]:
        plots.append(plot(ptm - np.array(document["target"]["ptm"]), "Difference from the target", None))
        caption += " The difference has a colour scale of its own."
    if document["span"]["rank"] < document["span"]["of"]:
        caption += " The data are incomplete." + " Hatched entries are not determined." * (measured is not None)
    others = [Figure(complex_maps(document["chi"], "chi", labels=rows))] if document["chi"] else []
    return Section("Channel", [*_notes(document), Figure(plots, caption), Folded("Other forms", [*others, choi])])


def _errors(document: Document) -> Section | None:
    if not (errors := document["errors"]):
        return None
    plot = Plot(
        "Pauli error probabilities", "error", "probability", x_names=[error["pauli"] for error in errors], height=230
    )
    rows = [
        [
            error["pauli"],
            text.number(error["probability"], ".5f"),
            *(text.number(error[key], "+.4f") for key in ("angle", "shift")),
        ]
        for error in errors
    ]
    return Section(
        "Leading errors",
        [
            "The channel is written as the target followed by an error. For each Pauli string P, the probability is "
            "that of the error P after twirling. The angle θ is that of a coherent rotation exp(−iθP/2), which "
            "calibration can remove. The shift is the <P> that a fully mixed input acquires, as under damping. "
            "These figures have no intervals, and the smallest may be shot noise.",
            Table(["error", "probability", "angle (rad)", "shift"], rows, [1]),
            Figure([plot.bars([error["probability"] for error in errors])]),
        ],
    )


def preview(document: Document, arrays: Arrays) -> list[Section]:
    return [_channel(document, arrays)]


def sections(document: Document, arrays: Arrays) -> list[Section | None]:
    _, *rest = filter(None, analysis.sections(document, arrays))
    return [results.section(_shared(document), arrays), _channel(document, arrays), _errors(document), *rest]
