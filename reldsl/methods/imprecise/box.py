"""Boxes of parameter values, and the search for a function's least value in one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from reldsl.arrays import Bools, Floats, Ints

Values = Callable[[Floats], Floats]
"""Configurations (K, p) to values (K,)."""
ValueAndSlope = Callable[[Floats], tuple[float, Floats]]

LOWER, UPPER = -1, 1
"""The two sides of a range."""
UNSETTLED = "the search over the intervals did not converge, so the bound may be too narrow; split the intervals"
CUT_SHORT = "max_calls ended the search over the intervals, so the bound may be too narrow; raise it"
_MOST_LISTED_AXES = 5
_DIFFERENCE = 1e-6
_COMPASS_STEPS = 4.0 ** -np.arange(1, 12)
_COMPASS_MOVES = 40


@dataclass(frozen=True)
class Box:
    """A parameter whose two ends are equal is fixed."""

    low: Floats
    high: Floats

    @cached_property
    def free(self) -> Ints:
        return np.flatnonzero(self.high > self.low)

    @property
    def centre(self) -> Floats:
        return np.asarray((self.low + self.high) / 2)

    def holds(self, points: Floats) -> Bools:
        return np.asarray(((self.low <= points) & (points <= self.high)).all(axis=-1))

    def clipped(self, points: Floats) -> Floats:
        return np.clip(points, self.low, self.high)

    def pinned(self, axes: Bools | Ints, point: Floats) -> Box:
        """With these axes fixed at the point's values."""
        low, high = self.low.copy(), self.high.copy()
        low[axes] = high[axes] = point[axes]
        return Box(low, high)

    def at_ends(self, trends: Ints, side: int) -> Box:
        """For that side of pf, with each axis along which the margins only rise (1) or fall (-1) fixed at an end."""
        return self.pinned(trends != 0, np.where(trends * side > 0, self.low, self.high))

    def around(self, point: Floats, radius: float) -> Box:
        """The part within `radius` times each width of the point."""
        reach = radius * (self.high - self.low)
        return Box(self.clipped(point - reach), self.clipped(point + reach))

    def at(self, fractions: Floats) -> Floats:
        """Configurations from their positions, 0 to 1, along the free axes. The ends are met exactly."""
        shares = np.zeros((*fractions.shape[:-1], len(self.low)))
        shares[..., self.free] = fractions
        return self.clipped((1 - shares) * self.low + shares * self.high)

    def fractions(self, points: Floats) -> Floats:
        return np.asarray((points - self.low)[..., self.free] / (self.high - self.low)[self.free])

    def candidates(self, count: int, rng: np.random.Generator, hints: Floats | None = None) -> Floats:
        """Distinct configurations: the centre, vertices, a Latin hypercube that reaches the faces, and the hints."""
        axes = len(self.free)
        if axes <= _MOST_LISTED_AXES:
            vertices = np.array(list(itertools.product((0.0, 1.0), repeat=axes)))
        else:
            vertices = np.vstack([np.zeros(axes), np.ones(axes), rng.integers(2, size=(count // 4, axes))])
        spread = np.vstack([np.full(axes, 0.5), vertices, np.clip(1.1 * latin_cube(count, axes, rng) - 0.05, 0, 1)])
        return np.unique(np.vstack([self.at(spread), *([] if hints is None else [self.clipped(hints)])]), axis=0)


@dataclass(frozen=True)
class Extreme:
    """Where a function is least or greatest. `doubt` says why the true extreme may lie beyond `value`."""

    configuration: Floats
    value: float
    doubt: str = ""


def distinct_configurations(extremes: Iterable[Extreme]) -> list[Floats]:
    return list({found.configuration.tobytes(): found.configuration for found in extremes}.values())


def latin_cube(count: int, axes: int, rng: np.random.Generator) -> Floats:
    """(count, axes) points of the unit cube that take the middle of each of `count` slices once along every axis."""
    return np.asarray((rng.permuted(np.tile(np.arange(count), (axes, 1)), axis=1).T + 0.5) / count)


def basins(box: Box, points: Floats, values: Floats) -> Ints:
    """The rows that are lower than their neighbours, lowest first."""
    order = np.argsort(values, kind="stable")[: min(np.count_nonzero(~np.isnan(values)), 512)]
    ranked = box.fractions(points[order])
    squares = (ranked**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * ranked @ ranked.T
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, : 2 * len(box.free) + 1]
    return np.asarray(order[(neighbours >= np.arange(len(order))[:, None]).all(axis=1)])


def minimise(
    values: Values, box: Box, points: Floats, tolerance: float, starts: int = 4, slope: ValueAndSlope | None = None
) -> Extreme:
    """Polishes the lowest of the candidate `points` in each of several basins. Undefined values are passed over."""
    rows = basins(box, points, values(points))[:starts]
    found = [polish(values, box, points[row], tolerance, slope) for row in rows]
    return min(found, key=lambda extreme: extreme.value, default=Extreme(box.centre, np.nan))


def polish(values: Values, box: Box, start: Floats, tolerance: float, slope: ValueAndSlope | None = None) -> Extreme:
    """A local minimum, to `tolerance` in value: by slopes, and then by compass steps if a kink or jump stops them."""
    if not box.free.size:
        return Extreme(start, float(values(start[None])[0]))
    local = _LocalSearch(values, box, start, tolerance, slope)
    if not local.is_stationary:
        from scipy import optimize

        limits: Any = {"maxfun": 60 + 6 * len(box.free), "maxls": 12, "ftol": 1e-15, "gtol": tolerance / local.unit}
        cube = [(0.0, 1.0)] * len(box.free)
        optimize.minimize(local, local.at, jac=True, method="L-BFGS-B", bounds=cube, options=limits)
    settled = local.is_stationary or local.compass_search()
    return Extreme(local.configuration, local.value, "" if settled else UNSETTLED)


class _LocalSearch:
    """The function over the unit cube, which remembers the lowest point that it was asked for."""

    def __init__(self, values: Values, box: Box, start: Floats, tolerance: float, slope: ValueAndSlope | None) -> None:
        self._values, self._box, self._tolerance, self._slope = values, box, tolerance, slope
        self.configuration, self.at = start, box.fractions(start)
        self.value, self._gradient = self._measure(start)
        self._first = self.value
        # A first step across a part of the box stays in the start's basin.
        self.unit = 4 * float(np.abs(self._gradient).max()) or 1.0

    def _measure(self, point: Floats) -> tuple[float, Floats]:
        box = self._box
        with np.errstate(all="ignore"):
            if self._slope is not None:
                value, by_parameters = self._slope(point)
                gradient = (by_parameters * (box.high - box.low))[box.free]
            else:
                at = box.fractions(point)
                steps = np.where(at < 0.5, _DIFFERENCE, -_DIFFERENCE)
                found = self._values(np.vstack([point, box.at(at + np.diag(steps))]))
                value, gradient = float(found[0]), (found[1:] - found[0]) / steps
        return value, np.nan_to_num(gradient, posinf=1e100, neginf=-1e100)

    def __call__(self, at: Floats) -> tuple[float, Floats]:
        value, gradient = self._measure(point := self._box.at(at))
        if value < self.value:
            self.configuration, self.at, self.value, self._gradient = point, at.copy(), value, gradient
        return ((value - self._first) / self.unit, gradient / self.unit) if np.isfinite(value) else (10.0, 0 * at)

    @property
    def is_stationary(self) -> bool:
        """Whether going down the slope to the box's far side would gain next to nothing."""
        gain = np.abs(self._gradient) @ np.where(self._gradient > 0, self.at, 1 - self.at)
        return bool(gain <= len(self.at) * self._tolerance) or not np.isfinite(self.value)

    def compass_search(self) -> bool:
        """True once no step along an axis gains more than the tolerance."""
        axes = np.eye(len(self.at))
        for _ in range(_COMPASS_MOVES):
            before = self.value
            for step in _COMPASS_STEPS:
                trials = np.clip(self.at + step * np.vstack([axes, -axes]), 0, 1)
                trials = trials[(trials != self.at).any(axis=1)]
                found = self._values(self._box.at(trials))
                if (found < self.value).any():
                    best = int(np.nanargmin(found))
                    self.at, self.value = trials[best], float(found[best])
                    self.configuration = self._box.at(self.at)
                elif (found <= self.value + self._tolerance).all():
                    break
            if not before - self.value > self._tolerance:
                return True
        return False
