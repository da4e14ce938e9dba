"""The test of a parametric readout against a free transition matrix."""

from jaxtomo.report.blocks import Arrays, Document, Section

ORDER = 71


def _verdict(document: Document) -> str | None:
    if not (test := (document.get("model_check") or {}).get("free")):
        return None
    chance = "no p-value, as there was no bootstrap" if test["p_value"] is None else f"p = {test['p_value']:.2g}"
    return f"a free matrix gains {-test['statistic']:.1f} over the {document['readout']['noise']} model, {chance}"


def lines(document: Document) -> list[str]:
    return [f"readout check: {verdict}"] if (verdict := _verdict(document)) else []


def section(document: Document, arrays: Arrays) -> Section | None:
    if not (verdict := _verdict(document)):
        return None
    text = (
        f"In log-likelihood, {verdict}. The fitted states are held fixed for this, and the p-value is the share of "
        "replicates that gain as much. Below 0.05, the readout model is in doubt."
    )
    return Section("Readout check", [text])
