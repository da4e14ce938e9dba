"""The parameters of a user's own states or readout."""

from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Block, Document, Section, Table

ORDER = 11
_RESTS_ON_THE_MODEL = "The states are a function of these parameters, and every figure rests on that model."


def _table(document: Document) -> Table:
    rows = []
    for part, entries in document["parameters"].items():
        for entry in entries:
            places = text.decimals(entry["interval"])
            estimate = text.number(entry["estimate"], f".{places}f") if entry["determined"] else text.UNDETERMINED
            rows.append([part, entry["name"], estimate, text.interval(entry["interval"], places)])
    return Table(["of the", "parameter", "estimate", f"{text.percent(document['confidence'])} percentiles"], rows)


def lines(document: Document) -> list[Block]:
    return [_table(document), ""] if document.get("parameters") else []


def section(document: Document, arrays: Arrays) -> Section | None:
    if not document.get("parameters"):
        return None
    blocks: list[Block] = [_table(document)]
    if "state" in document["parameters"]:
        blocks.append(_RESTS_ON_THE_MODEL)
    blocks.append(
        "The percentiles are the bootstrap's. They may cover too seldom for a parameter near the edge of its range."
    )
    return Section("Parameters", blocks)
