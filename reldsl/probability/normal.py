"""The standard normal distribution: the constants and functions that every layer shares."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from reldsl.arrays import Floats

LARGEST_BETA = 38.4
"""The probability beyond this index is the smallest that a float can hold, about 1e-323."""
Z95 = 1.959963984540054
"""The half-width of a two-sided 95 % interval, in standard errors."""


def log_normal_density(z: Floats) -> Floats:
    """log phi(z)."""
    return np.asarray(-z * z / 2 - math.log(2 * math.pi) / 2)


def normal_density(z: Floats | float) -> Any:
    """phi(z), of one number."""
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def normal_hazard(z: Floats | float) -> Floats:
    """phi(z) / Phi(-z), which is also the mean of a standard normal beyond z."""
    return np.asarray(math.sqrt(2 / math.pi) / scipy.special.erfcx(z / math.sqrt(2)))


def normal_mass(lower: Floats, upper: Floats) -> Floats:
    """P(lower < u < upper), accurate in both tails."""
    side = np.where(lower > 0, -1.0, 1.0)
    return np.asarray(np.abs(scipy.special.ndtr(side * upper) - scipy.special.ndtr(side * lower)))


def log_normal_between(lower: Floats, upper: Floats) -> Floats:
    """log P(lower <= Z <= upper), without cancellation in either tail."""
    mirrored = lower > -upper
    log_near = scipy.special.log_ndtr(np.where(mirrored, -lower, upper))
    log_far = scipy.special.log_ndtr(np.where(mirrored, -upper, lower))
    with np.errstate(all="ignore"):
        return np.where(lower < upper, log_near + np.log(-np.expm1(log_far - log_near)), -np.inf)


def special_function(name: str, *args: Floats) -> Any:
    """A function of `scipy.special`, looked up when used: importing that takes a third of the time of a check."""
    return getattr(scipy.special, name)(*args)
