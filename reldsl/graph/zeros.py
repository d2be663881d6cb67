"""Proofs that a formula is exactly zero with probability 0, and never 0 / 0 on that account.

An analytic function of continuous variables is either zero everywhere or zero with probability 0. A formula that only
looks smooth is not enough: `x + sqrt(x^2)` is zero for every negative x.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from reldsl.graph import Node
from reldsl.graph.ops.arithmetic import ADD, DIVIDE, MULTIPLY
from reldsl.graph.ops.reductions import SUM
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import ordered

_REACH = 37.5
"""The probability beyond this many standard deviations is below 1e-300, and no tail underflows before it."""
_TRIAL_BOXES, _TRIAL_WIDTH = 4, 1e-6
"""Where a value other than zero is looked for: small boxes, since at a point rounding can pass for such a value."""


class Zeros:
    """The nodes beneath `output` that are proved to be zero with probability 0, for standard normal `variables`."""

    def __init__(self, output: Node, variables: Node, inputs: Mapping[Hashable, Any]) -> None:
        self._nodes = nodes = ordered([output], lambda node: node.random)
        self._breaks = {node: node.op.breaks(node) for node in nodes if node.random and node.args}
        # The first box is the whole space.
        centres = np.random.default_rng(0).standard_normal((variables.rows, 1 + _TRIAL_BOXES))
        centres *= np.arange(1 + _TRIAL_BOXES) / 2
        widths = np.array([_REACH, *[_TRIAL_WIDTH] * _TRIAL_BOXES])
        enclosed = [*nodes, *(at for own in self._breaks.values() for kind in own or () for at in kind)]
        found = RangeProgram(enclosed).run({**inputs, variables.data: (centres - widths, centres + widths)})
        self._ranges = dict(zip(enclosed, found, strict=True))
        analytic: set[Node] = set()
        self.almost_never: set[Node] = set()
        for node in nodes:
            if node not in self._breaks or (analytic.issuperset(node.args) and self._is_analytic(node)):
                analytic.add(node)
            low, high = self._ranges[node]
            is_seen_nonzero = node in analytic and bool(((low > 0) | (high < 0)).any(axis=1).all())
            if is_seen_nonzero or self._is_never_zero(node) or (node in self._breaks and self._inherits(node)):
                self.almost_never.add(node)

    def _is_analytic(self, node: Node) -> bool:
        return node.op.is_analytic(node, self._breaks[node], self._is_never_zero)

    def _is_never_zero(self, node: Node) -> bool:
        low, high = self._ranges[node]
        return bool(((low[:, 0] > 0) | (high[:, 0] < 0)).all())

    def _inherits(self, node: Node) -> bool:
        """Whether the node can be zero only where another is that almost never is."""
        if node.op in (ADD, SUM) and all((self._ranges[arg][0][:, 0] >= 0).all() for arg in node.args):
            return not self.almost_never.isdisjoint(node.args)
        return (zeros := node.op.zeros(node)) is not None and self.almost_never.issuperset(zeros)

    def _may_be_infinite(self, node: Node) -> bool:
        return any(np.isinf(end[:, 0]).any() for end in self._ranges[node])

    def may_be_indeterminate(self) -> bool:
        """Whether 0 / 0 or 0 * infinity may have a probability above 0. Enclosures take their limits, silently."""
        return any(
            self.almost_never.isdisjoint(node.args)
            if node.op is DIVIDE
            else any(a not in self.almost_never and self._may_be_infinite(b) for a, b in (node.args, node.args[::-1]))
            for node in self._nodes
            if could_be_indeterminate(node)
        )


def could_be_indeterminate(node: Node) -> bool:
    """Whether the node is a product or quotient of two random values."""
    return node.op in (DIVIDE, MULTIPLY) and all(arg.random for arg in node.args)
