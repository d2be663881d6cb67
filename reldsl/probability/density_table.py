"""A distribution's quantiles and tail probabilities from one pass over its density.

The logarithm of the density is fitted piece by piece, outward from the middle, and each tail is summed inward from its
own end. That takes a few thousand values of the density, where one quantile through a distribution function that is
itself an integral takes as many.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import chebyshev, legendre

from reldsl.arrays import Floats
from reldsl.probability.normal import log_normal_density

_POINTS = chebyshev.chebpts2(13)
"""Of a piece. A higher degree allows wider pieces, but wastes more values on each that is rejected."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))
_CELLS = 64
"""To a piece. A cubic through the ends of a cell is then right to about 1e-9."""
_MOST_FALL = 12.0
"""Of the density's logarithm over one piece, so that it is nearly level in each cell."""
_LEAST_LOG_DENSITY = -680.0
"""Many densities of SciPy underflow just below this."""
_LARGEST_JUMP = 0.02
"""Of the logarithm. A density that jumps by more has lost its accuracy there."""
_NARROWEST, _FIRST_WIDTH = 1e-9, 0.5
"""Of a piece, on the stretched axis. One that fails even at the narrowest marks the end of the sound density."""
_MOST_PIECES = 400
"""Tries on each side. It bounds the time spent on a noisy density."""
_ACCURACY = 1e-5
"""Of the total probability."""
_MOST_GUESSED = 1e-3
"""The share of a tail probability that may lie beyond the last piece, where its decay is only estimated."""
_STRAIGHT = 1e-4
"""A tail whose rate of decay changes by less than this share for each factor of e is a power law, and is continued."""


class DensityTable:
    """`centre` and `width` say roughly where the probability is. `tolerance` is the density's own relative accuracy.

    Beyond `reach`, the two standard normal values between which the tails are resolved, every answer is NaN.
    """

    def __init__(
        self,
        log_density: Callable[[Floats], Any],
        support: tuple[float, float],
        centre: float,
        width: float,
        tolerance: float,
    ) -> None:
        from scipy.interpolate import CubicHermiteSpline

        self._log_density, self._support, self._centre, self._width = log_density, support, centre, width
        self.reach = (math.nan, math.nan)
        start = float(self._place(np.array(centre)))
        (left, left_series), (right, right_series) = (self._pieces(start, side, tolerance) for side in (-1, 1))
        if not (left_series and right_series):
            return
        edges, series = np.array(left[:0:-1] + right), np.array(left_series[::-1] + right_series).T
        places, logs, masses = _cells(edges, series)
        ends = [_End(side, edges, series) for side in (-1, 1)]
        below = np.logaddexp.accumulate(np.append(ends[0].log_mass, masses))
        above = np.logaddexp.accumulate(np.append(ends[1].log_mass, masses[::-1]))[::-1]
        total = np.logaddexp(below[-1], ends[1].log_mass)
        kept = (below > ends[0].log_doubt) & (above > ends[1].log_doubt)
        if not abs(total) < _ACCURACY or kept.sum() < 2:
            return
        z = np.copysign(scipy.special.ndtri_exp(np.minimum(below, above) - total), below - above)
        # A valley between two modes may hold too little probability to move z.
        kept &= np.diff(np.maximum.accumulate(z), prepend=-np.inf) > 0
        z, places, slopes = z[kept], places[kept], np.exp(log_normal_density(z) - logs + total)[kept]
        self._forward = CubicHermiteSpline(z, places, slopes, extrapolate=False)
        self._back = CubicHermiteSpline(places, z, 1 / slopes, extrapolate=False)
        self._powers = [(end.side, z[at], places[at], end.decay) for end, at in zip(ends, (0, -1), strict=True)]
        self._powers = [power for power, end in zip(self._powers, ends, strict=True) if end.is_power_law]
        low, high = (end.side * math.inf if end.is_power_law else z[at] for end, at in zip(ends, (0, -1), strict=True))
        self.reach = (float(low), float(high))

    def quantile(self, z: Floats) -> Floats:
        """The value with the same probability below it as the standard normal z."""
        return self._value(self._places(z)[0])[0]

    def slope(self, z: Floats) -> Floats:
        """The derivative of `quantile`."""
        places, slopes = self._places(z)
        return np.asarray(slopes * np.exp(self._value(places)[1]))

    def _places(self, z: Floats) -> tuple[Floats, Floats]:
        if math.isnan(self.reach[0]):
            return z * np.nan, z * np.nan
        places, slopes = self._forward(z), self._forward(z, 1)
        for side, last_z, last, decay in self._powers:
            log_tail = scipy.special.log_ndtr(-side * z)
            fall = scipy.special.log_ndtr(-side * last_z) - log_tail
            places = np.where(fall > 0, last + side * fall / decay, places)
            slopes = np.where(fall > 0, np.exp(log_normal_density(z) - log_tail) / decay, slopes)
        return np.where(np.isinf(z), z, places), slopes

    def normal(self, x: Floats) -> Floats:
        """The inverse of `quantile`; infinite outside the support."""
        if math.isnan(self.reach[0]):
            return np.full(x.shape, np.nan)
        places = self._place(np.clip(x, *self._support))
        z = self._back(places)
        for side, last_z, last, decay in self._powers:
            log_tail = scipy.special.log_ndtr(-side * last_z) - decay * side * (places - last)
            z = np.where(side * (places - last) > 0, -side * scipy.special.ndtri_exp(log_tail), z)
        return np.where(np.isinf(places), places, z)

    def _place(self, x: Floats) -> Floats:
        """The support stretched over the whole line, so that a power law decays exponentially."""
        low, high = self._support
        if math.isinf(low) and math.isinf(high):
            return np.arcsinh((x - self._centre) / self._width)
        return np.asarray((0 if math.isinf(low) else np.log(x - low)) - (0 if math.isinf(high) else np.log(high - x)))

    def _value(self, place: Floats) -> tuple[Floats, Floats]:
        """The inverse of `_place`, and the logarithm of its derivative."""
        low, high = self._support
        if math.isinf(low) and math.isinf(high):
            return self._centre + self._width * np.sinh(place), np.logaddexp(place, -place) + math.log(self._width / 2)
        if math.isinf(low) or math.isinf(high):
            return (low + np.exp(place), place) if math.isinf(high) else (high - np.exp(-place), -place)
        left, right = (high - low) * scipy.special.expit(place), (high - low) * scipy.special.expit(-place)
        return np.where(place < 0, low + left, high - right), np.log(left * right / (high - low))

    def _pieces(self, start: float, side: int, tolerance: float) -> tuple[list[float], list[Floats]]:
        """Edges from `start` outward, and the Chebyshev series between them, as far as the density is sound."""
        edges, found, width, straight = [start], [], _FIRST_WIDTH, None
        for _ in range(_MOST_PIECES):
            places = edges[-1] + width * (side + _POINTS) / 2
            x = self._value(places)[0]
            # Beside a bound, x is rounded by a fair part of its distance, so each value is carried back to its place.
            rounded = self._place(x)
            logs = self._log_density(x) + self._value(rounded)[1]
            logs += (places - rounded) * (logs[-1] - logs[0]) / (rounded[-1] - rounded[0])
            series, fall = _TO_SERIES @ logs, np.ptp(logs)
            error = np.abs(series[-3:]).max()
            # A kink or a small jump is passed in a piece so narrow that it holds little of the tail.
            if not (fall < _MOST_FALL and error < _LARGEST_JUMP / 10 and error * min(width + fall, 1) < tolerance):
                width /= 2 if error * width < 1e3 * tolerance else 4
                if width < _NARROWEST:
                    break
                continue
            edges.append(edges[-1] + side * width)
            found.append(series)
            end = _End(side, np.sort(edges[-2:]), series[:, None])
            is_straight = end.is_power_law and end.log_mass < math.log(_MOST_GUESSED)
            if logs.min() < _LEAST_LOG_DENSITY or (is_straight and end.bend < 1e3 * tolerance):
                return edges, found
            straight = len(found) if is_straight else None if end.bend > _STRAIGHT and fall > 1 else straight
            width *= min(2, 0.8 * _MOST_FALL / fall)
        # Rounding has taken over, as it does beside a bound that is not zero; a power law is the better guide there.
        return (edges[: straight + 1], found[:straight]) if straight else (edges, found)


class _End:
    """What lies beyond the outermost piece on one side, if the density decays on as it does in that piece."""

    def __init__(self, side: int, edges: Floats, series: Floats) -> None:
        own, width = (series[:, 0], edges[1] - edges[0]) if side < 0 else (series[:, -1], edges[-1] - edges[-2])
        inner, middle, outer = chebyshev.chebval(side * np.array([-1.0, 0.0, 1.0]), own)
        self.side, self.decay = side, (middle - outer) * 2 / width
        self.bend = abs(inner - 2 * middle + outer) * (2 / width / self.decay) ** 2
        self.is_power_law = bool(self.decay > 0 and self.bend < _STRAIGHT and inner - outer > 1)
        self.log_mass = outer - np.log(self.decay) if self.decay > 0 else math.inf
        self.log_doubt = -math.inf if self.is_power_law else self.log_mass - math.log(_MOST_GUESSED)
        """The logarithm of the least tail probability that the guess does not spoil."""


def _cells(edges: Floats, series: Floats) -> tuple[Floats, Floats, Floats]:
    """The cells' edges, the logarithm of the density there, and that of the probability of each cell."""
    starts, widths = np.linspace(-1, 1, _CELLS + 1)[:-1], np.diff(edges)[:, None]
    nodes, weights = legendre.leggauss(5)
    inside = chebyshev.chebval(starts[:, None] + (nodes + 1) / _CELLS, series)
    masses = scipy.special.logsumexp(inside, axis=-1, b=weights) + np.log(widths / _CELLS / 2)
    places = np.append(edges[:-1, None] + widths * (starts + 1) / 2, edges[-1])
    return places, np.append(chebyshev.chebval(starts, series), series[:, -1].sum()), masses.ravel()
