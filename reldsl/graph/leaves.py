"""How the variables enter a formula: through which one-variable parts, and with what weights in which sums.

A *leaf* is a largest part that reads one variable. A *sum* is an output, or a value that a non-linear operation
combines with other variables. Between leaves and sums the graph is linear, so a leaf has one weight in each sum.
Variables whose weights are in proportion act only through their total.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.graph import Node, apply, rebuilt
from reldsl.graph.ops.rearranging import Rearrangement
from reldsl.graph.program import Inputs, Program, all_values
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import elements_in_use, ordered
from reldsl.graph.structure import FIXED, dependences, is_linear_step, linear_step

_MOST_WEIGHTS = 2_000_000
"""Sums times elements. A formula with more mixes too much to come down to a few variables."""
_DIGITS = 10
"""Weights that agree to so many digits are in proportion."""


@dataclass(frozen=True)
class Leaves:
    """L leaves: leaf i is element `rows[i]` of `parts[places[i]]`, reads `owners[i]`, and has `weights[i]` (S,).

    `slopes` is its derivative by that variable where it is linear, and NaN otherwise. Inner sums come first.
    """

    parts: list[Node]
    places: Ints
    rows: Ints
    owners: Ints
    weights: Floats
    slopes: Floats
    count: int
    """The number of variables."""

    @classmethod
    def of(cls, output: Node, variables: Node, inputs: Inputs) -> Leaves | None:
        """At these values of the other inputs. None where there are too many sums, or a weight is not finite."""
        shape, used = dependences(output, variables), elements_in_use([output])
        order = [node for node in shape if node.random]
        sums: dict[Node, Bools] = {node: np.full(node.rows, node is output) for node in shape}
        passing: dict[Node, Bools] = {variables: np.zeros(variables.rows, dtype=bool)}
        for node in (node for node in order if node.args):
            mixes = (shape[node].owner < FIXED) & used[node]
            passing[node] = mixes & is_linear_step(node, [shape[arg].owner for arg in node.args])
            for arg, read in zip(node.args, node.op.reads(node, mixes & ~passing[node]), strict=True):
                sums[arg] = sums[arg] | (read & (shape[arg].owner != FIXED))
        total, first = sum(int(own.sum()) for own in sums.values()), 0
        if not order or total * max(node.rows for node in order) > _MOST_WEIGHTS:
            return None
        weights: dict[Node, Floats] = {}
        for node in order:
            if (rows := np.flatnonzero(sums[node])).size:
                weights[node] = np.zeros((node.rows, total))
                weights[node][rows, first + np.arange(len(rows))], first = 1, first + len(rows)

        values = all_values([output], {**inputs, variables.data: np.zeros((variables.rows, 1))})
        found: list[tuple[Node, Ints, Floats]] = []
        for node in reversed(order):
            if (weight := weights.pop(node, None)) is None:
                continue
            if (rows := np.flatnonzero(weight.any(axis=1) & (shape[node].owner >= 0))).size:
                found.append((node, rows, weight[rows]))
            if (passed := np.where(passing[node][:, None], weight, 0.0)).any():
                for arg, share in linear_step(node, passed, shape, values)[1].items():
                    weights[arg] = weights.get(arg, 0) + share
        if not found or not all(np.isfinite(weight).all() for _, _, weight in found):
            return None
        parts = [node for node, _, _ in found]
        ends = Program(parts).run({**inputs, variables.data: np.tile([0.0, 1.0], (variables.rows, 1))})
        with np.errstate(invalid="ignore"):
            slopes = [
                np.where(shape[node].degree == 1, end[:, -1] - end[:, 0], np.nan)[rows]
                for (node, rows, _), end in zip(found, ends, strict=True)
            ]
        return cls(
            parts,
            np.repeat(np.arange(len(parts)), [len(rows) for _, rows, _ in found]),
            np.concatenate([rows for _, rows, _ in found]),
            np.concatenate([shape[node].owner[rows] for node, rows, _ in found]),
            np.vstack([weight for _, _, weight in found]),
            np.concatenate(slopes),
            variables.rows,
        )

    @cached_property
    def normal_weights(self) -> Floats:
        """(n, S) each variable's own weight in each sum; NaN for one that does not enter linearly."""
        weights = np.zeros((self.count, self.weights.shape[1]))
        np.add.at(weights, self.owners, self.weights * self.slopes[:, None])
        return weights

    @property
    def normals(self) -> Ints:
        """The variables that enter linearly, and with some weight."""
        return np.flatnonzero(np.isfinite(self.normal_weights).all(axis=1) & self.normal_weights.any(axis=1))

    def groups(self) -> tuple[Ints, Floats]:
        """A number for each variable, shared by those that act through one total; and each leaf's factor in that."""
        of_leaves, factors = proportions(self.weights)
        least, most = np.full(self.count, len(of_leaves)), np.full(self.count, -1)
        np.minimum.at(least, self.owners, of_leaves)
        np.maximum.at(most, self.owners, of_leaves)
        return np.unique(np.where(least == most, least, -1 - np.arange(self.count)), return_inverse=True)[1], factors


def proportions(weights: Floats) -> tuple[Ints, Floats]:
    """For rows that are not zero: a number shared by those in proportion, and each row's first entry that is not."""
    factors = weights[np.arange(len(weights)), (weights != 0).argmax(axis=1)]
    ratios = weights / factors[:, None]
    # By logarithms, so that the sums' units do not matter.
    keys = np.hstack([np.sign(ratios), np.log(np.where(ratios, np.abs(ratios), 1.0)).round(_DIGITS)]) + 0.0
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys], dtype=int), factors


def with_products_as_sums(output: Node, everywhere: Inputs) -> Node:
    """The same value, with each product of positive random factors as the exponential of a sum of logarithms.

    `everywhere` gives the range of each input.
    """
    order = ordered([output])
    new: dict[Node, Node] = {}
    logs: dict[Node, Node] = {}
    for node, (low, _) in zip(order, RangeProgram(order).run(everywhere), strict=True):
        args = tuple(new[arg] for arg in node.args)
        new[node] = node if args == node.args else rebuilt(node, args)
        # A value with branches may tie with a threshold, and logarithms would round it.
        if node.piecewise or low is None or not (isinstance(low, np.ndarray) and (low >= 0).all()):
            continue
        logs[node] = _logarithm(node, args, [logs.get(arg) for arg in node.args]) or apply("log", new[node])
        if node.op.name in ("mul", "div") and all(arg.random and arg in logs for arg in node.args):
            new[node] = apply("exp", logs[node])
    return new[output]


def _logarithm(node: Node, args: tuple[Node, ...], logs: list[Node | None]) -> Node | None:
    """The logarithm of a positive node from its arguments and their logarithms, where that is simpler."""
    name, known = node.op.name, [each for each in logs if each is not None]
    if name == "exp":
        return args[0]
    if name == "pow" and logs[0] is not None and not args[1].random:
        return args[1] * logs[0]
    if len(known) < len(logs):
        return None
    if name in ("mul", "div"):
        return known[0] + known[1] if name == "mul" else known[0] - known[1]
    if name in ("sqrt", "ipow"):
        return known[0] * float(node.data or 0.5)
    return rebuilt(node, known) if isinstance(node.op, Rearrangement) else None
