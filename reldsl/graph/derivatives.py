"""Exact derivatives, by reverse accumulation. A gradient is itself a graph, so a second pass gives Hessians."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce as fold

import numpy as np

from reldsl.graph.node import (
    Node,
    Operand,
    apply,
    as_node,
    concat,
    constant,
    element,
    matmul,
    reduce,
    scatter,
    spread,
    take,
    transform,
)
from reldsl.graph.rewrite import ordered

# Each rule takes the result y and the arguments, and there is one for each argument that has a slope.
_Rule = Callable[..., Operand] | None
_RULES: dict[str, tuple[_Rule, ...]] = {
    "add": (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "sub": (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    "mul": (lambda y, a, b: b, lambda y, a, b: a),
    "chain": (lambda y, a, b: b, lambda y, a, b: a),
    "div": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "neg": (lambda y, a: -1.0,),
    "pow": (lambda y, a, b: apply("chain", b, a ** (b - 1)), lambda y, a, b: apply("chain", y, apply("log", a))),
    "ipow": (lambda y, a: y.data * a ** (y.data - 1),),
    "sqrt": (lambda y, a: 0.5 / y,),
    "exp": (lambda y, a: y,),
    "expm1": (lambda y, a: apply("exp", a),),
    "log": (lambda y, a: 1 / a,),
    "log1p": (lambda y, a: 1 / (1 + a),),
    "abs": (lambda y, a: apply("sign", a),),
    "magnitude": (lambda y, a: apply("sign", a),),
    "sin": (lambda y, a: apply("cos", a),),
    "cos": (lambda y, a: -apply("sin", a),),
    "tan": (lambda y, a: 1 + y**2,),
    "asin": (lambda y, a: 1 / apply("sqrt", 1 - a**2),),
    "acos": (lambda y, a: -1 / apply("sqrt", 1 - a**2),),
    "atan": (lambda y, a: 1 / (1 + a**2),),
    "atan2": (lambda y, a, b: b / (a**2 + b**2), lambda y, a, b: -a / (a**2 + b**2)),
    "sinh": (lambda y, a: apply("cosh", a),),
    "cosh": (lambda y, a: apply("sinh", a),),
    "tanh": (lambda y, a: 1 / apply("cosh", a) ** 2,),
    "hypot": (lambda y, a, b: apply("chain", a, 1 / y), lambda y, a, b: apply("chain", b, 1 / y)),
    "erf": (lambda y, a: 2 / math.sqrt(math.pi) * apply("exp", -(a**2)),),
    "gamma": (lambda y, a: y * apply("polygamma", a, data=0),),
    "log_gamma": (lambda y, a: apply("polygamma", a, data=0),),
    "polygamma": (lambda y, a: apply("polygamma", a, data=y.data + 1),),
    "Phi": (lambda y, a: apply("phi", a),),
    "phi": (lambda y, a: apply("chain", -a, y),),
    "Phi_inv": (lambda y, a: 1 / apply("phi", y),),
    "minimum": (lambda y, a, b: apply("from_zero", b - a), lambda y, a, b: apply("above_zero", a - b)),
    "maximum": (lambda y, a, b: apply("from_zero", a - b), lambda y, a, b: apply("above_zero", b - a)),
    "where": (None, lambda y, c, a, b: c, lambda y, c, a, b: 1 - c),
    "clip": (lambda y, a, lower, upper: apply("from_zero", -apply("abs", y - a) + 1e-9 * apply("abs", a)), None, None),
    "guard": (lambda y, a, condition: 1.0, None),
}
STEP_OPS = frozenset(["sign", "above_zero", "from_zero", "and", "first_equal"])
"""Constant between their jumps: a derivative does not see them."""


def local_slope(node: Node, place: int) -> Node | None:
    """The derivative of an element-wise node by one argument; None where it has none."""
    if node.op == "transform":
        return transform(node.data.derivative(place), *node.args)
    rule = None if node.op in STEP_OPS else _RULES[node.op][place]
    return None if rule is None else as_node(rule(node, *node.args))


def gradients(output: Node, wrt: Sequence[Node], seed: Operand = 1.0) -> list[Node]:
    """The derivatives of `sum(seed * output)` by each node of `wrt`, in that node's size."""
    ends = set(wrt)
    order = ordered([output], lambda node: node not in ends)
    active = set(ends)
    for node in order:
        if node.op not in STEP_OPS and not active.isdisjoint(node.args):
            active.add(node)
    whole: dict[Node, list[Node]] = defaultdict(list, {output: [as_node(seed)]})
    # The slopes of all elements read from one array go back to it in a single scatter.
    taken: dict[Node, list[tuple[Node, Node]]] = defaultdict(list)
    adjoints: dict[Node, Node] = {}
    for node in reversed(order):
        if node not in active or not (whole[node] or taken[node]):
            continue
        if readers := taken.pop(node, None):
            parts = concat([spread(slope, reader.size) for reader, slope in readers])
            whole[node].append(scatter(parts, np.concatenate([reader.data for reader, _ in readers]), node.rows))
        adjoints[node] = adjoint = fold(Node.__add__, whole.pop(node))
        if node in ends:
            continue
        if node.op == "take":
            taken[node.args[0]].append((node, adjoint))
            continue
        for place, arg in enumerate(node.args):
            if arg in active and (slope := _pulled_back(node, place, adjoint)) is not None:
                whole[arg].append(element(slope, 0) if arg.size is None else slope)
    return [spread(adjoints.get(node) or constant(0), node.size) for node in wrt]


def _pulled_back(node: Node, place: int, adjoint: Node) -> Node | None:
    """A scalar adjoint of an array stands for that value in every element."""
    op, arg = node.op, node.args[place]
    if op == "sum":
        return adjoint
    if op in ("min", "max"):
        return apply("chain", adjoint, Node("first_equal", (arg, node), arg.size))
    if op == "concat":
        return adjoint if adjoint.size is None else take(adjoint, node.data[place] + np.arange(arg.rows))
    if op == "scatter":
        return take(adjoint, node.data)
    if op == "matmul":
        (matrix, vector), full = node.args, spread(adjoint, node.size)
        row, column = np.divmod(np.arange(matrix.rows), node.rows)
        return matmul(take(matrix, column * node.rows + row), full) if place else take(full, row) * take(vector, column)
    if op == "call":
        return Node("call_slopes", (*node.args, spread(adjoint, node.size)), arg.size)
    slope = constant(1) if op == "spread" else local_slope(node, place)
    if slope is None:
        return None
    scaled = -adjoint if slope.equals(-1) else apply("chain", adjoint, slope)
    if arg.rows == node.rows:
        return scaled
    return scaled * node.rows if scaled.rows == 1 else reduce("sum", scaled)
