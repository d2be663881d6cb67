"""Builds HTML and SVG so that text stays text: whatever is not `Markup` is escaped."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable

from reldsl.errors import printable
from reldsl.report.tables import Table
from reldsl.report.wording import TONES

_VOID = ("img", "meta")


class Markup(str):
    """Already escaped."""


def escaped(text: str) -> Markup:
    """Control characters go too: they are not XML, and some would reorder what a reader sees."""
    return text if isinstance(text, Markup) else Markup(html.escape(printable(text)))


def joined(parts: Iterable[str]) -> Markup:
    """The parts one after another, each escaped unless it is markup."""
    return Markup("".join(map(escaped, parts)))


def tag(element: str, /, *children: str, **attributes: object) -> Markup:
    """`class_` gives the attribute class, and `font_size` font-size. An empty attribute is left out."""
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{escaped(str(value))}"'
        for name, value in attributes.items()
        if value != ""
    )
    return Markup(f"<{element}{written}>" + ("" if element in _VOID else f"{joined(children)}</{element}>"))


def svg_image(svg: str, description: str, **attributes: object) -> Markup:
    """As an image, a drawing can run nothing and load nothing, and its ids cannot clash with another's."""
    data = base64.b64encode(svg.encode()).decode()
    return tag("img", src=f"data:image/svg+xml;base64,{data}", alt=description, **attributes)


def table_html(table: Table) -> Markup:
    """A table with its caption and notes."""

    def cell(element: str, text: str, column: str) -> Markup:
        look = "number" if column in table.numeric else "formula" if column in ("definition", "requirement") else ""
        return tag(element, text, class_=TONES.get(text, "") if column in ("status", "verdict") else look)

    rows = [tag("tr", *(cell("td", *pair) for pair in zip(row, table.header, strict=True))) for row in table.rows]
    head = tag("thead", tag("tr", *(cell("th", name, name) for name in table.header)))
    caption = tag("caption", table.title) if table.title else ""
    notes = [tag("p", note, class_="note") for note in table.notes]
    return tag("div", tag("table", caption, head, tag("tbody", *rows)), *notes, class_="table")
