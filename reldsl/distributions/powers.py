"""Powers of a standard exponential variable, which the Weibull, Frechet and GEV families are.

With E standard exponential, the mean of E^k is Gamma(1 + k), and 1 + cov^2 = Gamma(1 + 2 k) / Gamma(1 + k)^2.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import scipy

from reldsl.arrays import Floats
from reldsl.graph import Node, apply
from reldsl.probability import transforms as t

_LEAST_POWER, _MOST_WEIBULL_POWER = 1e-9, 200
"""The bracket of the bisection: from a cov of about 1e-9 to one far beyond any data. A Frechet's ends at 1/2."""
_HALVINGS = 57
"""They narrow that bracket's logarithm to the precision of a float."""
_SERIES_BELOW = 3e-4
"""For a smaller power the log-gammas cancel, and their Taylor series is the more accurate."""


def finite_if(condition: Node, moment: Node) -> Node:
    """The moment where `condition` is above zero, and elsewhere infinity."""
    return apply("where", apply("above_zero", condition), moment, math.inf)


def power_moments(power: Node) -> tuple[Node, Node]:
    """Of a standard exponential variable raised to `power`."""
    first = apply("log_gamma", 1 + power)
    mean = apply("exp", first)
    std = mean * apply("sqrt", apply("expm1", apply("log_gamma", 1 + 2 * power) - 2 * first))
    return finite_if(1 + power, mean), finite_if(1 + 2 * power, std)


def _power_with_cov(sign: int, cov: Floats) -> Any:
    """The size of that power, positive or negative, whose result has this coefficient of variation."""
    zeta, gammaln = scipy.special.zeta, scipy.special.gammaln
    bottom, top = math.log(_LEAST_POWER), math.log(0.5 if sign < 0 else _MOST_WEIBULL_POWER)
    low, width, wanted = np.full(np.shape(cov), bottom), top - bottom, np.log1p(cov**2)
    for halving in range(1, _HALVINGS + 1):
        power = sign * np.exp(low + width * 0.5**halving)
        series = power**2 * (math.pi**2 / 6 - 2 * zeta(3) * power + 3.5 * zeta(4) * power**2)
        exact = gammaln(1 + 2 * power) - 2 * gammaln(1 + power)
        spread = np.where(abs(power) < _SERIES_BELOW, series, exact)
        low = np.where(spread < wanted, low + width * 0.5**halving, low)
    return np.where(cov >= 0, np.exp(low), np.nan)


WEIBULL_POWER = t.Transform("1 / Weibull shape", partial(_power_with_cov, 1), (1,))
FRECHET_POWER = t.Transform("1 / Frechet shape", partial(_power_with_cov, -1), (1,))
