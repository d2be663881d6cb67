"""Merges constant factors and offsets, such as a law's scale and a change of unit, to apply each once."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from reldsl.graph.node import Node, constant, rebuilt
from reldsl.graph.rewrite import ordered

_ONE, _ZERO = constant(1), constant(0)
_MOST_DECADES = 30
"""A factor that is held back moves its base this much nearer to overflow."""


class _Form(NamedTuple):
    """`base * factor + offset`, with the last two constant."""

    base: Node
    factor: Node = _ONE
    offset: Node = _ZERO

    def node(self) -> Node:
        if self.factor.equals(-1) and not self.offset.equals(0):
            return self.offset - self.base
        return self.base * self.factor + self.offset

    def unscaled(self) -> Node:
        return self.base + self.offset / self.factor


def merged_affine_steps(output: Node) -> Node:
    """The same value, up to rounding, in fewer operations. Offsets are never added together, as they could cancel."""
    order = ordered([output])
    readers = Counter(arg for node in order for arg in node.args)
    forms: dict[Node, _Form] = {}
    for node in order:
        args = [forms[arg] for arg in node.args]
        form = _with_constant(node, args) or _with_factors_held_back(node, args)
        form = form or _Form(rebuilt(node, [arg.node() for arg in args]) if args else node)
        forms[node] = form if readers[node] == 1 else _Form(form.node())
    return forms[output].node()


def _with_constant(node: Node, args: list[_Form]) -> _Form | None:
    varying = [place for place, arg in enumerate(node.args) if not arg.is_constant]
    fixed = next((arg for arg in node.args if arg.is_constant), _ONE)
    is_step = node.op in ("add", "sub", "mul", "neg") or (node.op == "div" and varying == [0])
    if not (is_step and len(varying) == 1 and np.isfinite(fixed.data).all() and fixed.data.all()):
        return None
    inner = args[varying[0]]
    if node.op not in ("add", "sub"):
        by = -_ONE if node.op == "neg" else 1 / fixed if node.op == "div" else fixed
        return _Form(inner.base, inner.factor * by, inner.offset * by)
    base, factor, _ = inner if inner.offset.equals(0) else _Form(inner.node())
    if node.op == "add":
        return _Form(base, factor, fixed)
    return _Form(base, factor, -fixed) if varying == [0] else _Form(base, -factor, fixed)


def _with_factors_held_back(node: Node, args: list[_Form]) -> _Form | None:
    """Products, powers and sums of scaled values, as one scaled value."""
    if node.op == "div" and node.args[0].is_constant:
        args = [_Form(_ONE, node.args[0]), args[1]]
    factors = [arg.factor for arg in args]
    if all(factor.equals(1) for factor in factors) or not all(map(_is_moderate, factors)):
        return None
    if node.op in ("mul", "div", "ipow") or (node.op == "sqrt" and (factors[0].data > 0).all()):
        parts = [arg.unscaled() for arg in args]
        form = _Form(_product(*parts) if node.op == "mul" else rebuilt(node, parts), rebuilt(node, factors))
    elif node.op in ("add", "sub") and not any(factor.equals(1) for factor in factors):
        first, second = args
        other = _Form(second.base, second.factor / first.factor, second.offset / first.factor)
        form = _Form(rebuilt(node, [first.unscaled(), other.node()]), first.factor)
    else:
        return None
    return form if _is_moderate(form.factor) else None


def _product(a: Node, b: Node) -> Node:
    """In one operation less, where a side is a reciprocal or both are the same power."""
    if a.op == b.op == "ipow" and a.data == b.data:
        return rebuilt(a, [a.args[0] * b.args[0]])
    for one, other in (a, b), (b, a):
        if one.op == "div" and one.args[0].equals(1):
            return other / one.args[1]
    return a * b


def _is_moderate(factor: Node) -> bool:
    size = np.abs(factor.data)
    return bool(((size > 10.0**-_MOST_DECADES) & (size < 10.0**_MOST_DECADES)).all())
