"""Operations that choose: absolute values, extremes of two, comparisons and conditions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.graph import intervals
from reldsl.graph.intervals import Range
from reldsl.graph.node import Node, apply, constant
from reldsl.graph.operation import SMOOTH, Breaks, Cases, Extreme, Kernel
from reldsl.graph.ops.arithmetic import degree_of_first, product_where_zero_wins, simpler_where_zero_wins
from reldsl.graph.ops.elementwise import Elementwise, any_argument, first

_ROUNDING = 1e-9
"""The part of a value by which rounding may carry it past a bound without `clip` counting as active."""


def _flat(*nodes: Node) -> float:
    return 0.0


_ABSOLUTE: dict[str, Any] = {
    "slopes": [lambda y, a: apply("sign", a)],
    "enclosure": lambda _, a: intervals.absolute(a),
    "smoothness": lambda a: Breaks(kinks=[a]),
    "zero_with": first,
}
Elementwise("abs", np.abs, **_ABSOLUTE, choice=lambda a: Extreme(False, [a, -a]))
# An absolute value that is not expected to reach its kink, as in `cov * |mean|`, and so marks no failure mode.
MAGNITUDE = Elementwise("magnitude", np.abs, **_ABSOLUTE)

Elementwise(
    "minimum",
    np.minimum,
    slopes=[lambda y, a, b: apply("from_zero", b - a), lambda y, a, b: apply("above_zero", a - b)],
    enclosure=intervals.rising,
    smoothness=lambda a, b: Breaks(kinks=[a - b]),
    zero_with=any_argument,
    choice=lambda a, b: Extreme(True, [a, b]),
)
Elementwise(
    "maximum",
    np.maximum,
    slopes=[lambda y, a, b: apply("from_zero", a - b), lambda y, a, b: apply("above_zero", b - a)],
    enclosure=intervals.rising,
    smoothness=lambda a, b: Breaks(kinks=[a - b]),
    zero_with=any_argument,
    choice=lambda a, b: Extreme(False, [a, b]),
)


def _beyond(a: Node, excess: Node) -> Node:
    return apply("above_zero", excess - _ROUNDING * apply("abs", a))


class _Safeguard(Elementwise):
    """An operation whose kinks are reached with probability 0."""

    def is_analytic(self, node: Node, breaks: Breaks | None, is_never_zero: Callable[[Node], bool]) -> bool:
        return True


# Holds a value within bounds that only rounding takes it past, and so marks no failure mode.
_Safeguard(
    "clip",
    lambda x, lower, upper: np.minimum(np.maximum(x, lower), upper),
    slopes=[
        lambda y, a, lower, upper: 1 - _beyond(a, apply("abs", y - a)),
        lambda y, a, lower, upper: _beyond(a, y - a),
        lambda y, a, lower, upper: _beyond(a, a - y),
    ],
    enclosure=intervals.rising,
    smoothness=lambda a, lower, upper: Breaks(kinks=[a - lower, a - upper]),
    sample=lambda a, b, c: apply("clip", a, b, b + 1 + c**2),
)


def _step(compare: Kernel, x: Floats) -> Floats:
    return np.where(np.isnan(x), np.nan, compare(x, 0))


def _branches_of_sign(a: Node) -> Cases | Node:
    # A value with branches of its own can be exactly zero over a whole region, so that case needs its own mode.
    return apply("above_zero", a) - apply("above_zero", -a) if a.piecewise else Cases(a, constant(1), constant(-1))


_STEP: dict[str, Any] = {"slopes": [_flat], "enclosure": intervals.rising, "smoothness": lambda a: Breaks(jumps=[a])}
Elementwise("sign", np.sign, **_STEP, choice=_branches_of_sign)
Elementwise("above_zero", partial(_step, np.greater), **_STEP, choice=lambda a: Cases(a, constant(1), constant(0)))
Elementwise(
    "from_zero", partial(_step, np.greater_equal), **_STEP, choice=lambda a: Cases(a, constant(1), constant(0), True)
)


def _where(condition: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition > 0, then, otherwise))


def _range_of_where(_: Kernel, condition: Range, a: Range, b: Range) -> Range:
    def end(side: int, either: Kernel) -> Floats:
        undecided = np.where(np.isnan(condition[0]), np.nan, either(a[side], b[side]))
        return np.where(condition[0] == 1, a[side], np.where(condition[1] == 0, b[side], undecided))

    return end(0, np.minimum), end(1, np.maximum)


def _simpler_where(condition: Node, a: Node, b: Node) -> Node | None:
    if not condition.is_constant:
        return None
    return a if (condition.value == 1).all() else b if (condition.value == 0).all() else None


# These two jump only where their conditions do, and the comparisons in those say where that is.
Elementwise(
    "and",
    product_where_zero_wins,
    slopes=[_flat] * 2,
    enclosure=partial(intervals.monotone, [1, 1]),
    smoothness=SMOOTH,
    simpler=simpler_where_zero_wins,
    sample=lambda a, b, c: apply("and", apply("above_zero", a), apply("from_zero", b)),
)
WHERE = Elementwise(
    "where",
    _where,
    slopes=[_flat, lambda y, condition, a, b: condition, lambda y, condition, a, b: 1 - condition],
    enclosure=_range_of_where,
    smoothness=SMOOTH,
    simpler=_simpler_where,
    sample=lambda a, b, c: apply("where", apply("above_zero", a), b, c),
)

# The first argument, but undefined where the second is below zero.
Elementwise(
    "guard",
    lambda x, check: np.where(check >= 0, x, np.nan),
    slopes=[lambda y, a, check: 1.0, _flat],
    enclosure=lambda _, a, check: intervals.both_or_neither(np.where(check[0] >= 0, a[0], np.nan), a[1]),
    polynomial=degree_of_first,
    smoothness=lambda a, check: Breaks(ends=[check]),
    zero_with=first,
    simpler=lambda a, check: a if check.is_constant and (check.value >= 0).all() else None,
)
