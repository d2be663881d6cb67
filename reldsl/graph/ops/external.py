"""Operations whose function is given with the node: a distribution's transform, and the call of a solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph import intervals
from reldsl.graph.intervals import Range
from reldsl.graph.node import Node, Operand, Shape, apply, build, source
from reldsl.graph.operation import SMOOTH, Breaks, Kernel, Operation
from reldsl.graph.ops.elementwise import ElementwiseOperation
from reldsl.graph.ops.rearranging import spread
from reldsl.probability.transforms import GUMBEL, LARGEST, Transform, tabulated


def _range_of_one_sign(sign: int, *args: Range) -> Range:
    """For the derivative of a monotone transform, of which only the sign is known."""
    zero = np.where(np.isnan(np.broadcast_arrays(*(low for low, _ in args))).any(axis=0), np.nan, 0.0)
    return (zero, zero + np.inf) if sign > 0 else (zero - np.inf, zero)


class _TransformOperation(ElementwiseOperation):
    """`data` is a `Transform`, which brings its own function, trends and derivatives."""

    def kernel(self, node: Node) -> Kernel:
        function: Transform = node.data
        has_one_table = function.is_costly and node.random and all(a.is_constant and a.rows == 1 for a in node.args[1:])
        return partial(tabulated, function) if has_one_table else function.function

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return transform(GUMBEL, a) + transform(LARGEST, b, 9 + c)

    def slope(self, node: Node, place: int) -> Node:
        return transform(node.data.derivative(place), *node.args)

    def range_rule(self, node: Node) -> intervals.Rule:
        if node.data.sign:
            return partial(_range_of_one_sign, node.data.sign)
        return partial(intervals.monotone, node.data.trends, node.data.function)

    def breaks(self, node: Node) -> Breaks:
        return SMOOTH

    def is_analytic(self, node: Node, breaks: Breaks | None, is_never_zero: Callable[[Node], bool]) -> bool:
        # With fixed parameters it makes one continuous variable of another, which serves as well.
        return bool(node.data.trends[0]) and not any(arg.random for arg in node.args[1:])


class _Call(Operation):
    """The first argument is an input that holds a `Response`, and the second is the point to call it at."""

    is_external = True

    def kernel(self, node: Node) -> Kernel:
        return _outputs

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return call(source("response"), a, (2,))

    def pullback(self, node: Node, place: int, adjoint: Node) -> Node:
        return build(_CALL_SLOPES, (*node.args, spread(adjoint, node.size)), node.args[1].shape)

    def range_rule(self, node: Node) -> intervals.Rule:
        return partial(intervals.between, node.rows, -np.inf, np.inf)


class _CallSlopes(_Call):
    """The third argument times the Jacobian of a call. Second derivatives are not known."""

    def kernel(self, node: Node) -> Kernel:
        return _weighted_jacobian

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return build(self, (source("response"), a, spread(apply("sin", 1.0), 2)), a.shape)

    def pullback(self, node: Node, place: int, adjoint: Node) -> Any:
        return None


def _outputs(response: Any, x: Floats) -> Floats:
    return np.asarray(response.values(x.T).T)


def _weighted_jacobian(response: Any, x: Floats, adjoint: Floats) -> Floats:
    return np.asarray((response.jacobians(x.T).transpose(1, 2, 0) * adjoint[:, None, :]).sum(axis=0))


TRANSFORM, CALL, _CALL_SLOPES = _TransformOperation("transform"), _Call("call"), _CallSlopes("call_slopes")


def transform(function: Transform, *operands: Operand) -> Node:
    return apply("transform", *operands, data=function)


def call(response: Node, inputs: Node, shape: Shape) -> Node:
    """The outputs, in that shape, of the function that the input `response` holds when a program runs."""
    return build(CALL, (response, inputs), shape)
