"""Operations that combine the elements of arrays: sums, extremes and matrix products."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.graph import intervals
from reldsl.graph.intervals import Range
from reldsl.graph.node import Node, apply, build, constant
from reldsl.graph.operation import OPERATIONS, SMOOTH, Breaks, Extreme, Kernel, Operation
from reldsl.graph.ops.rearranging import concat, element, reshape, spread, take

_HUGE, _AS_GOOD_AS_INFINITE = 1e290, 1e200
"""In a matrix product the first stands in for infinity, which a zero entry would turn into NaN."""


class _Additive(Operation):
    """Each element of the value is a sum of elements of the one argument."""

    def range_rule(self, node: Node) -> intervals.Rule:
        return partial(intervals.rising, self.kernel(node))

    def degree(self, node: Node, degrees: Sequence[Ints]) -> Ints:
        return self.joined(node, degrees, np.maximum)

    def breaks(self, node: Node) -> Breaks:
        return SMOOTH


class _Sum(_Additive):
    def kernel(self, node: Node) -> Kernel:
        return partial(np.add.reduce, axis=0, keepdims=True)

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return reduce("sum", a)

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        return adjoint


def _summed_runs(order: Ints, starts: Ints, rows: Ints, size: int, x: Floats) -> Floats:
    sums = np.zeros((size, x.shape[1]))
    sums[rows] = np.add.reduceat(x[order], starts, axis=0)
    return sums


class _Scatter(_Additive):
    """`data` holds, for each element of the argument, the row that it is added to."""

    def kernel(self, node: Node) -> Kernel:
        order = np.argsort(node.data, kind="stable")
        distinct, starts = np.unique(node.data[order], return_index=True)
        return partial(_summed_runs, order, starts, distinct, node.rows)

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return scatter(a, np.array([2, 0, 2, 4]), 5) + scatter(b, np.array([1, 0, 3, 4]), 5)

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        return take(adjoint, node.data)

    def simplified(self, node: Node) -> Node | None:
        is_in_order = len(node.data) == node.rows and (node.data == np.arange(node.rows)).all()
        return reshape(node.args[0], node.shape) if is_in_order else None


class _ExtremeElement(Operation):
    """The least or the greatest element."""

    has_branches = True

    def __init__(self, name: str, of_two: np.ufunc) -> None:
        super().__init__(name)
        self._of_two, self._is_least = of_two, of_two is np.minimum

    def kernel(self, node: Node) -> Kernel:
        return partial(self._of_two.reduce, axis=0, keepdims=True)

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return reduce(self.name, a)

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        return apply("chain", adjoint, _first_equal(node.args[0], node))

    def range_rule(self, node: Node) -> intervals.Rule:
        return partial(intervals.rising, self.kernel(node))

    def breaks(self, node: Node) -> Breaks:
        array, never = node.args[0], np.inf if self._is_least else -np.inf
        runner_up = reduce(self.name, apply("where", _first_equal(array, node), never, array))
        return Breaks(kinks=[node - runner_up])

    def zeros(self, node: Node) -> Sequence[Node]:
        return node.args

    def branches(self, node: Node) -> Extreme:
        return Extreme(self._is_least, node.args)


def _marked(x: Floats, extreme: Floats) -> Floats:
    return np.asarray(np.arange(len(x))[:, None] == (x == extreme).argmax(axis=0), dtype=float)


class _FirstEqual(Operation):
    """1 at the first element of an array that equals its extreme, and 0 at the others."""

    def kernel(self, node: Node) -> Kernel:
        return _marked

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return _first_equal(a, reduce("max", a))

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        return constant(0)

    def range_rule(self, node: Node) -> intervals.Rule:
        return partial(intervals.between, node.rows, 0.0, 1.0)


def _matrix_product(m: int, k: int, n: int, a: Floats, b: Floats) -> Floats:
    if a.shape[1] == 1:
        return np.asarray(a.reshape(m, k) @ b.reshape(k, -1)).reshape(m * n, -1)
    return np.asarray(np.einsum("ik...,kj...->ij...", a.reshape(m, k, -1), b.reshape(k, n, -1))).reshape(m * n, -1)


def _range_of_product(multiply: Kernel, rows: int, a: Range, b: Range) -> Range:
    """Known where the left factor is one exact matrix."""
    if a[0].shape[1] > 1 or (a[0] != a[1]).any():
        return intervals.between(rows, np.nan, np.nan)
    positive, negative = np.maximum(a[0], 0), np.minimum(a[0], 0)
    least, most = (np.clip(end, -_HUGE, _HUGE) for end in b)
    low, high = (multiply(positive, one) + multiply(negative, other) for one, other in ((least, most), (most, least)))
    return np.where(low < -_AS_GOOD_AS_INFINITE, -np.inf, low), np.where(high > _AS_GOOD_AS_INFINITE, np.inf, high)


class _MatrixProduct(Operation):
    """`data` is (m, k, n): an m by k matrix times a k by n one."""

    def kernel(self, node: Node) -> Kernel:
        return partial(_matrix_product, *node.data)

    def example(self, a: Node, b: Node, c: Node) -> Node:
        fixed = constant(np.array([[1.0, -2.0], [0.0, 3.0], [0.5, 1.0]]))
        return concat([matmul(fixed, reshape(c, (2, 2))), matmul(reshape(concat([a, c]), (2, 4)), b)])

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        (m, k, n), (a, b) = node.data, node.args
        adjoint = reshape(spread(adjoint, node.size), (m, n))
        if place == 0:
            return matmul(adjoint, take(b, np.arange(k * n).reshape(k, n).T))
        return matmul(take(a, np.arange(m * k).reshape(m, k).T), adjoint)

    def range_rule(self, node: Node) -> intervals.Rule:
        return partial(_range_of_product, self.kernel(node), node.rows)

    def degree(self, node: Node, degrees: Sequence[Ints]) -> Ints:
        return np.full(node.rows, degrees[0].max() + degrees[1].max())

    def breaks(self, node: Node) -> Breaks:
        return SMOOTH


SUM, _SCATTER, _MATMUL = _Sum("sum"), _Scatter("scatter"), _MatrixProduct("matmul")
_MIN, _MAX = _ExtremeElement("min", np.minimum), _ExtremeElement("max", np.maximum)
_FIRST_EQUAL = _FirstEqual("first_equal")


def _first_equal(array: Node, extreme: Node) -> Node:
    return build(_FIRST_EQUAL, (array, extreme), array.shape)


def reduce(name: str, node: Node) -> Node:
    """The `sum`, `min` or `max` of an array's elements."""
    return element(node, 0) if node.rows == 1 else build(OPERATIONS[name], (node,), ())


def product(node: Node) -> Node:
    """The product of an array's elements. It is taken by halves, so that derivatives hold at a zero factor."""
    while (n := node.rows) > 1:
        half = take(node, np.arange(n // 2)) * take(node, np.arange(n // 2, n // 2 * 2))
        node = concat([half, element(node, n - 1)]) if n % 2 else half
    return element(node, 0)


def scatter(node: Node, rows: Ints, size: int) -> Node:
    """A vector of `size` in which element i of `node` is added to row `rows[i]`."""
    return build(_SCATTER, (spread(node, len(rows)),), (size,), rows)


def matmul(a: Node, b: Node) -> Node:
    """The product of matrices and vectors, as NumPy's `@` takes it."""
    k = a.shape[-1]
    assert b.shape[0] == k, (a.shape, b.shape)
    return build(_MATMUL, (a, b), a.shape[:-1] + b.shape[1:], (a.rows // k, k, b.rows // k))
