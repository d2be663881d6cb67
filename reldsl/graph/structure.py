"""What kind of function of one input array each element of a graph is: polynomial, separable, independent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce as fold

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.graph import Node, constant, reshape, source
from reldsl.graph.operation import NOT_POLYNOMIAL
from reldsl.graph.ops.rearranging import Rearrangement
from reldsl.graph.program import Inputs, Program, all_values, evaluated
from reldsl.graph.rewrite import Substitution, inputs_of, ordered

FIXED, SUM_OF_TERMS, ENTANGLED = -1, -2, -3
"""An element reads no variable; is a sum of terms in one variable each; or is not proved to be either."""


@dataclass(frozen=True)
class Dependence:
    """For each element: its polynomial degree, and as `owner` the one variable that it reads, or a code above."""

    degree: Ints
    owner: Ints


def dependences(output: Node, variables: Node) -> dict[Node, Dependence]:
    """Of the output and every random node beneath it, on the elements of the random input `variables`."""
    found: dict[Node, Dependence] = {}
    for node in ordered([output], lambda node: node.random):
        if node is variables:
            found[node] = Dependence(np.ones(node.rows, dtype=int), np.arange(node.rows))
        elif not node.random:
            found[node] = Dependence(np.zeros(node.rows, dtype=int), np.full(node.rows, FIXED))
        else:
            degree = node.op.degree(node, [found[arg].degree for arg in node.args])
            owner = _owner(node, [found[arg].owner for arg in node.args])
            found[node] = Dependence(np.minimum(degree, NOT_POLYNOMIAL), owner)
    return found


def _owner(node: Node, owners: Sequence[Ints]) -> Ints:
    if isinstance(node.op, Rearrangement):
        return node.op.moved(node, owners)
    # A sum of terms stays one only through a step that is linear in all that varies.
    is_linear = is_linear_step(node, owners)
    if not node.op.is_elementwise:
        return np.where(is_linear & (node.op.joined(node, owners, np.minimum) != ENTANGLED), SUM_OF_TERMS, ENTANGLED)
    owner = fold(_both, owners)
    return np.where((owner == SUM_OF_TERMS) & ~is_linear, ENTANGLED, owner)


def is_linear_step(node: Node, owners: Sequence[Ints]) -> Bools:
    """For each element, whether the node is linear in all the elements of its arguments that vary."""
    return node.op.degree(node, [(owner != FIXED).astype(int) for owner in owners]) <= 1


def _both(a: Ints, b: Ints) -> Ints:
    """The owner of a sum."""
    mixed = np.where((a == ENTANGLED) | (b == ENTANGLED), ENTANGLED, SUM_OF_TERMS)
    return np.where((a == FIXED) | (a == b), b, np.where(b == FIXED, a, mixed))


class SeparableTerms:
    """One separable element of `output` as a constant plus a term for each input element.

    Above its single-variable parts the graph is linear, so one backward pass finds their weights. `sums` holds, for
    each of those `parts`, the rows that count, the input element that each belongs to, and its weight.
    """

    def __init__(self, output: Node, row: int, variables: Node, shape: dict[Node, Dependence], inputs: Inputs) -> None:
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
                offsets, shares = linear_step(node, passed[:, None], shape, values)
                self.constant += float(passed[passed != 0] @ offsets[passed != 0])
                weights |= {arg: weights.get(arg, 0) + share[:, 0] for arg, share in shares.items()}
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


def linear_step(
    node: Node, weights: Floats, dependence: dict[Node, Dependence], values: dict[Node, Floats]
) -> tuple[Floats, dict[Node, Floats]]:
    """Where a node is linear: its elements with all that varies at zero, and its `weights` handed to the arguments.

    Weights have a row for each element, and a column for each weighted sum.
    """
    varying = [dependence[arg].owner != FIXED for arg in node.args]
    args = (
        np.where(own, 0.0, values[arg][:, 0]).reshape(arg.shape) for arg, own in zip(node.args, varying, strict=True)
    )
    at_zero, shares = Node(node.op, tuple(map(constant, args)), node.shape, node.data), dict[Node, Floats]()
    adjoint = reshape(source("weights", node.size), node.shape)
    for place, arg in enumerate(node.args):
        if varying[place].any():
            slopes = Program([node.op.pullback(at_zero, place, adjoint) or constant(np.nan)]).run({"weights": weights})
            share = np.broadcast_to(slopes[0], (arg.rows, weights.shape[1]))
            shares[arg] = shares.get(arg, 0) + np.where(varying[place][:, None], share, 0.0)
    return evaluated(at_zero, {}), shares


def as_only_random(output: Node, wrt: Node) -> tuple[Node, Node]:
    """Both again with the input `wrt` alone marked as random, which is what the functions here follow."""
    inputs = {found: source(found.data, found.size, random=found is wrt) for found in [*inputs_of([output]), wrt]}
    return Substitution(inputs)(output), inputs[wrt]


def incidence(output: Node, variables: Node) -> Bools:
    """(rows, n) which elements of the random input `variables` each element of `output` may depend on."""
    # Each element holds a Python integer with one bit a variable.
    reads: dict[Node, Ints] = {}
    for node in ordered([output], lambda node: node.random):
        if node is variables:
            reads[node] = np.array([1 << index for index in range(node.rows)], dtype=object)
        elif node.random:
            reads[node] = node.op.joined(node, [reads[arg] for arg in node.args], np.bitwise_or)
        else:
            reads[node] = np.broadcast_to(np.zeros(1, dtype=object), node.rows)
    width = (variables.rows + 7) // 8
    packed = np.frombuffer(b"".join(int(bits).to_bytes(width, "little") for bits in reads[output]), dtype=np.uint8)
    return np.unpackbits(packed.reshape(-1, width), axis=1, count=variables.rows, bitorder="little").astype(bool)
