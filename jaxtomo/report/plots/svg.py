"""SVG elements, in which every text and attribute is escaped."""

import base64
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

from markupsafe import Markup, escape

from jaxtomo.io.atomic import write_atomically
from jaxtomo.report.text import printable

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
BLUE = "#0072b2"
ORANGE = "#d55e00"
GREEN = "#009e73"
PALETTE = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")
INK = "#1f2933"
GREY = "#66727f"
GRID = "#e6e9ed"
COLUMNS = ("plot", "series", "x", "y", "error_below", "error_above")
CHARACTER = 7.0  # The width allowed for one character of a label.


def element(name: str, *children: str, **attributes: object) -> Markup:
    """An underscore in an attribute's name stands for a hyphen, and an attribute that is None is left out."""
    listed = "".join(
        f' {key.replace("_", "-")}="{f"{value:.5g}" if isinstance(value, float) else escape(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{listed}>{Markup().join(children)}</{name}>" if children else f"<{name}{listed}/>")


def shortened(content: str, room: float) -> str:
    content = printable(content)
    length = max(int(room / CHARACTER), 2)
    return content if len(content) <= length else content[: length - 1] + "…"


def text(x: float, y: float, content: str, anchor: str = "middle", turned: bool = False, **style: object) -> Markup:
    """``turned`` text reads upwards."""
    turn = f"rotate(-90 {x:.1f} {y:.1f})" if turned else None
    return element(
        "text", printable(content), x=round(x, 1), y=round(y, 1), text_anchor=anchor, transform=turn, **style
    )


class Drawing(ABC):
    title: str

    @abstractmethod
    def draw(self) -> tuple[float, float, Iterable[Markup]]:
        """The width, the height and the elements, with room for the title at the top."""

    def data(self) -> Iterator[Sequence[Any]]:
        """What it shows, as rows of ``COLUMNS``."""
        raise NotImplementedError

    def paint(self, figure: Any) -> None:
        """Draw the same into a figure or subfigure of Matplotlib."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[float, float]:
        """The width and the height."""
        return self.draw()[:2]

    def svg(self) -> Markup:
        """Valid both inside HTML and as a file."""
        width, height, parts = self.draw()
        return element(
            "svg",
            element("title", printable(self.title)),
            element("rect", width="100%", height="100%", fill="#fff"),
            text(6, 15, shortened(self.title, width - 10), "start", font_size=12, font_weight=600),
            *parts,
            xmlns="http://www.w3.org/2000/svg",
            viewBox=f"0 0 {width:.0f} {height:.0f}",
            width=round(width),
            height=round(height),
            role="img",
            fill=INK,
            font_family="system-ui, Helvetica, Arial, sans-serif",
            font_size=11,
        )

    @cached_property
    def finished(self) -> Markup:
        """The same, for one that changes no more. The page and the figure's file share it."""
        return self.svg()

    def address(self) -> Markup:
        """The drawing as the source of an image."""
        return Markup("data:image/svg+xml;base64," + base64.b64encode(self.svg().encode()).decode())

    def save(self, path: str | os.PathLike[str]) -> None:
        write_atomically(path, self.svg().encode())
