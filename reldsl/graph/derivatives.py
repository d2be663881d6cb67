"""Exact derivatives, by reverse accumulation. A gradient is itself a graph, so a second pass gives Hessians."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce as fold

import numpy as np

from reldsl.graph import TAKE, Node, Operand, concat, constant, element, reshape, scatter, spread
from reldsl.graph.node import as_node
from reldsl.graph.rewrite import dependents, ordered


def gradients(output: Node, wrt: Sequence[Node], seed: Operand = 1.0) -> list[Node]:
    """The derivatives of `sum(seed * output)` by each node of `wrt`, in that node's shape; NaN where unknown."""
    ends = set(wrt)
    order = ordered([output], lambda node: node not in ends)
    active = dependents(order, ends)
    terms: dict[Node, list[Node]] = defaultdict(list, {output: [as_node(seed)]})
    # The slopes of all elements taken from one array go back to it in a single scatter, not in one each.
    taken: dict[Node, list[tuple[Node, Node]]] = defaultdict(list)
    adjoints: dict[Node, Node] = {}
    for node in reversed(order):
        if node not in active or not (terms[node] or taken[node]):
            continue
        if readers := taken.pop(node, None):
            parts = concat([spread(slope, reader.size) for reader, slope in readers])
            terms[node].append(scatter(parts, np.concatenate([reader.data for reader, _ in readers]), node.rows))
        adjoints[node] = adjoint = fold(Node.__add__, terms.pop(node))
        if node in ends:
            continue
        if node.op is TAKE:
            taken[node.args[0]].append((node, adjoint))
            continue
        for place, arg in enumerate(node.args):
            if arg in active:
                slope = node.op.pullback(node, place, adjoint) or constant(np.nan)
                if not slope.equals(0):
                    terms[arg].append(slope if arg.shape else element(slope, 0))
    return [reshape(spread(adjoints.get(node) or constant(0), node.size), node.shape) for node in wrt]
