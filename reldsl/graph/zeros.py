"""Proofs that a formula is exactly zero with probability 0, and never 0 / 0 on that account.

An analytic function of continuous variables is either zero everywhere or zero with probability 0. A formula that only
looks smooth is not enough: `x + sqrt(x^2)` is zero for every negative x.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from reldsl.compile.space import U
from reldsl.graph.node import Node
from reldsl.graph.ranges import Range, RangeProgram
from reldsl.graph.rewrite import ordered

_REACH = 37.5
"""The probability beyond this many standard deviations is below 1e-300."""
_WITNESSES, _WITNESS_WIDTH = 4, 1e-6
"""Small boxes rather than points, since at a point rounding can pass for a value other than zero."""

_REARRANGING = frozenset(["take", "concat", "spread"])
_ARITHMETIC = frozenset(["input", "add", "sub", "mul", "neg", "ipow", "sum", "scatter", "matmul", "clip", "guard"])
_ENTIRE = frozenset(["exp", "expm1", "sin", "cos", "atan", "sinh", "cosh", "tanh", "erf", "Phi", "phi"])
_OPEN_DOMAINS = {
    **dict.fromkeys(["sqrt", "log", "pow", "gamma", "log_gamma"], (0.0, np.inf)),
    **dict.fromkeys(["asin", "acos"], (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "Phi_inv": (0.0, 1.0),
}
_ZERO_WITH_FIRST = frozenset(["neg", "ipow", "sqrt", "pow", "abs", "magnitude", "div", "guard", "atan", "sinh", "tanh"])
"""Zero only where their first argument is."""
_ZERO_WITH_ANY = _REARRANGING | {"mul", "minimum", "maximum", "min", "max"}


def is_almost_never_zero(output: Node, dimension: int, inputs: Mapping[Hashable, Any]) -> bool:
    """True where that is proved of every element of `output`. `inputs` holds all inputs but u."""
    return output in _nonzero_nodes(output, dimension, inputs)[0]


def may_be_indeterminate(output: Node, dimension: int, inputs: Mapping[Hashable, Any]) -> bool:
    """Whether 0 / 0 or 0 * infinity may have a probability above 0. An enclosure takes their limits, and is silent."""
    nodes = [node for node in ordered([output], lambda node: node.random) if node.random and node.op in ("div", "mul")]
    if not (nodes := [node for node in nodes if all(arg.random for arg in node.args)]):
        return False
    proved, whole = _nonzero_nodes(output, dimension, inputs)
    return any(
        proved.isdisjoint(node.args)
        if node.op == "div"
        else any(a not in proved and np.isinf(whole[b]).any() for a, b in (node.args, node.args[::-1]))
        for node in nodes
    )


def _nonzero_nodes(output: Node, dimension: int, inputs: Mapping[Hashable, Any]) -> tuple[set[Node], dict[Node, Range]]:
    """The nodes that are proved to be zero with probability 0, and every node's range."""
    nodes = ordered([output], lambda node: node.random)
    # The first box is the whole space, and the others look for a value other than zero.
    centres = np.random.default_rng(0).standard_normal((dimension, 1 + _WITNESSES)) * np.arange(1 + _WITNESSES) / 2
    widths = np.array([_REACH, *[_WITNESS_WIDTH] * _WITNESSES])
    found = RangeProgram(nodes).run({**inputs, U: (centres - widths, centres + widths)})
    whole = {node: (low[:, 0], high[:, 0]) for node, (low, high) in zip(nodes, found, strict=True)}
    analytic: set[Node] = set()
    proved: set[Node] = set()
    for node, (low, high) in zip(nodes, found, strict=True):
        if not node.random or (analytic.issuperset(node.args) and _keeps_analytic(node, whole)):
            analytic.add(node)
        is_witnessed = node in analytic and bool(((low > 0) | (high < 0)).any(axis=1).all())
        if is_witnessed or _excludes_zero(whole[node]) or (node.random and _inherits(node, proved, whole)):
            proved.add(node)
    return proved, whole


def _excludes_zero(span: Range) -> bool:
    return bool(((span[0] > 0) | (span[1] < 0)).all())


def _keeps_analytic(node: Node, whole: Mapping[Node, Range]) -> bool:
    """Whether the operation is analytic over all the values that its arguments take."""
    op = node.op
    if op in _REARRANGING or op in _ARITHMETIC or op in _ENTIRE:
        return True
    if op in _OPEN_DOMAINS:
        (start, end), (low, high) = _OPEN_DOMAINS[op], whole[node.args[0]]
        return bool((low > start).all() and (end == np.inf or (high < end).all()))
    if op in ("div", "abs", "magnitude"):
        return _excludes_zero(whole[node.args[-1]])
    if op == "hypot":
        return _excludes_zero(whole[node])
    if op == "tan":
        return bool(np.isfinite(whole[node]).all())
    # A transform with fixed parameters makes one continuous variable of another.
    return op == "transform" and bool(node.data.trends[0]) and not any(arg.random for arg in node.args[1:])


def _inherits(node: Node, proved: set[Node], whole: Mapping[Node, Range]) -> bool:
    """Whether the node can be zero only where an argument is that is `proved` almost never to be."""
    if node.op in _ZERO_WITH_FIRST:
        return node.args[0] in proved
    if node.op in _ZERO_WITH_ANY:
        return proved.issuperset(node.args)
    has_one_sign = node.op in ("add", "sum") and all((whole[arg][0] >= 0).all() for arg in node.args)
    return node.op == "exp" or ((has_one_sign or node.op == "hypot") and not proved.isdisjoint(node.args))
