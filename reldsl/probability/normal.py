"""The standard normal distribution: the constants and functions that every layer shares."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from reldsl.arrays import Floats

LARGEST_BETA = 38.4
"""The probability beyond this index is the smallest that a float can hold, about 1e-323."""
Z95 = 1.959963984540054
"""The half-width of a two-sided 95 % interval, in standard errors."""


def log_normal_density(z: Floats) -> Floats:
    """log phi(z)."""
    return np.asarray(-z * z / 2 - math.log(2 * math.pi) / 2)


def normal_density(z: float) -> float:
    """phi(z), of one number."""
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def normal_hazard(z: Floats | float) -> Floats:
    """phi(z) / Phi(-z), which is also the mean of a standard normal beyond z."""
    return np.asarray(math.sqrt(2 / math.pi) / special.erfcx(z / math.sqrt(2)))


def normal_mass(lower: Floats, upper: Floats) -> Floats:
    """P(lower < u < upper), accurate in both tails."""
    side = np.where(lower > 0, -1.0, 1.0)
    return np.asarray(np.abs(special.ndtr(side * upper) - special.ndtr(side * lower)))


def log_normal_between(lower: Floats, upper: Floats) -> Floats:
    """log P(lower <= Z <= upper), without cancellation in either tail."""
    mirrored = lower > -upper
    log_near = special.log_ndtr(np.where(mirrored, -lower, upper))
    log_far = special.log_ndtr(np.where(mirrored, -upper, lower))
    with np.errstate(all="ignore"):
        return np.where(lower < upper, log_near + np.log(-np.expm1(log_far - log_near)), -np.inf)
