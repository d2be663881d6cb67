"""The standard normal variable cut to [low, high], as a function of an uncut one. Truncated laws go through it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from reldsl.arrays import Floats
from reldsl.probability import transforms as t
from reldsl.probability.normal import log_normal_between, log_normal_density

_NARROW = 1e-4
"""Below this width, two tail probabilities cancel, and the density in the middle gives the mass more accurately."""


def _truncate(z: Floats, low: Floats, high: Floats) -> Any:
    below, above = scipy.special.ndtr(z), scipy.special.ndtr(-z)
    near = t.normal_from_tails(
        scipy.special.ndtr(low) * above + scipy.special.ndtr(high) * below,
        scipy.special.ndtr(-low) * above + scipy.special.ndtr(-high) * below,
    )
    return t.patched(near, np.abs(near) > t.FAR, _truncate_far, z, low, high, np.sign(near))


def _truncate_far(z: Floats, low: Floats, high: Floats, side: Floats) -> Any:
    log_ndtr = scipy.special.log_ndtr
    log_tail = np.logaddexp(log_ndtr(-side * low) + log_ndtr(-z), log_ndtr(-side * high) + log_ndtr(z))
    return -side * t.normal_from_log(log_tail)


def _log_mass(low: Floats, high: Floats) -> Any:
    width, middle = high - low, (low + high) / 2
    narrow = log_normal_density(middle) + np.log(width) + np.log1p((middle**2 - 1) * width**2 / 24)
    return np.where(width * np.maximum(np.abs(middle), 1) < _NARROW, narrow, log_normal_between(low, high))


def _slope(z: Floats, low: Floats, high: Floats) -> Any:
    return np.exp(_log_mass(low, high) + log_normal_density(z) - log_normal_density(_truncate(z, low, high)))


def _slope_by_high(z: Floats, low: Floats, high: Floats) -> Any:
    cut = _truncate(z, low, high)
    return np.exp(scipy.special.log_ndtr(z) + (cut - high) * (cut + high) / 2)


def _slope_by_low(z: Floats, low: Floats, high: Floats) -> Any:
    return _slope_by_high(-z, -high, -low)


def _back(z: Floats, low: Floats, high: Floats) -> Any:
    z = np.clip(z, low, high)
    below, above = _log_mass(low, z), _log_mass(z, high)
    return np.copysign(scipy.special.ndtri_exp(np.minimum(below, above) - _log_mass(low, high)), below - above)


TRUNCATE = t.Transform(
    "truncate", _truncate, (1, 1, 1), _slope, t.fixed_step, parameter_slopes=(_slope_by_low, _slope_by_high)
)
TRUNCATE_BACK = t.Transform("inverse truncate", _back, (1, -1, -1), step=t.fixed_step)
