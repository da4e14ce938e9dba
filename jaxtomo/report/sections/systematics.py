"""The systematic-error budget beside the statistical interval, and what self-calibration found."""

from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Block, Document, Section, Table

ORDER = 12

_EXPLANATION = (
    "Each shift is the error of the estimate when expected counts are generated from the fit with that error, and "
    "fitted without it. For a bounded observable it is that of the bound that moves more. The derivative is the "
    "estimate's at the observed counts, for each unit of the error; near a pure state it can be far from the shifts. "
    "The total adds the larger shift of each line in quadrature, and is not part of the interval. "
    "A fitted error is already in the interval, and its line is taken at the ends of its own interval."
)


def _calibration(name: str, entry: Document) -> str:
    if entry["fitted"]:
        places = text.decimals([0, 2 * (entry["sd"] or 0)])
        value = text.number(entry["value"], f"+.{places}f")
        sd = text.number(entry["sd"], f".{places}f")
        return f"self-calibration: {name} = {value} ± {sd} (sd), allowed for in the intervals"
    spread = text.UNDETERMINED if entry["sd"] is None else f"poorly determined (sd {entry['sd']:.2g})"
    return f"self-calibration: {name} is {spread}, and held at 0"


def _table(document: Document) -> Table:
    rows = []
    intervals = {(entry["name"], entry["state"]): entry["interval"] for entry in document["observables"]}
    for entry in document["systematics"]["budget"]:
        label = f"{entry['name']} of {entry['state']}"
        ends = intervals[entry["name"], entry["state"]]
        places = text.decimals(ends) + 1
        for line in entry["lines"]:
            size = f"{'+' if line['minus'] is None else '±'}{line['size']:.2g}" + " (fitted)" * line["fitted"]
            shifts = (text.number(line[key], f"+.{places}f") for key in ("plus", "minus"))
            rows.append([label, line["source"], size, *shifts, text.number(line["derivative"], "+.2g")])
            label = ""
        if entry["total"] is not None:
            rows.append(["", "systematic total", "", f"±{entry['total']:.{places}f}", "", ""])
        if ends:
            rows.append(["", "half the interval", "", f"±{(ends[1] - ends[0]) / 2:.{places}f}", "", ""])
    return Table(["observable", "error", "size", "shift at +", "shift at −", "derivative"], rows)


def _blocks(document: Document) -> list[Block]:
    if not (entry := document.get("systematics")):
        return []
    blocks: list[Block] = [_calibration(name, error) for name, error in entry["calibration"].items()]
    return [*blocks, _table(document)] if entry["budget"] else blocks


def lines(document: Document) -> list[Block]:
    return [*blocks, ""] if (blocks := _blocks(document)) else []


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (blocks := _blocks(document)):
        return None
    return Section("Systematic errors", [*blocks, _EXPLANATION] if document["systematics"]["budget"] else blocks)
