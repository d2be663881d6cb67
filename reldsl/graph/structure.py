"""What kind of function of one input array each element of a graph is: polynomial, separable, independent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.graph.kernels import ELEMENTWISE_OPS
from reldsl.graph.node import Node
from reldsl.graph.program import Inputs, Program, all_values
from reldsl.graph.rewrite import ordered

NOT_POLYNOMIAL = 3
# An owner from 0 up is the one input element that a value depends on.
FIXED, SUM_OF_TERMS, ENTANGLED = -1, -2, -3


@dataclass(frozen=True)
class Shape:
    """For each element: its polynomial degree (0, 1, 2 or NOT_POLYNOMIAL) and its owner."""

    degree: Ints
    owner: Ints


def shapes(output: Node, variables: Node) -> dict[Node, Shape]:
    found: dict[Node, Shape] = {}
    for node in ordered([output], lambda node: node.random):
        if node is variables:
            found[node] = Shape(np.ones(node.rows, dtype=int), np.arange(node.rows))
        elif not node.random:
            found[node] = Shape(np.zeros(node.rows, dtype=int), np.full(node.rows, FIXED))
        else:
            found[node] = _shape(node, [found[arg] for arg in node.args])
    return found


def _shape(node: Node, args: list[Shape]) -> Shape:
    op, a, b = node.op, args[0], args[-1]
    if op == "take":
        return Shape(a.degree[node.data], a.owner[node.data])
    if op == "concat":
        return Shape(np.concatenate([x.degree for x in args]), np.concatenate([x.owner for x in args]))
    if op in ("neg", "spread"):
        return Shape(np.broadcast_to(a.degree, node.rows), np.broadcast_to(a.owner, node.rows))
    if op in ("sum", "matmul"):
        kind = ENTANGLED if (b.owner == ENTANGLED).any() else SUM_OF_TERMS
        return Shape(np.full(node.rows, b.degree.max()), np.full(node.rows, kind))
    if op in ("add", "sub"):
        return Shape(np.maximum(a.degree, b.degree), _joined(a.owner, b.owner, SUM_OF_TERMS))
    if op not in ELEMENTWISE_OPS:
        return Shape(np.full(node.rows, NOT_POLYNOMIAL), np.full(node.rows, ENTANGLED))
    owner = np.full(node.rows, FIXED)
    for arg in args:
        owner = _joined(owner, np.where(arg.owner == SUM_OF_TERMS, ENTANGLED, arg.owner), ENTANGLED)
    degree = np.where(owner == FIXED, 0, NOT_POLYNOMIAL)
    if op == "mul":
        degree = a.degree + b.degree
        owner = np.where(a.owner == FIXED, b.owner, np.where(b.owner == FIXED, a.owner, owner))
    elif op in ("div", "guard"):
        degree, owner = np.where(b.owner == FIXED, a.degree, degree), np.where(b.owner == FIXED, a.owner, owner)
    elif op == "ipow":
        degree = a.degree * node.data
    return Shape(np.minimum(degree, NOT_POLYNOMIAL), owner)


def _joined(a: Ints, b: Ints, if_different: int) -> Ints:
    mixed = np.where((a == ENTANGLED) | (b == ENTANGLED), ENTANGLED, if_different)
    return np.where((a == FIXED) | (a == b), b, np.where(b == FIXED, a, mixed))


class SeparableTerms:
    """One separable element of `output` as a constant plus a term for each input element.

    Above its single-variable parts the graph is linear, so one backward pass finds their weights. `sums` holds, for
    each of those `parts`, the rows that count, the input element that each belongs to, and its weight.
    """

    def __init__(self, output: Node, row: int, variables: Node, shape: dict[Node, Shape], inputs: Inputs) -> None:
        self._key, self._count, self._inputs = variables.data, variables.rows, inputs
        values = all_values([output], {**inputs, self._key: np.zeros((self._count, 1))})
        weights = {output: np.eye(1, output.rows, row)[0]}
        self.constant = 0.0
        self.parts: list[Node] = []
        self.sums: list[tuple[Ints, Ints, Floats]] = []
        for node in reversed(shape):
            if node not in weights:
                continue
            weight, owner = weights[node], shape[node].owner
            fixed, single = (weight != 0) & (owner == FIXED), np.flatnonzero((weight != 0) & (owner >= 0))
            self.constant += float(weight[fixed] @ values[node][fixed, 0])
            if single.size:
                self.parts.append(node)
                self.sums.append((single, owner[single], weight[single, None]))
            if (passed := np.where(owner == SUM_OF_TERMS, weight, 0.0)).any():
                for arg, share in _linear_shares(node, passed, shape, values):
                    share = share if len(share) == arg.rows else np.full(arg.rows, share.sum())
                    weights[arg] = weights.get(arg, 0) + share
        self._program = Program(self.parts)

    def __call__(self, t: Floats) -> Floats:
        terms = np.zeros((self._count, len(t)))
        parts = self._program.run({**self._inputs, self._key: np.broadcast_to(t, terms.shape)})
        with np.errstate(all="ignore"):
            for part, (rows, owners, weights) in zip(parts, self.sums, strict=True):
                if len(np.unique(owners)) == len(owners):
                    terms[owners] += weights * part[rows]
                else:
                    np.add.at(terms, owners, weights * part[rows])
        return terms


def _linear_shares(
    node: Node, weight: Floats, shape: dict[Node, Shape], values: dict[Node, Floats]
) -> Iterator[tuple[Node, Floats]]:
    """The weights that a linear step hands to its arguments. One of another length is summed and spread."""
    op, a, b = node.op, node.args[0], node.args[-1]
    if op == "take":
        yield a, np.bincount(node.data, weight, a.rows)
    elif op == "concat":
        yield from zip(node.args, np.split(weight, node.data[1:]), strict=True)
    elif op == "matmul":
        yield b, weight @ values[a].reshape(node.rows, node.rows)
    elif op in ("add", "sub"):
        yield from ((a, weight), (b, weight if op == "add" else -weight))
    elif op == "mul":
        for factor, other in ((a, b), (b, a)):
            yield other, np.where((shape[factor].owner == FIXED) & (weight != 0), weight * values[factor][:, 0], 0.0)
    elif op == "div":
        yield a, np.divide(weight, values[b][:, 0], out=np.zeros(len(weight)), where=weight != 0)
    elif op == "guard":
        yield a, np.where((values[b][:, 0] >= 0) | (weight == 0), weight, np.nan)
    else:
        yield a, -weight if op == "neg" else weight


def incidence(output: Node, variables: Node) -> Bools:
    """(rows, n) which input elements each element of `output` may depend on."""
    # Each element holds a Python integer with one bit an input element.
    reads: dict[Node, Ints] = {}
    for node in ordered([output], lambda node: node.random):
        args = [reads[arg] for arg in node.args] if node.random else []
        if node is variables:
            bits = np.array([1 << index for index in range(node.rows)], dtype=object)
        elif not node.random:
            bits = np.zeros(1, dtype=object)
        elif node.op == "take":
            bits = args[0][node.data]
        elif node.op == "concat":
            bits = np.concatenate(args)
        else:
            bits = np.zeros(1, dtype=object)
            for arg in args:
                bits = bits | (arg if node.op in ELEMENTWISE_OPS else np.array([np.bitwise_or.reduce(arg)], object))
        reads[node] = np.broadcast_to(bits, node.rows)
    width = (variables.rows + 7) // 8
    packed = np.frombuffer(b"".join(int(bits).to_bytes(width, "little") for bits in reads[output]), dtype=np.uint8)
    return np.unpackbits(packed.reshape(-1, width), axis=1, count=variables.rows, bitorder="little").astype(bool)
