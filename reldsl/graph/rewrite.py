"""Walks and rewrites graphs. Nothing here recurses, so depth is no limit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from reldsl.arrays import Bools, Ints
from reldsl.graph.kernels import ELEMENTWISE_OPS
from reldsl.graph.node import Node, element, rebuilt, spread, take


def ordered(outputs: Iterable[Node], enter: Callable[[Node], bool] | None = None) -> list[Node]:
    """Each node once, after its arguments. The arguments of a node that `enter` rejects are left out."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if enter is None or enter(node):
                stack += [(arg, False) for arg in reversed(node.args) if arg not in seen]
    return order


def inputs_of(outputs: Iterable[Node]) -> list[Node]:
    return [node for node in ordered(outputs) if node.op == "input"]


class Substitution:
    """Replaces nodes. It remembers what it has rebuilt, so graphs that share parts still do afterwards."""

    def __init__(self, replacements: Mapping[Node, Node] | None = None) -> None:
        self.new = dict(replacements or {})

    def __call__(self, output: Node) -> Node:
        new = self.new
        for node in ordered([output], lambda node: node not in new):
            if node not in new:
                args = tuple([new[arg] for arg in node.args])
                new[node] = node if args == node.args else rebuilt(node, args)
        return new[output]


def share_common(outputs: Sequence[Node]) -> list[Node]:
    """The same values, with equal terms computed once."""
    new: dict[Node, Node] = {}
    known: dict[Hashable, Node] = {}
    for node in ordered(outputs):
        args = tuple([new[arg] for arg in node.args])
        data = node.data.tobytes() if isinstance(node.data, np.ndarray) else node.data
        key = (node.op, args, node.size, data)
        if key not in known:
            known[key] = node if args == node.args else rebuilt(node, args)
        new[node] = known[key]
    return [new[node] for node in outputs]


def select(node: Node, rows: Ints | int) -> Node:
    """Some elements of an array, without computing the others where element-wise steps allow."""
    if node.size is None:
        return node if isinstance(rows, int) else spread(node, len(rows))

    def narrows(part: Node) -> bool:
        return part.op in ELEMENTWISE_OPS and part.size == node.size

    new: dict[Node, Node] = {}
    for part in ordered([node], narrows):
        if narrows(part):
            new[part] = rebuilt(part, [new[arg] for arg in part.args])
        elif part.size != node.size:
            new[part] = element(part, 0)
        else:
            new[part] = element(part, rows) if isinstance(rows, int) else take(part, rows)
    return new[node]


def origin_of(node: Node, row: int) -> tuple[Node, int]:
    """Follows an element back through the steps that only move it."""
    while node.op in ("take", "concat", "spread"):
        if node.op == "concat":
            part = int(np.searchsorted(node.data, row, "right")) - 1
            node, row = node.args[part], row - int(node.data[part])
        else:
            node, row = node.args[0], int(node.data[row]) if node.op == "take" else 0
    return node, row


def mark_used(used: dict[Node, Bools], enter: Callable[[Node], bool] | None = None) -> dict[Node, Bools]:
    """From the elements wanted of some nodes, those wanted of every node beneath them."""
    used = {node: mask.copy() for node, mask in used.items()}
    for node in reversed(ordered(used, enter)):
        mask = used[node]
        if enter is not None and not enter(node):
            continue
        for place, arg in enumerate(node.args):
            if arg not in used:
                used[arg] = np.zeros(arg.rows, dtype=bool)
            if node.op == "take":
                used[arg][node.data[mask]] = True
            elif node.op == "concat":
                used[arg] |= mask[node.data[place] : node.data[place] + arg.rows]
            else:
                used[arg] |= mask if node.op in ELEMENTWISE_OPS and arg.rows == node.rows else mask.any()
    return used


class Frozen:
    """Nodes that can be pickled however deep they are, and that still share their common parts afterwards."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes = tuple(nodes)

    def __getstate__(self) -> tuple[list[Any], list[int]]:
        order = ordered(self.nodes)
        number = {node: index for index, node in enumerate(order)}
        rows = [(n.op, [number[arg] for arg in n.args], n.size, n.data, n.span, n.random) for n in order]
        return rows, [number[node] for node in self.nodes]

    def __setstate__(self, state: tuple[list[Any], list[int]]) -> None:
        order: list[Node] = []
        for op, args, size, data, span, random in state[0]:
            order.append(Node(op, tuple(order[arg] for arg in args), size, data))
            order[-1].span, order[-1].random = span, random
        self.nodes = tuple(order[index] for index in state[1])
