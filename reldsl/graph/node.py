"""Nodes of the expression graph, and the constructors that fold constants as they build."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.errors import Span
from reldsl.graph.kernels import kernel_of
from reldsl.probability.transforms import Transform

PIECEWISE_OPS = frozenset(["abs", "sign", "minimum", "maximum", "min", "max", "above_zero", "from_zero"])


class Node:
    """One operation on a scalar (`size` None) or a whole array. Nodes compare by identity.

    `random` says that the value depends on a random input, and `piecewise` that it has a kink or jump in one.
    """

    __slots__ = ("args", "data", "op", "piecewise", "random", "size", "span")
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Node, ...], size: int | None, data: Any = None) -> None:
        self.op, self.args, self.size, self.data = op, args, size, data
        self.span: Span | None = None
        random = piecewise = False
        for arg in args:
            random, piecewise = random or arg.random, piecewise or arg.piecewise
        self.random: bool = random
        self.piecewise: bool = (piecewise and op != "call") or (random and op in PIECEWISE_OPS)

    @property
    def rows(self) -> int:
        return self.size or 1

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    @property
    def value(self) -> Floats:
        """A constant's elements, in one dimension."""
        return np.asarray(self.data[:, 0])

    def equals(self, number: float) -> bool:
        return self.op == "constant" and self.size is None and bool(self.data[0, 0] == number)

    def __add__(self, other: Operand) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)


Operand: TypeAlias = Node | float


def constant(value: float | Floats) -> Node:
    array = np.asarray(value, dtype=float)
    return Node("constant", (), len(array) if array.ndim else None, array.reshape(-1, 1))


def as_node(operand: Operand) -> Node:
    return operand if isinstance(operand, Node) else constant(operand)


def source(key: Hashable, size: int | None = None, random: bool = False) -> Node:
    """An input, whose value is looked up under `key` when a program runs."""
    node = Node("input", (), size, key)
    node.random = random
    return node


def _make(op: str, args: tuple[Node, ...], size: int | None, data: Any = None) -> Node:
    for arg in args:
        if arg.op != "constant":
            return Node(op, args, size, data)
    with np.errstate(all="ignore"):
        value = kernel_of(op, data, size or 1)(*(arg.data for arg in args))
    return Node("constant", (), size, np.asarray(value, dtype=float).reshape(size or 1, 1))


def _common_size(args: Sequence[Node]) -> int | None:
    size = None
    for arg in args:
        if arg.size is not None and (size is None or arg.size > size):
            size = arg.size
    return size


def apply(op: str, *operands: Operand, data: Any = None) -> Node:
    """An element-wise operation."""
    args = tuple([operand if isinstance(operand, Node) else constant(operand) for operand in operands])
    size = _common_size(args)
    simpler = _simplified(op, args[0], args[-1], args)
    return _make(op, args, size, data) if simpler is None else spread(simpler, size)


def _simplified(op: str, a: Node, b: Node, args: tuple[Node, ...]) -> Node | None:
    if op == "add":
        return b if a.equals(0) else a if b.equals(0) else None
    if op == "sub":
        # 1 - exp(x) would lose a small probability to rounding.
        if a.equals(1) and b.op in ("exp", "Phi"):
            return -apply("expm1", b.args[0]) if b.op == "exp" else apply("Phi", -b.args[0])
        return a if b.equals(0) else None
    if op in ("mul", "chain", "and"):
        if op != "mul" and (a.equals(0) or b.equals(0)):
            return constant(0)
        if op == "mul" and a is b:
            return apply("ipow", a, data=2)
        return b if a.equals(1) else a if b.equals(1) else None
    if op == "div":
        return a if b.equals(1) else None
    if op == "neg":
        return a.args[0] if a.op == "neg" else None
    if op == "pow" and b.is_constant and b.size is None and not a.is_constant:
        return _fixed_power(a, float(b.value[0]))
    if op == "where" and a.is_constant:
        return args[1] if (a.data == 1).all() else b if (a.data == 0).all() else None
    if op == "guard" and b.is_constant and (b.data >= 0).all():
        return a
    return None


def _fixed_power(base: Node, exponent: float) -> Node | None:
    if exponent == 0.5:
        return apply("sqrt", base)
    if not exponent.is_integer() or abs(exponent) > 1000:
        return None
    if exponent < 0:
        return 1 / base**-exponent
    return constant(1) if exponent == 0 else base if exponent == 1 else apply("ipow", base, data=int(exponent))


def transform(function: Transform, *operands: Operand) -> Node:
    return apply("transform", *operands, data=function)


def spread(node: Node, size: int | None) -> Node:
    """A scalar as an array of `size` equal elements."""
    return node if size is None or node.size == size else _make("spread", (node,), size)


def reduce(op: str, node: Node) -> Node:
    """`sum`, `min` or `max` over an array's elements."""
    return element(node, 0) if node.rows == 1 else _make(op, (node,), None)


def product(node: Node) -> Node:
    """By halves, so that derivatives hold at zero factors."""
    while (n := node.rows) > 1:
        half = take(node, np.arange(n // 2)) * take(node, np.arange(n // 2, n // 2 * 2))
        node = concat([half, element(node, n - 1)]) if n % 2 else half
    return element(node, 0)


def element(node: Node, row: int) -> Node:
    return _take(node, np.array([row]), None)


def take(node: Node, rows: Ints) -> Node:
    return _take(node, rows, len(rows))


def _take(node: Node, rows: Ints, size: int | None) -> Node:
    while True:
        if node.size is None:
            return spread(node, size)
        if node.size == size and (rows == np.arange(size)).all():
            return node
        if node.op == "take":
            node, rows = node.args[0], node.data[rows]
        elif node.op == "spread":
            node, rows = node.args[0], np.zeros_like(rows)
        elif node.op == "concat" and len(parts := np.unique(np.searchsorted(node.data, rows, "right") - 1)) == 1:
            node, rows = node.args[parts[0]], rows - node.data[parts[0]]
        else:
            return _make("take", (node,), size, rows)


def concat(parts: Sequence[Node]) -> Node:
    """`data` holds each part's first row."""
    sizes = [part.rows for part in parts]
    if len(parts) == 1:
        return spread(parts[0], sizes[0])
    if all(part.op == "take" and part.args[0] is parts[0].args[0] for part in parts):
        return take(parts[0].args[0], np.concatenate([part.data for part in parts]))
    return _make("concat", tuple(parts), sum(sizes), np.cumsum([0, *sizes[:-1]]))


def scatter(node: Node, rows: Ints, size: int) -> Node:
    """An array of `size` in which element i of `node` is added to row `rows[i]`."""
    if len(rows) == size and (rows == np.arange(size)).all():
        return spread(node, size)
    return _make("scatter", (spread(node, len(rows)),), size, rows)


def matmul(matrix: Node, vector: Node) -> Node:
    """`matrix` is square and laid out row by row."""
    return _make("matmul", (matrix, vector), vector.size)


def call(response: Node, inputs: Node, outputs: int) -> Node:
    """An outside function. `response` is an input that holds an object with `values` and `jacobians`."""
    return Node("call", (response, inputs), outputs)


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments, folded and simplified again."""
    if node.op == "take":
        new = _take(args[0], node.data, node.size)
    elif node.op == "concat":
        new = concat(args)
    elif node.op == "spread":
        new = spread(args[0], node.size)
    elif node.op in ("sum", "min", "max", "scatter", "first_equal", "matmul", "call", "call_slopes"):
        new = _make(node.op, tuple(args), node.size, node.data)
    else:
        new = apply(node.op, *args, data=node.data)
    return located(new, node.span)


def located(node: Node, span: Span | None) -> Node:
    """Records where a new node was written, so that an undefined value can be traced to its text."""
    if node.span is None:
        node.span = span
    return node
