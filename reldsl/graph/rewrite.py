"""Walks and rewrites graphs. Nothing here recurses, so depth is no limit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from reldsl.arrays import Bools, Ints
from reldsl.graph import INPUT, Node, element, rebuilt, spread, take
from reldsl.graph.ops.rearranging import Rearrangement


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
    return [node for node in ordered(outputs) if node.op is INPUT]


def dependents(order: Iterable[Node], roots: Iterable[Node]) -> set[Node]:
    """The roots, and those nodes of an `ordered` list that read one, directly or through others."""
    found = set(roots)
    for node in order:
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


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
        data = node.block if node.is_constant else node.data
        key = (node.op, args, node.shape, data.tobytes() if isinstance(data, np.ndarray) else data)
        if key not in known:
            known[key] = node if args == node.args else rebuilt(node, args)
        new[node] = known[key]
    return [new[node] for node in outputs]


def select(node: Node, rows: Ints | int) -> Node:
    """Some elements of an array, without computing the others where element-wise steps allow."""
    if node.size is None:
        return node if isinstance(rows, int) else spread(node, len(rows))

    def narrows(part: Node) -> bool:
        return part.op.is_elementwise and part.size == node.size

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
    while isinstance(node.op, Rearrangement):
        places, rows = node.op.sources(node, np.array([row]))
        node, row = node.args[places[0]], int(rows[0])
    return node, row


def elements_in_use(outputs: Iterable[Node]) -> dict[Node, Bools]:
    """For every node beneath the outputs, the elements on which they may depend."""
    used = {node: np.ones(node.rows, dtype=bool) for node in outputs}
    for node in reversed(ordered(used)):
        for arg, read in zip(node.args, node.op.reads(node, used[node]), strict=True):
            used[arg] = used[arg] | read if arg in used else read
    return used


class PicklableNodes:
    """Nodes that can be pickled however deep they are, and that still share their common parts afterwards."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes = tuple(nodes)

    def __getstate__(self) -> tuple[list[Any], list[int]]:
        order = ordered(self.nodes)
        number = {node: index for index, node in enumerate(order)}
        rows = [(n.op, [number[arg] for arg in n.args], n.shape, n.data, n.span, n.random, n.block) for n in order]
        return rows, [number[node] for node in self.nodes]

    def __setstate__(self, state: tuple[list[Any], list[int]]) -> None:
        order: list[Node] = []
        for op, args, shape, data, span, random, block in state[0]:
            order.append(Node(op, tuple(order[arg] for arg in args), shape, data, span))
            order[-1].random, order[-1].block = random, block
        self.nodes = tuple(order[index] for index in state[1])
