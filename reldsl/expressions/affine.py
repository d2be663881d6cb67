"""Merges runs of constant factors and offsets, such as a law's scale followed by a change of unit."""

from __future__ import annotations

from collections import Counter

import numpy as np

from reldsl.expressions.node import Node, constant, rebuilt
from reldsl.expressions.rewrite import ordered


def merged_affine_steps(output: Node) -> Node:
    """The same value, up to rounding, in fewer operations. Offsets are never added together, as they could cancel."""
    order = ordered([output])
    readers = Counter(arg for node in order for arg in node.args)
    # Each node as base * factor + offset.
    forms: dict[Node, tuple[Node, Node, Node]] = {}
    new: dict[Node, Node] = {}
    one, zero = constant(1), constant(0)
    for node in order:
        varying = [arg for arg in node.args if not arg.is_constant]
        fixed = next((arg for arg in node.args if arg.is_constant), one)
        is_step = node.op in ("add", "sub", "mul", "neg") or (node.op == "div" and node.args[1] is fixed)
        if not (is_step and len(varying) == 1 and np.isfinite(fixed.data).all() and fixed.data.all()):
            new[node] = rebuilt(node, [new[arg] for arg in node.args]) if node.args else node
            continue
        (inner,), is_offset = varying, node.op in ("add", "sub")
        goes_on = inner in forms and readers[inner] == 1 and not (is_offset and not forms[inner][2].equals(0))
        base, factor, offset = forms[inner] if goes_on else (new[inner], one, zero)
        if is_offset:
            is_subtracted = node.op == "sub" and node.args[1] is inner
            factor, offset = (
                -factor if is_subtracted else factor,
                -fixed if node.op == "sub" and not is_subtracted else fixed,
            )
        else:
            by = -one if node.op == "neg" else 1 / fixed if node.op == "div" else fixed
            factor, offset = factor * by, offset * by
        forms[node] = base, factor, offset
        new[node] = offset - base if factor.equals(-1) and not offset.equals(0) else base * factor + offset
    return new[output]
