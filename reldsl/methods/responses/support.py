"""The ends of a response's support, which are its quantiles at probabilities 0 and 1."""

from __future__ import annotations

import math

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.limit_state import LimitState
from reldsl.methods.structure import whole_range

_RADII = (0.0, 8.0, 37.0, 1e150, math.inf)
"""In standard normal space. Each law is at its own end by the last."""
_DIRECTIONS = 8
"""Random points whose slopes suggest the corners to probe. With fewer, an end is more often left unknown."""
_UNBOUNDED = 1e100
"""A response seen beyond this is taken to reach an infinite bound."""
_GAP = 1e-4
"""In standard deviations: how near a value of the response must come to the proved bound."""


def support_end(response: LimitState, side: int, sample: Floats) -> float:
    """The least (side -1) or greatest (1) value of a problem's one mode, perhaps infinite; NaN where it is unknown.

    Interval arithmetic gives a bound that may be too wide, so it counts only if the response is seen to reach it.
    """
    bound = side * whole_range(response)[side > 0]
    if math.isnan(bound):
        return math.nan
    points = np.random.default_rng(0).standard_normal((_DIRECTIONS, response.dimension))
    with np.errstate(all="ignore"):
        slopes = response.mode_gradients(points, np.zeros(_DIRECTIONS, dtype=int))[1]
        uphill, ones = np.sign(np.nan_to_num(side * slopes)), np.ones((1, response.dimension))
        steepest = uphill * (np.abs(slopes) == np.abs(slopes).max(axis=1, keepdims=True))
        corners = np.vstack([uphill, steepest, np.sign(points), ones, -ones])
        probes = np.vstack([np.where(corners == 0, 0.0, radius * corners) for radius in _RADII])
        seen = np.fmax.reduce(side * np.append(response.modes(probes), sample))
    is_reached = seen > _UNBOUNDED if bound == math.inf else bound - seen <= _GAP * sample.std()
    return side * bound + 0.0 if is_reached else math.nan
