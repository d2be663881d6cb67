"""Nodes of the expression graph, and the constructors that fold numbers as they build."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import Span
from reldsl.graph.operation import OPERATIONS, Operation

Shape: TypeAlias = tuple[int, ...]
CONSTANT, INPUT = Operation("constant"), Operation("input")
"""The two kinds of leaf: numbers, and values that are looked up under the key in `data` when a program runs."""


class Node:
    """One operation on a scalar, a vector or a matrix. A node never changes once built, and compares by identity.

    - `rows` is the number of elements, and `size` the same but None for a scalar.
    - `data` is what the operation needs besides its arguments, such as the rows to take.
    - `span` is where it was written, so that an undefined value can be traced to its text.
    - `random` says that it depends on a random input, and `piecewise` that it has branches in one.
    - `block` is its value where it depends on numbers and named constants alone, at the constants' checked values.
    """

    __slots__ = ("args", "block", "data", "op", "piecewise", "random", "rows", "shape", "size", "span")
    __array_ufunc__ = None

    def __init__(
        self, op: Operation, args: tuple[Node, ...], shape: Shape, data: Any = None, span: Span | None = None
    ) -> None:
        self.op, self.args, self.shape, self.data, self.span = op, args, shape, data, span
        self.rows: int = math.prod(shape)
        self.size = self.rows if shape else None
        self.block: Floats | None = None
        self.random: bool = any(arg.random for arg in args)
        inherits = not op.is_external and any(arg.piecewise for arg in args)
        self.piecewise: bool = inherits or (self.random and op.has_branches)

    @property
    def is_constant(self) -> bool:
        """True for plain numbers."""
        return self.op is CONSTANT

    @property
    def is_fixed(self) -> bool:
        """True for numbers, named constants and formulas of them."""
        return self.block is not None

    @property
    def value(self) -> Floats:
        """A fixed node's elements, in one dimension."""
        assert self.block is not None
        return self.block[:, 0]

    def equals(self, number: float) -> bool:
        """Whether this is that very number, whatever values the model's constants are given."""
        return self.op is CONSTANT and not self.shape and bool(self.value[0] == number)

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


def shape_of(size: int | None) -> Shape:
    """A vector's shape, or with None a scalar's."""
    return () if size is None else (int(size),)


def constant(value: float | Floats) -> Node:
    array = np.asarray(value, dtype=float)
    node = Node(CONSTANT, (), array.shape)
    node.block = array.reshape(-1, 1)
    return node


def as_node(operand: Operand) -> Node:
    return operand if isinstance(operand, Node) else constant(operand)


def source(key: Hashable, size: int | None = None, random: bool = False) -> Node:
    """An input, whose value is looked up under `key` when a program runs."""
    node = Node(INPUT, (), shape_of(size), key)
    node.random = random
    return node


def named_constant(name: str, definition: Node) -> Node:
    """An input that stands for a model's constant. It carries the value of its fixed `definition`, for the checker."""
    node = Node(INPUT, (), definition.shape, name)
    node.block = definition.block
    return node


def build(op: Operation, args: tuple[Node, ...], shape: Shape, data: Any = None, span: Span | None = None) -> Node:
    """The node for an operation, simplified by the operation's own rule, and folded if all arguments are numbers."""
    node = Node(op, args, shape, data, span)
    if (simpler := op.simplified(node)) is not None:
        return simpler if simpler in args else located(simpler, span)
    if any(arg.block is None for arg in args):
        return node
    with np.errstate(all="ignore"):
        node.block = np.asarray(op.kernel(node)(*(arg.block for arg in args)), dtype=float).reshape(node.rows, 1)
    return constant(node.block.reshape(shape)) if all(arg.op is CONSTANT for arg in args) else node


def apply(name: str, *operands: Operand, data: Any = None, span: Span | None = None) -> Node:
    """The element-wise operation of that name. A scalar combines with every element of an array."""
    args = tuple(map(as_node, operands))
    return build(OPERATIONS[name], args, _widest(args), data, span)


def _widest(args: Sequence[Node]) -> Shape:
    return max(args, key=lambda arg: (arg.rows, len(arg.shape))).shape


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments. An element-wise one takes their shape."""
    return build(node.op, tuple(args), _widest(args) if node.op.is_elementwise else node.shape, node.data, node.span)


def located(node: Node, span: Span | None) -> Node:
    """The node as written at `span`, unless it is a leaf or has a position already."""
    if span is None or node.span is not None or not node.args:
        return node
    twin = Node(node.op, node.args, node.shape, node.data, span)
    twin.block = node.block
    return twin
