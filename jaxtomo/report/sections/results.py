"""The table of observables: what to quote, and every other interval beside it."""

from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Block, Document, Folded, Section, Table

ORDER = 10

_METHODS = {
    "calibrated": "profile likelihood, with its threshold bootstrapped at each end",
    "profile": "profile likelihood with the χ² threshold; covers too seldom in large systems",
    "linear": "likelihood ratio of the unbiased linear estimate, for a fixed or a product readout",
    "basic": "bootstrap, reflected about the estimate; may cover too seldom near a pure state",
    "bias_corrected": "bootstrap percentiles, shifted for median bias; may cover too seldom near a pure state",
    "percentile": "plain bootstrap percentiles; carries the estimate's bias twice",
    "bca": "bootstrap percentiles, corrected for bias and skew",
    "double": "bootstrap, with its level calibrated by a second bootstrap",
    "nonparametric": "bootstrap from the observed frequencies in place of the fitted model",
}


def _decimals(entry: Document, side: str) -> int:
    """The number of decimals that suits the statistical error: how far the interval reaches beyond the bounds."""
    ends = entry.get("interval")
    bounds = entry.get("bounds")
    if not ends or not bounds or None in bounds:
        return text.decimals(ends)
    below = bounds[0] - ends[0]
    above = ends[1] - bounds[1]
    reach = {"lower": below, "upper": above}.get(side, min(max(below, above), ends[1] - ends[0]))
    return min(text.decimals([-reach, reach]), text.decimals(ends) + 2)


def _value(entry: Document, places: int) -> str:
    if entry.get("identifiable", True):
        return text.number(entry["estimate"], f".{places}f", text.UNDETERMINED)
    bounds = entry.get("bounds")
    if not bounds or None in bounds:
        return text.UNDETERMINED
    return " to ".join(text.number(end, f".{places}f") for end in bounds)


def _table(document: Document) -> Table:
    """The table of observables, without the columns that would be empty."""
    side = document.get("side", "both")
    rows = []
    interval = f"{text.percent(document.get('confidence', 0.95))} interval"
    for entry in document["observables"]:
        places = _decimals(entry, side)
        rows.append(
            {
                "state": entry.get("state") or "",
                "observable": entry["name"],
                "estimate": _value(entry, places),
                interval: text.interval(entry.get("interval"), places, side),
                "method": entry.get("method") or "",
                "bias": text.number(entry.get("bias"), f"+.{places}f", ""),
                "unbiased": text.number(entry.get("linear_estimate"), f".{places}f", ""),
            }
        )
    header = [name for name in rows[0] if name == "observable" or any(row[name] for row in rows)]
    return Table(header, [[row[name] for name in header] for row in rows], [header.index(interval)])


def _notes(document: Document) -> list[str]:
    notes = []
    for entry in document["observables"]:
        if "contrast" in entry:
            form = f".{_decimals(entry, document.get('side', 'both'))}f"
            phase = text.UNDETERMINED if entry["phase"] is None else f"{entry['phase']:z.3f} rad"
            contrast, *populations = (
                text.number(value, form, text.UNDETERMINED) for value in (entry["contrast"], *entry["populations"])
            )
            notes.append(
                f"{entry['name']} of {entry['state']}: phase {phase}, contrast {contrast}, "
                f"populations {' and '.join(populations)}"
            )
    if any(" to " in _value(entry, 0) for entry in document["observables"]):
        notes.append('"a to b": the measurements only bound this value. Everything between fits equally well.')
    return notes


def _example(document: Document) -> str:
    """An observable that this system can have."""
    system = document.get("system") or {}
    if system.get("mode"):
        return "fidelity=fock(1)"
    if not system.get("qubits"):
        return "purity=purity"
    return "fidelity=" + {1: "|0> + |1>", 2: "|00> + |11>"}.get(system["sites"], "ghz")


def _overview(document: Document) -> list[Block]:
    if "observables" not in document:
        return []
    if not document["observables"]:
        return [f"No observables were asked for. Add one, such as --observable '{_example(document)}'."]
    return [_table(document), *_notes(document)]


def lines(document: Document) -> list[Block]:
    return [*blocks, ""] if (blocks := _overview(document)) else []


def _comparison(document: Document) -> list[Block]:
    side = document.get("side", "both")
    entries = document["observables"]
    methods = list(
        dict.fromkeys(name for entry in entries for name, ends in entry.get("intervals", {}).items() if ends)
    )
    if not methods:
        return []
    rows = [
        [
            f"{entry['name']} of {entry['state']}" if entry.get("state") else entry["name"],
            *(
                text.interval(entry.get("intervals", {}).get(name), _decimals(entry, side), side).replace(" ", "\u00a0")
                + ("\u00a0★" if name == entry.get("method") else "")
                for name in methods
            ),
            text.number(entry.get("sd"), ".2g"),
        ]
        for entry in entries
    ]
    return [
        "Every interval that was computed, with ★ on the one to quote, and the bootstrap's standard deviation:",
        Table(["observable", *methods, "sd"], rows),
        Folded("What the methods are", [Table([], [[name, _METHODS.get(name, "")] for name in methods], [0])]),
    ]


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (blocks := _overview(document)):
        return None
    entries = document["observables"]
    if any(entry.get("interval") for entry in entries):
        advice = "Quote the interval in bold. It covers statistical error under the fitted model, not systematic error."
        if any(entry.get("bias") is not None for entry in entries):
            advice += " The bias is the bootstrap's estimate, and has not been subtracted."
        if any(entry.get("linear_estimate") is not None for entry in entries):
            advice += " The unbiased estimate is linear in the frequencies, and may leave the physical range."
        blocks.append(advice)
    return Section("Results", [*blocks, *_comparison(document)])
