"""Sums, products, quotients and powers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.graph import intervals
from reldsl.graph.intervals import Range
from reldsl.graph.node import Node, Operand, apply, constant
from reldsl.graph.operation import NOT_POLYNOMIAL, SMOOTH, Breaks, Kernel
from reldsl.graph.ops.elementwise import Elementwise, ElementwiseOperation, any_argument, first

_LARGEST_INTEGER_POWER = 1000
"""Higher whole powers overflow for nearly every base, so they are not worth a record of their own."""
_LARGEST_POWER_BY_PRODUCTS = 16
"""Up to here, repeated multiplication is quicker than NumPy's power."""


def degree_of_first(a: Ints, b: Ints) -> Ints:
    """For an operation that is linear in its first argument while its second is fixed."""
    return np.where(b == 0, a, NOT_POLYNOMIAL)


def _simpler_difference(a: Node, b: Node) -> Node | None:
    # 1 - exp(x) would lose a small probability to rounding.
    if a.equals(1) and not b.is_fixed and b.op.name in ("exp", "Phi"):
        return -apply("expm1", b.args[0]) if b.op.name == "exp" else apply("Phi", -b.args[0])
    return a if b.equals(0) else None


def _without_factor_one(a: Node, b: Node) -> Node | None:
    return b if a.equals(1) else a if b.equals(1) else None


def _range_of_quotient(divide: Kernel, a: Range, b: Range) -> Range:
    if b[0] is b[1]:
        return intervals.at_corners(divide, a, b)
    through_zero = (b[0] < 0) & (b[1] > 0)
    low = np.where(through_zero | (b[1] == 0), -np.inf, 1 / b[1])
    return intervals.at_corners(np.multiply, a, (low, np.where(through_zero | (b[0] == 0), np.inf, 1 / b[0])))


ADD = Elementwise(
    "add",
    np.add,
    slopes=[lambda y, a, b: 1.0] * 2,
    enclosure=intervals.rising,
    polynomial=np.maximum,
    smoothness=SMOOTH,
    simpler=lambda a, b: b if a.equals(0) else a if b.equals(0) else None,
)
SUBTRACT = Elementwise(
    "sub",
    np.subtract,
    slopes=[lambda y, a, b: 1.0, lambda y, a, b: -1.0],
    enclosure=lambda _, a, b: (a[0] - b[1], a[1] - b[0]),
    polynomial=np.maximum,
    smoothness=SMOOTH,
    simpler=_simpler_difference,
)
NEGATE: Elementwise = Elementwise(
    "neg",
    np.negative,
    slopes=[lambda y, a: -1.0],
    enclosure=lambda _, a: (-a[1], -a[0]),
    polynomial=lambda a: a,
    smoothness=SMOOTH,
    zero_with=first,
    simpler=lambda a: a.args[0] if a.op is NEGATE else None,
)
MULTIPLY = Elementwise(
    "mul",
    np.multiply,
    slopes=[lambda y, a, b: b, lambda y, a, b: a],
    enclosure=intervals.at_corners,
    polynomial=np.add,
    smoothness=SMOOTH,
    zero_with=any_argument,
    # As a square, its range is never below zero.
    simpler=lambda a, b: apply("ipow", a, data=2) if a is b else _without_factor_one(a, b),
)
DIVIDE = Elementwise(
    "div",
    np.divide,
    slopes=[lambda y, a, b: 1 / b, lambda y, a, b: -y / b],
    enclosure=_range_of_quotient,
    polynomial=degree_of_first,
    smoothness=lambda a, b: Breaks(poles=[b]),
    zero_with=first,
    simpler=lambda a, b: a if b.equals(1) else None,
)


def product_where_zero_wins(a: Floats, b: Floats) -> Floats:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def simpler_where_zero_wins(a: Node, b: Node) -> Node | None:
    return constant(0) if a.equals(0) or b.equals(0) else _without_factor_one(a, b)


def _range_where_zero_wins(_: Kernel, a: Range, b: Range) -> Range:
    zero = ((a[0] == 0) & (a[1] == 0)) | ((b[0] == 0) & (b[1] == 0))
    low, high = intervals.at_corners(np.multiply, a, b)
    return np.where(zero, 0.0, low), np.where(zero, 0.0, high)


# The product of the chain rule: a branch that was not taken adds nothing, even where it is undefined.
Elementwise(
    "chain",
    product_where_zero_wins,
    slopes=MULTIPLY.slopes,
    enclosure=_range_where_zero_wins,
    polynomial=np.add,
    smoothness=SMOOTH,
    simpler=simpler_where_zero_wins,
    shortcut=np.multiply,
)


def _range_of_power(power: Kernel, a: Range, b: Range) -> Range:
    low, high = intervals.at_corners(power, a, b)
    return intervals.both_or_neither(np.where((a[0] >= 0) & ~np.isnan(b[0]), low, np.nan), high)


def _simpler_power(base: Node, exponent: Node) -> Node | None:
    """A root or a whole power, whose ranges and degrees are known for a base of either sign."""
    if base.is_fixed or not exponent.is_constant or exponent.shape:
        return None
    if (power := float(exponent.value[0])) == 0.5:
        return apply("sqrt", base)
    if not power.is_integer() or abs(power) > _LARGEST_INTEGER_POWER:
        return None
    if power < 0:
        return 1 / base**-power
    return constant(1) if power == 0 else base if power == 1 else apply("ipow", base, data=int(power))


Elementwise(
    "pow",
    np.power,
    slopes=[lambda y, a, b: apply("chain", b, a ** (b - 1)), lambda y, a, b: apply("chain", y, apply("log", a))],
    enclosure=_range_of_power,
    smoothness=lambda a, b: Breaks(ends=[a]),
    zero_with=first,
    simpler=_simpler_power,
)


def _integer_power(exponent: int, x: Floats) -> Floats:
    if exponent > _LARGEST_POWER_BY_PRODUCTS:
        return np.asarray(x**exponent)
    half = x if exponent < 4 else _integer_power(exponent // 2, x)
    result: Floats = half * half
    if exponent % 2:
        result *= x
    return result


class _IntegerPower(ElementwiseOperation):
    """`data` is the exponent, from 2 up."""

    def kernel(self, node: Node) -> Kernel:
        return np.square if node.data == 2 else partial(_integer_power, node.data)

    def example(self, a: Node, b: Node, c: Node) -> Node:
        return a**2 + b**3 + c**4

    def slope(self, node: Node, place: int) -> Operand:
        power = int(node.data)
        return power * node.args[0] ** (power - 1)

    def range_rule(self, node: Node) -> intervals.Rule:
        kernel = self.kernel(node)
        return partial(intervals.rising, kernel) if node.data % 2 else partial(intervals.even, 1, kernel)

    def degree(self, node: Node, degrees: Sequence[Ints]) -> Ints:
        return degrees[0] * int(node.data)

    def breaks(self, node: Node) -> Breaks:
        return SMOOTH

    def zeros(self, node: Node) -> Sequence[Node]:
        return node.args


_IntegerPower("ipow")
