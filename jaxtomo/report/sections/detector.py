"""The effects that detector tomography found, with their certificate."""

from jaxtomo.report import text
from jaxtomo.report.blocks import Arrays, Document, Figure, Section, folded_after
from jaxtomo.report.plots import complex_maps

ORDER = 16


def _fit(document: Document) -> str:
    state = "converged" if document["converged"] else "NOT CONVERGED"
    return f"{len(document['detector']['effects'])} effects, {state}, gap {text.number(document['gap'], '.2g')}"


def lines(document: Document) -> list[str]:
    return [f"detector: {_fit(document)}"] if document.get("detector") else []


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (detector := document.get("detector")):
        return None
    span = document["span"]
    introduction = (
        f"{_fit(document)}. The log-likelihood is concave in the effects, and no POVM is better by more than the gap. "
        f"The known states span {span['rank']} of {span['of']} dimensions"
        + ("." if span["rank"] == span["of"] else ", so other effects may fit equally well.")
    )
    figures = [
        Figure(complex_maps(effect, f"Outcome {outcome}", limit=1))
        for outcome, effect in enumerate(detector["effects"])
    ]
    return Section("The detector", [introduction, *folded_after(4, figures, "The other outcomes")])
