"""The dependency graph as SVG."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import networkx as nx

from reldsl.errors import display_width
from reldsl.model.binding import BoundModel
from reldsl.report.graph_layout import GraphLayout, Lane, depths, layout
from reldsl.report.markup import Markup, tag
from reldsl.report.model_tables import unit_text
from reldsl.report.wording import shortened

_MOST_NODES, _MOST_COLUMNS = 80, 14
"""A larger or deeper graph cannot be read on a page, so like declarations share a box."""
_BANDS, _MOST_ALIKE = 6, 8
"""A deep graph is cut into this many bands; at one depth, more declarations of a kind than this share a box."""
_LONGEST_NAME, _MOST_IN_TOOLTIP = 24, 40
"""Characters in a box, and names in its tooltip. One long name would widen its whole column."""
_HEIGHT, _ROW_GAP, _LANE_PITCH, _COLUMN_GAP, _MARGIN = 36, 10, 9, 52, 12
"""In pixels, chosen by eye."""
_NAME_SIZE, _NOTE_SIZE, _GLYPH_WIDTH = 13, 10, 0.61
"""Font sizes in pixels, and the width of a fixed-width character as a share of its size."""
_FILLS = {
    "random": "#d6e6f7",
    "interval": "#e6dcf3",
    "fuzzy": "#e6dcf3",
    "design": "#d9efd9",
    "const": "#eeeeee",
    "external": "#fdeec8",
    "limit": "#f9dcd8",
    "system": "#f2bdb6",
}


class _DeclarationBox(NamedTuple):
    """One declaration, or several that are drawn as one."""

    names: tuple[str, ...]
    kind: str
    heading: str
    note: str

    @property
    def width(self) -> float:
        heading, note = _NAME_SIZE * display_width(self.heading), _NOTE_SIZE * display_width(self.note)
        return 16 + _GLYPH_WIDTH * max(heading, note)


def graph_svg(model: BoundModel) -> str:
    """An arrow leads from what is used to its user. In a large model, like declarations share a box."""
    graph = _boxes(model)
    placed = layout(graph, _HEIGHT + _ROW_GAP, _LANE_PITCH)
    spans: dict[Any, tuple[float, float]] = {}
    left = float(_MARGIN)
    for nodes in placed.columns:
        width = max((node.width for node in nodes if isinstance(node, _DeclarationBox)), default=0.0)
        spans |= dict.fromkeys(nodes, (left, left + width))
        # Steep edges need more room to be told apart.
        rise = max((abs(placed.y[user] - placed.y[node]) for node in nodes for user in placed.links[node]), default=0)
        left += width + _COLUMN_GAP + min(rise / 10, _COLUMN_GAP)
    width = round(max((right for _, right in spans.values()), default=0) + _MARGIN)
    height = round(max(placed.y.values(), default=0) + _HEIGHT / 2 + _MARGIN)
    arrow = tag("path", d="M0 0L7 3L0 6z", fill="#666")
    parts = [
        tag("title", f"Dependency graph of {model.title or model.files.main.label}"),
        tag("marker", arrow, id="arrow", markerWidth=7, markerHeight=6, refX=0, refY=3, markerUnits="userSpaceOnUse"),
        tag("rect", width="100%", height="100%", fill="white"),
        tag("g", *(_edge(placed, spans, *link) for link in placed.links.edges), fill="none", stroke="#8a8a8a"),
        *(_drawn(box, *spans[box], placed.y[box]) for box in graph),
    ]
    return tag(
        "svg",
        Markup("\n".join(["", *parts, ""])),
        xmlns="http://www.w3.org/2000/svg",
        width=width,
        height=height,
        viewBox=f"0 0 {width} {height}",
        font_family="ui-monospace, 'DejaVu Sans Mono', Menlo, Consolas, monospace",
        text_anchor="middle",
    )


def _boxes(model: BoundModel) -> nx.DiGraph[Any]:
    graph, group = model.graph, _groups(model.graph)
    merged: nx.DiGraph[str] = nx.DiGraph()
    merged.add_nodes_from(group.values())
    merged.add_edges_from((group[used], group[user]) for used, user in graph.edges)
    # Groups that use each other become one.
    ring = nx.condensation(merged).graph["mapping"]
    members = defaultdict(list)
    for name in graph:
        members[ring[group[name]]].append(name)
    box = {number: _box(model, names) for number, names in members.items()}
    boxes: nx.DiGraph[Any] = nx.DiGraph()
    boxes.add_nodes_from(box.values())
    boxes.add_edges_from((box[ring[used]], box[ring[user]]) for used, user in merged.edges if ring[used] != ring[user])
    return boxes


def _groups(graph: nx.DiGraph[str]) -> dict[str, str]:
    """For each name, the first of those that share its box: crowds of one kind at about one depth."""
    depth = depths(graph)
    count = max(depth.values(), default=0) + 1
    if len(graph) <= _MOST_NODES and count <= _MOST_COLUMNS:
        return {name: name for name in graph}
    is_deep, alike = count > _MOST_COLUMNS, defaultdict(list)
    for name in graph:
        alike[graph.nodes[name]["kind"], depth[name] * _BANDS // count if is_deep else depth[name]].append(name)
    most = 2 if is_deep else _MOST_ALIKE
    return {name: names[0] if len(names) > most else name for names in alike.values() for name in names}


def _box(model: BoundModel, names: list[str]) -> _DeclarationBox:
    kinds = list(dict.fromkeys(model.graph.nodes[name]["kind"] for name in names))
    kind = kinds[0] if len(kinds) == 1 else "declarations"
    if len(names) > 1:
        heading = f"{shortened(names[0], _LONGEST_NAME // 2)} … {shortened(names[-1], _LONGEST_NAME // 2)}"
        return _DeclarationBox(tuple(names), kind, heading, f"{len(names):,} × {kind}")
    found = model.declared[names[0]]
    heading = shortened(found.name, _LONGEST_NAME) + ("" if found.size is None else f"[{found.size}]")
    unit = unit_text(found)
    return _DeclarationBox(tuple(names), kind, heading, shortened(f"{kind}, {unit}" if unit else kind, _LONGEST_NAME))


def _edge(placed: GraphLayout, spans: dict[Any, tuple[float, float]], start: Any, end: Any) -> Markup:
    passes = isinstance(end, Lane)
    x0, y0, x1, y1 = spans[start][1], placed.y[start], spans[end][0] - (0 if passes else 7), placed.y[end]
    middle = (x0 + x1) / 2
    path = f"M{x0:.0f} {y0:.0f}C{middle:.0f} {y0:.0f} {middle:.0f} {y1:.0f} {x1:.0f} {y1:.0f}"
    return tag("path", d=f"{path}H{spans[end][1]:.0f}") if passes else tag("path", d=path, marker_end="url(#arrow)")


def _drawn(box: _DeclarationBox, left: float, right: float, y: float) -> Markup:
    top, middle = round(y - _HEIGHT / 2), round((left + right) / 2)
    look = {"width": round(right - left), "height": _HEIGHT, "rx": 5, "stroke": "#555"}
    fill = _FILLS.get(box.kind, "white")
    behind = [tag("rect", x=round(left) + 3, y=top + 3, fill=fill, **look)] if len(box.names) > 1 else []
    return tag(
        "g",
        tag("title", ", ".join(box.names[:_MOST_IN_TOOLTIP]) + (", …" if len(box.names) > _MOST_IN_TOOLTIP else "")),
        *behind,
        tag("rect", x=round(left), y=top, fill=fill, **look),
        tag("text", box.heading, x=middle, y=top + 16, font_size=_NAME_SIZE, font_weight="bold", fill="#111"),
        tag("text", box.note, x=middle, y=top + 29, font_size=_NOTE_SIZE, fill="#444"),
    )
