"""A tail probability that is too small for a distribution function, integrated from the density in logarithms.

Far out, the logarithm of a density is nearly linear in that of the distance, so Gauss-Laguerre quadrature fits it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy

from reldsl.arrays import Floats
from reldsl.probability.transforms import normal_from_log

_ORDERS = (6, 12)
"""Of the quadrature: the lower for the Newton steps, and the higher to check and finish them."""
_AGREEMENT = 1e-6
"""Between the two orders of quadrature; the higher one is then right to about the square of this."""
_MOST_STEPS = 60
"""It ends a search that does not settle, whose answer is then NaN."""
_SETTLED = 1e-6
"""A misfit of the logarithm from which one more Newton step reaches rounding."""


@cache
def _rule(order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.laguerre.laggauss(order)
    return nodes[:, None], weights * np.exp(nodes)


@dataclass(frozen=True)
class Tail:
    """The lower (`side` -1) or upper (1) tail of `log_density(x, *shapes)`, whose support stops at `end`.

    Arrays are (N,). A `depth` runs outward: the logarithm of the distance, or of the nearness to a finite end.
    """

    log_density: Callable[..., Any]
    side: int
    end: Floats
    shapes: tuple[Floats, ...]

    def normal(self, x: Floats, fallback: Floats) -> Floats:
        """The standard normal z with the same probability beyond it; `fallback` where the quadrature is unsettled."""
        rough, fine = (self._integral(self._depth(x), order)[0] for order in _ORDERS)
        z = -self.side * normal_from_log(np.where(np.abs(rough - fine) < _AGREEMENT, fine, np.nan))
        return np.where(np.isnan(z), fallback, z)

    def quantile(self, z: Floats, start: Floats) -> Floats:
        """The inverse of `normal`, by Newton's method from a point `start` of this tail; NaN where it is inaccurate."""
        log_probability = scipy.special.log_ndtr(-np.abs(z))
        depth = last = self._depth(start)
        for _ in range(_MOST_STEPS):
            reached, hazard = self._integral(depth, _ORDERS[0])
            # The logarithm of minus the logarithm is nearly linear in the depth for every light tail.
            step = np.log(log_probability / reached) * -reached / hazard
            is_sound, longest = np.isfinite(step), 1 + np.abs(depth) / 2
            last = np.where(is_sound, depth, last)
            depth = np.where(is_sound, depth + np.clip(step, -longest, longest), (depth + last) / 2)
            if not (np.isfinite(last) & ~(np.abs(reached - log_probability) < _SETTLED) & (depth != last)).any():
                break
        reached, hazard = self._integral(depth, _ORDERS[1])
        misfit = reached - log_probability
        return np.where(np.abs(misfit) < _AGREEMENT, self._point(depth + misfit / hazard), np.nan)

    def _depth(self, x: Floats) -> Floats:
        return np.asarray(np.where(np.isinf(self.end), np.arcsinh(self.side * x), -np.log(self.side * (self.end - x))))

    def _point(self, depth: Floats) -> Floats:
        return np.where(np.isinf(self.end), self.side * np.sinh(depth), self.end - self.side * np.exp(-depth))

    def _log_density(self, depth: Floats) -> Floats:
        stretch = np.where(np.isinf(self.end), np.logaddexp(depth, -depth) - np.log(2), -depth)
        return np.asarray(self.log_density(self._point(depth), *self.shapes) + stretch)

    def _integral(self, depth: Floats, order: int) -> tuple[Floats, Floats]:
        """The logarithm of the probability beyond `depth`, and minus its derivative."""
        (nodes, weights), here, step = _rule(order), self._log_density(depth), 1e-6
        decay = (here - self._log_density(depth + step)) / step
        length = weights @ np.exp(self._log_density(depth + nodes / decay) - here) / decay
        return here + np.log(length), 1 / length
