"""Draws a result's document as text, as a page, or as a fragment for a notebook."""

import pkgutil
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from markupsafe import Markup

from jaxtomo.errors import InputError
from jaxtomo.report import pages
from jaxtomo.report.blocks import Arrays, Document
from jaxtomo.report.text import printable

if TYPE_CHECKING:
    from jinja2 import Environment


def _page_module(document: Document) -> ModuleType:
    kind = document.get("kind", "analysis")
    if kind not in [module.name for module in pkgutil.iter_modules(pages.__path__)]:
        raise InputError(f"this version of jaxtomo cannot show a result of the kind {kind!r}. Upgrade jaxtomo.")
    return import_module(f"{pages.__name__}.{kind}")


@cache
def _templates() -> "Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("jaxtomo.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )


def summary(document: Document) -> str:
    """The text for the terminal, without the warnings."""
    return "\n".join(map(printable, _page_module(document).summary(document)))


def page(document: Document, arrays: Arrays) -> str:
    """One self-contained HTML file."""
    module = _page_module(document)
    return (
        _templates()
        .get_template("page.html")
        .render(
            title=module.TITLE,
            source=(document.get("provenance") or {}).get("source"),
            converged=document.get("converged", True),
            warnings=document.get("warnings", []),
            sections=[section for section in module.sections(document, arrays) if section],
        )
    )


def fragment(document: Document) -> str:
    """The warnings and the summary, unstyled so that they take the notebook's theme."""
    module = _page_module(document)
    blocks = module.overview(document) if hasattr(module, "overview") else None
    template = _templates().get_template("fragment.html")
    return template.render(warnings=document.get("warnings", []), blocks=blocks, lines=module.summary(document))
