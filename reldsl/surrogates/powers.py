"""Intervening variables: powers of coordinates that have been made positive."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats

LARGEST_EXPONENT = 5.0
"""Structural laws lie within it, and larger powers extrapolate wildly."""
_FLOOR = 0.01
"""The ratio below which a power goes on along its tangent, as a negative one has a pole at 0."""
_CLEARANCE = 4.0
"""Spreads between a shifted input's origin and its least value, so that a search stays on the positive side."""


@dataclass(frozen=True)
class PowerFrame:
    """The coordinates `(x - origin) / unit`. The default leaves x as it is."""

    origin: Floats | float = 0.0
    unit: Floats | float = 1.0

    def __call__(self, points: Floats) -> Floats:
        return (points - self.origin) / self.unit

    @classmethod
    def positive(cls, points: Floats, centre: Floats, scale: Floats) -> PowerFrame:
        """Free of units, and positive at `points` (N, k), for inputs with a typical value and a spread.

        An input that keeps its sign keeps its own zero, about which physical laws are powers. Any other is shifted.
        """
        keeps_sign = (np.abs(centre) >= scale) & (points * np.sign(centre) > 0).all(axis=0)
        origin = np.where(keeps_sign, 0.0, np.minimum(points.min(axis=0), centre) - _CLEARANCE * scale)
        return cls(origin, centre - origin)


def power(ratios: Floats, exponents: Floats) -> tuple[Floats, Floats]:
    """(r^p - 1) / p, which is ln r at p = 0, and its derivative by r.

    Near and below r = 0 it goes on along its tangent, so that a fit is defined wherever a search may look.
    """
    kept = np.maximum(ratios, _FLOOR)
    logs = np.log(kept)
    slopes = np.exp((exponents - 1) * logs)
    return logs * special.exprel(exponents * logs) + slopes * (ratios - kept), slopes
