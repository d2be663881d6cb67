"""A sum of independent monotone terms as a smooth, rising function Q of one standard normal variable.

Terms are joined in pairs. With a and b independent and normal with variance 1/2, the sum of a pair is
Q1(a + b) + Q2(a - b), which rises with a. If it reaches T at a = A(b, T), then

    P(sum <= T) = E[Phi(sqrt(2) A(b, T))],

a smooth integral over b. Either tail comes from its own small probability, however heavy it is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.probability.term_table import Terms
from reldsl.probability.transforms import Transform

_STEP, _HALF_WIDTH = 0.1, 7.6
"""The grid of a and of b. It reaches over ten of their standard deviations."""
_KNOWN, _KEPT = 10.0, 9.0
"""In v: how far a pair's sum is computed, and how far the result is used. Beyond lies a probability of 1e-19."""
_STRICTLY_RISING = 4.5
"""A term that is flat within so many standard deviations has an atom. Further out, rounding may flatten it."""
_MOST_PAIRS = 150
"""Distinct pairs to join, at some milliseconds each."""
_FINE_SHARE = 0.1
"""The error on the fine grid, over its difference from one twice as coarse. A cubic's falls sixteenfold."""


@dataclass(frozen=True)
class SumQuantiles:
    """`transform` is Q, held constant beyond the table. That part has the probability `outside`.

    `error` is the relative error of a probability within the table.
    """

    transform: Transform
    outside: float
    error: float

    @classmethod
    def of(cls, terms: Terms, rtol: float) -> SumQuantiles | None:
        """For two or more terms that are known to be monotone. None where the sum is not smooth about its median.

        The table reaches as far as its density agrees within `rtol` with that from a grid twice as coarse.
        """
        v = _grid(2 * _HALF_WIDTH, _STEP)
        tables = terms(v)
        tables = np.where(tables[:, -1:] < tables[:, :1], tables[:, ::-1], tables)
        if not (np.isfinite(tables).all() and (np.diff(tables[:, np.abs(v) <= _STRICTLY_RISING]) > 0).all()):
            return None
        fine, coarse = _of_all(tables, _STEP), _of_all(tables[:, ::2], 2 * _STEP)
        if fine is None or coarse is None:
            return None
        v = _grid(_KEPT, _STEP / 2)
        with np.errstate(all="ignore"):
            # Where the coarse table is ahead by d, the densities differ by the factor 1 + d' - v d.
            ahead = (coarse(v) - fine(v)) / np.gradient(fine(v), v)
            differences = np.abs(np.gradient(ahead, v) - v * ahead)
        is_poor = ~(differences <= rtol) | (v < fine.low) | (v > fine.high)
        low, high = v[is_poor & (v <= 0)].max(initial=v[0]), v[is_poor & (v >= 0)].min(initial=v[-1])
        if not low < 0 < high:
            return None
        outside, worst = special.ndtr(low) + special.ndtr(-high), differences[(v > low) & (v < high)].max()
        return cls(
            Transform("total", replace(fine, low=low, high=high), (1,)), float(outside), _FINE_SHARE * float(worst)
        )


@dataclass(frozen=True)
class _QuantileCurve:
    """Q between v = `low` and `high`. The spline gives the logit of its place between `least` and `most`.

    That stays smooth where a sum closes in on a bound, and where its tail is heavy.
    """

    spline: Any
    least: float
    most: float
    low: float
    high: float

    def __call__(self, v: Floats) -> Floats:
        return np.asarray(
            self.least + (self.most - self.least) * special.expit(self.spline(np.clip(v, self.low, self.high)))
        )


def _grid(half_width: float, step: float) -> Floats:
    count = round(half_width / step)
    return step * np.arange(-count, count + 1, dtype=float)


def _of_all(tables: Floats, step: float) -> _QuantileCurve | None:
    """Q, from each term's values on the grid of v; or None. Equal pairs are joined once."""
    v, curve = _grid(2 * _HALF_WIDTH, step), None
    pending, joined = sorted(tables, key=np.ndarray.tobytes), dict[bytes, _QuantileCurve | None]()
    while len(pending) > 1:
        first, second, *pending = pending
        if (key := first.tobytes() + second.tobytes()) not in joined:
            joined[key] = _of_pair(first, second, step) if len(joined) < _MOST_PAIRS else None
        if (curve := joined[key]) is None:
            break
        pending.append(curve(v))
    return curve


def _of_pair(first: Floats, second: Floats, step: float) -> _QuantileCurve | None:
    a = _grid(_HALF_WIDTH, step)
    index = np.arange(len(a))
    sums = first[index + index[:, None]] + second[index - index[:, None] + len(a) - 1]
    least, most = np.nextafter(sums.min(), -np.inf), np.nextafter(sums.max(), np.inf)
    sums = np.log(sums - least) - np.log(most - sums)
    # The least and greatest sums within growing circles are spread evenly over v, to first order.
    radii = (math.sqrt(2) * np.hypot(a, a[:, None])).ravel()
    order = np.argsort(radii, kind="stable")
    within = np.searchsorted(radii[order], np.arange(0, _KNOWN, 2.5 * step), "right") - 1
    levels = np.unique([end.accumulate(sums.ravel()[order])[within] for end in (np.minimum, np.maximum)])
    crossings, weights = math.sqrt(2) * _crossings(a, sums, levels), special.softmax(-(a**2))
    below, above = weights @ special.ndtr(crossings), weights @ special.ndtr(-crossings)
    v = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    # Knots that nearly coincide would turn small errors into wrong slopes.
    kept = (np.abs(v) <= _KNOWN) & (v > np.fmax.accumulate(np.append(-np.inf, v[:-1])) + step / 2)
    v, levels = v[kept], levels[kept]
    return _QuantileCurve(_rising_cubic(v, levels), least, most, v[0], v[-1]) if len(v) > 3 else None


@np.errstate(all="ignore")
def _crossings(x: Floats, rows: Floats, levels: Floats) -> Floats:
    """(R, K) the x at which each rising row reaches each level, by Newton's method on a cubic through four points."""
    counts = np.array([np.searchsorted(row, levels) for row in rows])
    start = np.clip(counts - 2, 0, len(x) - 4)
    y0, y1, y2, y3 = (np.take_along_axis(rows, start + shift, axis=1) for shift in range(4))
    d1, d2, d3 = y1 - y0, (y2 - 2 * y1 + y0) / 2, (y3 - 3 * y2 + 3 * y1 - y0) / 6
    left = np.clip(counts - 1, 0, len(x) - 2) - start
    t = left + 0.5
    for _ in range(4):
        value = y0 - levels + t * (d1 + (t - 1) * (d2 + (t - 2) * d3))
        slope = d1 + (2 * t - 1) * d2 + (3 * t * t - 6 * t + 2) * d3
        t = np.fmin(np.fmax(t - value / np.maximum(slope, 0), left), left + 1)
    return np.asarray(x[0] + (x[1] - x[0]) * (start + t))


def _rising_cubic(x: Floats, y: Floats) -> Any:
    """A spline through rising points. Slopes of at most three times the chords beside them keep it rising."""
    from scipy import interpolate

    chords = np.diff(y) / np.diff(x)
    steepest = 3 * np.minimum(np.append(chords, np.inf), np.append(np.inf, chords))
    return interpolate.CubicHermiteSpline(x, y, np.clip(interpolate.CubicSpline(x, y)(x, 1), 0, steepest))


def interpolating(x: Floats, y: Floats) -> Transform:
    """The function through these rising points, linear between them and constant beyond."""
    return Transform("table", partial(np.interp, xp=x, fp=y), (1,))
