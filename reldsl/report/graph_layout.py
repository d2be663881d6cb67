"""Arranges a directed acyclic graph in columns, from left to right, after Sugiyama's scheme."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

_SWEEPS = 8
"""Passes in each direction that reorder the columns. With fewer, more edges cross; more only take time."""


class Lane(NamedTuple):
    """Where all of one node's longer edges pass through a column, clear of the nodes there."""

    source: Hashable
    column: int


@dataclass(frozen=True)
class GraphLayout:
    """`links` joins nodes and lanes of neighbouring columns only; `y` is the middle of each."""

    columns: list[list[Any]]
    links: nx.DiGraph[Any]
    y: Mapping[Any, float]


def depths(graph: nx.DiGraph[Any]) -> dict[Any, int]:
    """The longest path that leads to each node."""
    return {node: depth for depth, nodes in enumerate(nx.topological_generations(graph)) for node in nodes}


def layout(graph: nx.DiGraph[Any], node_pitch: float, lane_pitch: float) -> GraphLayout:
    """A pitch is the height that a node or a lane takes, with its gap."""
    column = depths(graph)
    for node in reversed(list(column)):
        # A node stands just before its first user, which keeps edges short.
        if graph.out_degree(node):
            column[node] = min(column[user] for user in graph.succ[node]) - 1
    links: nx.DiGraph[Any] = nx.DiGraph()
    links.add_nodes_from(graph)
    for used, user in graph.edges:
        lanes = [Lane(used, place) for place in range(column[used] + 1, column[user])]
        column |= {lane: lane.column for lane in lanes}
        nx.add_path(links, [used, *lanes, user])
    columns: list[list[Any]] = [[] for _ in range(max(column.values(), default=0) + 1)]
    for node in links:
        columns[column[node]].append(node)
    pitch = {node: lane_pitch if isinstance(node, Lane) else node_pitch for node in links}
    y: dict[Any, float] = {}
    for nodes in columns:
        y |= _spaced(nodes, dict.fromkeys(nodes, 0.0), pitch)
    for sweep in range(2 * _SWEEPS + 1):
        forwards, is_last = sweep % 2 == 1, sweep >= 2 * _SWEEPS - 1
        for nodes in columns if forwards else columns[::-1]:
            near = {
                n: [*nx.all_neighbors(links, n)] if is_last else links.pred[n] if forwards else links.succ[n]
                for n in nodes
            }
            wanted = {n: sum(y[other] for other in near[n]) / len(near[n]) if near[n] else y[n] for n in nodes}
            nodes.sort(key=wanted.__getitem__)
            y |= _spaced(nodes, wanted, pitch)
    top = min((y[node] - pitch[node] / 2 for node in y), default=0.0)
    return GraphLayout(columns, links, {node: middle - top for node, middle in y.items()})


def _spaced(nodes: list[Any], wanted: Mapping[Any, float], pitch: Mapping[Any, float]) -> dict[Any, float]:
    """As near to the wanted heights as their order and pitch allow, by least squares."""
    from scipy.optimize import isotonic_regression

    heights = np.array([pitch[node] for node in nodes])
    packed = np.cumsum(heights) - heights / 2
    shifts = isotonic_regression(np.array([wanted[node] for node in nodes]) - packed).x if nodes else packed
    return dict(zip(nodes, (packed + shifts).tolist(), strict=True))
