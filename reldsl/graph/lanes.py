"""Gives each element of an array its own copy of the inputs that it reads.

One pass then evaluates every element at a point of its own, and one backward pass gives all their gradients.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from reldsl.arrays import Ints
from reldsl.graph import Node, concat, rebuilt, scatter, source, spread, take
from reldsl.graph.ops.rearranging import Rearrangement
from reldsl.graph.ops.reductions import SUM
from reldsl.graph.rewrite import ordered

_MOST_VALUES = 5_000_000
"""Copies beyond this would take more memory than searching all variables takes time."""


def in_lanes(output: Node, variables: Node, key: Hashable) -> tuple[Node, Node, Ints] | None:
    """The output over a new input of m * k rows, that input, and (m, k) the variable that each row stands for.

    An element that reads fewer than k variables has -1 for the rest. None where the graph does not allow it.
    """
    order = [node for node in ordered([output], lambda node: node.random) if node.random]
    if not order or not all(node is variables or _can_be_copied(node) for node in order):
        return None
    # A value is wanted by one output element (its lane) at one row: lane * rows + row names the pair.
    asked: dict[Node, list[Ints]] = defaultdict(list, {output: [np.arange(output.rows) * (output.rows + 1)]})
    wanted: dict[Node, Ints] = {}
    reads: dict[Node, list[Ints]] = {}
    room = _MOST_VALUES
    for node in reversed(order):
        wanted[node] = pairs = np.unique(np.concatenate(asked.pop(node)))
        room -= len(pairs) * (node.args[0].rows if node.op is SUM else 1)
        if room < 0:
            return None
        reads[node] = _reads(node, *np.divmod(pairs, node.rows))
        for arg, own in zip(node.args, reads[node], strict=True):
            asked[arg].append(own)

    lane, column = np.divmod(wanted[variables], variables.rows)
    place = np.arange(len(lane)) - np.searchsorted(lane, lane)
    columns = np.full((output.rows, place.max(initial=0) + 1), -1)
    columns[lane, place] = column
    copies = source(key, columns.size, random=True)
    new = {variables: take(copies, lane * columns.shape[1] + place)}

    def part(arg: Node, pairs: Ints) -> Node:
        if not arg.random:
            return arg if arg.size is None else take(arg, pairs % arg.rows)
        return take(new[arg], np.searchsorted(wanted[arg], pairs))

    for node in order:
        count = len(wanted[node])
        if node is variables or not count:
            continue
        parts = [(part(arg, own), len(own)) for arg, own in zip(node.args, reads[node], strict=True) if len(own)]
        if isinstance(node.op, Rearrangement):
            by_argument = np.argsort(node.op.sources(node, wanted[node] % node.rows)[0], kind="stable")
            new[node] = take(concat([spread(*each) for each in parts]), np.argsort(by_argument))
        elif node.op is SUM:
            new[node] = scatter(parts[0][0], np.repeat(np.arange(count), node.args[0].rows), count)
        else:
            new[node] = rebuilt(node, [copy for copy, _ in parts])
    return new[output], copies, columns


def _can_be_copied(node: Node) -> bool:
    return node.op.is_elementwise or node.op is SUM or isinstance(node.op, Rearrangement)


def _reads(node: Node, lanes: Ints, rows: Ints) -> list[Ints]:
    """The pairs that these pairs of a node read from each of its arguments."""
    if node.op is SUM:
        return [(lanes[:, None] * node.args[0].rows + np.arange(node.args[0].rows)).ravel()]
    if isinstance(node.op, Rearrangement):
        places, inner = node.op.sources(node, rows)
        groups = np.split(
            np.argsort(places, kind="stable"), np.bincount(places, minlength=len(node.args)).cumsum()[:-1]
        )
        return [lanes[own] * arg.rows + inner[own] for arg, own in zip(node.args, groups, strict=True)]
    return [lanes * arg.rows + (rows if arg.rows == node.rows else 0) for arg in node.args]
