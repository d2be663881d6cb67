"""Gives each element of an array its own copy of the inputs that it reads.

One pass then evaluates every element at a point of its own, and one backward pass gives all their gradients.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from reldsl.arrays import Ints
from reldsl.graph.kernels import ELEMENTWISE_OPS
from reldsl.graph.node import Node, apply, concat, scatter, source, spread, take
from reldsl.graph.rewrite import ordered

_MOST_VALUES = 5_000_000
_SUPPORTED = ELEMENTWISE_OPS | {"take", "concat", "spread", "sum", "input"}


def in_lanes(output: Node, variables: Node, key: Hashable) -> tuple[Node, Node, Ints] | None:
    """The output over a new input of m * k rows, that input, and (m, k) the variable that each row stands for.

    An element that reads fewer than k variables has -1 for the rest. None where the graph does not allow it.
    """
    order = [node for node in ordered([output], lambda node: node.random) if node.random]
    if not order or any(node.op not in _SUPPORTED for node in order):
        return None
    # A value is wanted by one output element (its lane) at one row: lane * rows + row names the pair.
    asked: dict[Node, list[Ints]] = defaultdict(list, {output: [np.arange(output.rows) * (output.rows + 1)]})
    wanted: dict[Node, Ints] = {}
    reads: dict[Node, list[Ints]] = {}
    room = _MOST_VALUES
    for node in reversed(order):
        wanted[node] = pairs = np.unique(np.concatenate(asked.pop(node)))
        room -= len(pairs) * (node.args[0].rows if node.op == "sum" else 1)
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
        parts = [
            spread(part(arg, own), len(own)) if node.op == "concat" else part(arg, own)
            for arg, own in zip(node.args, reads[node], strict=True)
            if len(own)
        ]
        if node.op == "sum":
            new[node] = scatter(parts[0], np.repeat(np.arange(count), node.args[0].rows), count)
        elif node.op == "concat":
            new[node] = take(concat(parts), np.argsort(_by_part(node, wanted[node] % node.rows)[0]))
        else:
            new[node] = apply(node.op, *parts, data=node.data) if node.op in ELEMENTWISE_OPS else parts[0]
    return new[output], copies, columns


def _by_part(node: Node, rows: Ints) -> tuple[Ints, Ints]:
    """The order that groups a concatenation's rows by the part that holds them, and each part's count."""
    part = np.searchsorted(node.data, rows, "right") - 1
    return np.argsort(part, kind="stable"), np.bincount(part, minlength=len(node.args))


def _reads(node: Node, lanes: Ints, rows: Ints) -> list[Ints]:
    """The pairs that these pairs of a node read from each of its arguments."""
    if node.op == "take":
        return [lanes * node.args[0].rows + node.data[rows]]
    if node.op == "sum":
        return [(lanes[:, None] * node.args[0].rows + np.arange(node.args[0].rows)).ravel()]
    if node.op == "concat":
        order, counts = _by_part(node, rows)
        groups = zip(node.args, node.data, np.split(order, counts.cumsum()[:-1]), strict=True)
        return [lanes[own] * arg.rows + rows[own] - first for arg, first, own in groups]
    return [lanes * arg.rows + (rows if arg.rows == node.rows else 0) for arg in node.args]
