"""What is needed to repeat the analysis."""

import json
from typing import Any

from jaxtomo.report.blocks import Arrays, Document, Section, Table

ORDER = 100


def _shown(value: Any) -> str:
    shown = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return shown if len(shown) <= 400 else f"{shown[:400]}… (see result.json)"


def _listed(entries: Document, between: str) -> str:
    return ";  ".join(f"{name}{between}{_shown(value)}" for name, value in entries.items() if value is not None)


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (provenance := document.get("provenance")):
        return None
    observables = {entry["name"]: entry.get("text") for entry in document.get("observables") or ()}
    rows = [
        [
            name.replace("_", " "),
            _listed(value, " " if name == "versions" else " = ") if isinstance(value, dict) else _shown(value),
        ]
        for name, value in {**provenance, "observables": observables}.items()
        if value not in (None, {})
    ]
    note = "The same input, options and seed draw the same replicates. Other versions or devices may round differently."
    return Section("To repeat this", [Table([], rows, [0]), note])
