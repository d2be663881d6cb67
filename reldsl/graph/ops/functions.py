"""Elementary and special functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from reldsl.graph import intervals
from reldsl.graph.intervals import Range
from reldsl.graph.node import Node, Operand, apply
from reldsl.graph.operation import SMOOTH, Breaks, Kernel
from reldsl.graph.ops.elementwise import Elementwise, first
from reldsl.probability.normal import normal_density, special_function

_GAMMA_LOWEST_AT = 1.4616321449683623
"""Where the gamma function has its minimum on the positive axis."""
_RISING, _RISING_ON_DOMAIN = intervals.rising, partial(intervals.monotone, [1])


def _function(name: str, value: Kernel, slope: Callable[..., Operand], enclosure: intervals.Rule, **more: Any) -> None:
    """A function of one argument with no kink, jump or pole. Unless `smoothness` says so, its domain has no end."""
    Elementwise(name, value, slopes=[slope], enclosure=enclosure, **{"smoothness": SMOOTH, **more})


def _domain(lowest: float, highest: float | None = None) -> Callable[[Node], Breaks]:
    return lambda a: Breaks(ends=[a - lowest] if highest is None else [a - lowest, highest - a])


_function("sqrt", np.sqrt, lambda y, a: 0.5 / y, _RISING_ON_DOMAIN, smoothness=_domain(0), zero_with=first)
_function("exp", np.exp, lambda y, a: y, _RISING, zero_with=lambda a: [])
_function("expm1", np.expm1, lambda y, a: apply("exp", a), _RISING)
_function("log", np.log, lambda y, a: 1 / a, _RISING_ON_DOMAIN, smoothness=_domain(0))
_function("log1p", np.log1p, lambda y, a: 1 / (1 + a), _RISING_ON_DOMAIN, smoothness=_domain(-1))
_function(
    "sin", np.sin, lambda y, a: apply("cos", a), partial(intervals.wave, math.pi / 2), turns_at=partial(apply, "cos")
)
_function("cos", np.cos, lambda y, a: -apply("sin", a), partial(intervals.wave, 0.0), turns_at=partial(apply, "sin"))
_function("asin", np.arcsin, lambda y, a: 1 / apply("sqrt", 1 - a**2), _RISING_ON_DOMAIN, smoothness=_domain(-1, 1))
_function(
    "acos",
    np.arccos,
    lambda y, a: -1 / apply("sqrt", 1 - a**2),
    partial(intervals.monotone, [-1]),
    smoothness=_domain(-1, 1),
)
_function("atan", np.arctan, lambda y, a: 1 / (1 + a**2), _RISING, zero_with=first)
_function("sinh", np.sinh, lambda y, a: apply("cosh", a), _RISING, zero_with=first)
_function("cosh", np.cosh, lambda y, a: apply("sinh", a), partial(intervals.even, 1), turns_at=lambda a: a)
_function("tanh", np.tanh, lambda y, a: 1 / apply("cosh", a) ** 2, _RISING, zero_with=first)
_function("erf", partial(special_function, "erf"), lambda y, a: 2 / math.sqrt(math.pi) * apply("exp", -(a**2)), _RISING)
_function("phi", normal_density, lambda y, a: apply("chain", -a, y), partial(intervals.even, -1))
_function("Phi", partial(special_function, "ndtr"), lambda y, a: apply("phi", a), _RISING)
_function(
    "Phi_inv",
    partial(special_function, "ndtri"),
    lambda y, a: 1 / apply("phi", y),
    _RISING_ON_DOMAIN,
    smoothness=_domain(0, 1),
)


def _range_of_tangent(tan: Kernel, a: Range) -> Range:
    pole = intervals.reaches(a, math.pi / 2, math.pi)
    return np.where(pole, -np.inf, tan(a[0])), np.where(pole, np.inf, tan(a[1]))


def _range_of_angle(atan2: Kernel, y: Range, x: Range) -> Range:
    cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    low, high = intervals.at_corners(atan2, y, x)
    return np.where(cut, -math.pi, low), np.where(cut, math.pi, high)


Elementwise(
    "tan",
    np.tan,
    slopes=[lambda y, a: 1 + y**2],
    enclosure=_range_of_tangent,
    smoothness=lambda a: Breaks(poles=[apply("cos", a)]),
)
Elementwise(
    "atan2",
    np.arctan2,
    slopes=[lambda y, a, b: b / (a**2 + b**2), lambda y, a, b: -a / (a**2 + b**2)],
    enclosure=_range_of_angle,
    # The angle jumps across the negative axis of its second argument.
    smoothness=lambda a, b: Breaks(jumps=[apply("maximum", b, 0.0) + apply("abs", a)]),
)
Elementwise(
    "hypot",
    np.hypot,
    slopes=[lambda y, a, b: apply("chain", a, 1 / y), lambda y, a, b: apply("chain", b, 1 / y)],
    enclosure=partial(intervals.even, 1),
    smoothness=lambda a, b: Breaks(kinks=[apply("hypot", a, b)]),
    zero_with=first,
)


def _range_of_gamma(gamma: Kernel, a: Range) -> Range:
    low = np.where(a[0] >= 0, gamma(np.clip(_GAMMA_LOWEST_AT, *a)), np.nan)
    return intervals.both_or_neither(low, np.maximum(gamma(a[0]), gamma(a[1])))


def _poles_of_gamma(a: Node) -> Breaks:
    """At 0, -1, -2 and so on."""
    return Breaks(poles=[apply("sin", math.pi * apply("minimum", a, 0.5))])


Elementwise(
    "gamma",
    partial(special_function, "gamma"),
    slopes=[lambda y, a: y * apply("polygamma", 0, a)],
    enclosure=_range_of_gamma,
    smoothness=_poles_of_gamma,
)
Elementwise(
    "log_gamma",
    partial(special_function, "gammaln"),
    slopes=[lambda y, a: apply("polygamma", 0, a)],
    enclosure=_range_of_gamma,
    smoothness=_poles_of_gamma,
)
# The first argument is the order, a whole number.
Elementwise(
    "polygamma",
    partial(special_function, "polygamma"),
    slopes=[lambda y, order, a: 0.0, lambda y, order, a: apply("polygamma", order + 1, a)],
    smoothness=lambda order, a: _poles_of_gamma(a),
    sample=lambda a, b, c: apply("polygamma", 0, 4 + a),
)
