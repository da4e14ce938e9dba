"""Draws a result's document."""

import json
from html import escape
from typing import Any


def summary(document: dict[str, Any]) -> str:
    return json.dumps(document.get("observables"), indent=1)


def fragment(document: dict[str, Any]) -> str:
    return f"<pre>{escape(summary(document))}</pre>"


def page(document: dict[str, Any], arrays: dict[str, Any]) -> str:
    return fragment(document)
