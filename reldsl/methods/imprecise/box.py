"""Boxes of parameter values, and the search for a function's least value in one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.methods.sampling.boxes import Boxes

Values = Callable[[Floats], Floats]
"""Configurations (K, p) to values (K,)."""
ValueAndSlope = Callable[[Floats], tuple[float, Floats]]

LOWER, UPPER = -1, 1
"""The two sides of a range."""
UNSETTLED = "the search over the intervals did not converge, so the bound may be too narrow; split the intervals"
CUT_SHORT = "max_calls ended the search over the intervals, so the bound may be too narrow; raise it"
_MOST_LISTED_AXES = 5
"""Up to 32 vertices are all tried. More would outnumber the other candidates."""
_MOST_RANKED = 512
"""Only the lowest candidates are compared with their neighbours, as the cost grows with their square."""
_SPREAD_SHARE = 1e-5
"""The default tolerance of a search, well under the digits that a report prints."""
_DIFFERENCE = 1e-6
"""Of the box's width, for slopes by differences."""
_COMPASS_STEPS = 4.0 ** -np.arange(1, 12)
"""Shares of the box's width, from a quarter down to about the step of those differences."""
_COMPASS_MOVES = 40
"""Rounds of those steps. A search that still gains after so many is creeping along a ridge."""


@dataclass(frozen=True)
class Box(Boxes):
    """One box of configurations, with corners (p,). A parameter whose two ends are equal is fixed."""

    low = property(lambda self: self.lower)
    high = property(lambda self: self.upper)

    @cached_property
    def free(self) -> Ints:
        """The axes that are not fixed."""
        return np.flatnonzero(self.upper > self.lower)

    def clipped(self, points: Floats) -> Floats:
        """The nearest configurations inside the box."""
        return np.clip(points, self.lower, self.upper)

    def pinned(self, axes: Bools, point: Floats) -> Box:
        """With these axes fixed at the point's values."""
        return Box(np.where(axes, point, self.lower), np.where(axes, point, self.upper))

    def at_ends(self, trends: Ints, side: int) -> Box:
        """For that side of pf, with each axis along which the margins only rise (1) or fall (-1) fixed at an end."""
        return self.pinned(trends != 0, np.where(trends * side > 0, self.lower, self.upper))

    def around(self, point: Floats, radius: float) -> Box:
        """The part within `radius` times each width of the point."""
        reach = radius * (self.upper - self.lower)
        return Box(self.clipped(point - reach), self.clipped(point + reach))

    def at(self, fractions: Floats) -> Floats:
        """Configurations from their positions, 0 to 1, along the free axes. The ends are met exactly."""
        shares = np.zeros((*fractions.shape[:-1], len(self.lower)))
        shares[..., self.free] = fractions
        return self.clipped((1 - shares) * self.lower + shares * self.upper)

    def fractions(self, points: Floats) -> Floats:
        """The inverse of `at`."""
        return np.asarray((points - self.lower)[..., self.free] / (self.upper - self.lower)[self.free])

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
class BoxExtreme:
    """Where a function is least or greatest. `doubt` says why the true extreme may lie beyond `value`."""

    configuration: Floats
    value: float
    doubt: str = ""
    gain: float = 0.0
    """For a bound of pf: how much further the search could still get, in log(pf / (1 - pf))."""
    is_proved: bool = False
    """Whether monotony or an enclosure proves that no configuration lies further out."""


def distinct_configurations(extremes: Iterable[BoxExtreme]) -> list[Floats]:
    """The extremes' configurations, each once and in order."""
    return list({found.configuration.tobytes(): found.configuration for found in extremes}.values())


def latin_cube(count: int, axes: int, rng: np.random.Generator) -> Floats:
    """(count, axes) points of the unit cube that take the middle of each of `count` slices once along every axis."""
    return np.asarray((rng.permuted(np.tile(np.arange(count), (axes, 1)), axis=1).T + 0.5) / count)


def basins(box: Box, points: Floats, values: Floats) -> Ints:
    """The rows that are lower than their neighbours, lowest first."""
    order = np.argsort(values, kind="stable")[: min(np.count_nonzero(~np.isnan(values)), _MOST_RANKED)]
    ranked = box.fractions(points[order])
    squares = (ranked**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * ranked @ ranked.T
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, : 2 * len(box.free) + 1]
    return np.asarray(order[(neighbours >= np.arange(len(order))[:, None]).all(axis=1)])


def find_extreme(
    values: Values, box: Box, side: int, points: Floats, tolerance: float | None = None, starts: int = 4
) -> BoxExtreme:
    """The least (LOWER) or greatest (UPPER) value, from the best candidate `points` in each of `starts` basins.

    Undefined values are passed over. `tolerance` is by default a small share of the spread of the values.
    """
    seen = values(points)
    if tolerance is None:
        tolerance = _SPREAD_SHARE * float(np.ptp(np.nan_to_num(seen, posinf=0.0, neginf=0.0)))
    found = [polish(values, box, side, points[row], tolerance) for row in basins(box, points, -side * seen)[:starts]]
    return max(found, key=lambda extreme: side * extreme.value, default=BoxExtreme(box.centre, np.nan))


def polish(
    values: Values, box: Box, side: int, start: Floats, tolerance: float, slope: ValueAndSlope | None = None
) -> BoxExtreme:
    """A local extreme, to `tolerance` in value: by slopes, and then by compass steps if a kink or jump stops them."""
    if not box.free.size:
        return BoxExtreme(start, float(values(start[None])[0]))
    local = _LocalSearch(values, slope, -side, box, start, tolerance)
    if not local.is_stationary:
        from scipy import optimize

        limits: Any = {"maxfun": 60 + 6 * len(box.free), "maxls": 12, "ftol": 1e-15, "gtol": tolerance / local.unit}
        cube = [(0.0, 1.0)] * len(box.free)
        optimize.minimize(local, local.at, jac=True, method="L-BFGS-B", bounds=cube, options=limits)
    settled = local.is_stationary or local.compass_search()
    return BoxExtreme(local.configuration, -side * local.value, "" if settled else UNSETTLED)


class _LocalSearch:
    """`sign` times the function, over the unit cube. It remembers the lowest point that it was asked for."""

    def __init__(
        self, values: Values, slope: ValueAndSlope | None, sign: int, box: Box, start: Floats, tolerance: float
    ) -> None:
        self._values, self._slope, self._sign, self._box, self._tolerance = values, slope, sign, box, tolerance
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
                gradient = (by_parameters * (box.upper - box.lower))[box.free]
            else:
                at = box.fractions(point)
                steps = np.where(at < 0.5, _DIFFERENCE, -_DIFFERENCE)
                found = self._values(np.vstack([point, box.at(at + np.diag(steps))]))
                value, gradient = float(found[0]), (found[1:] - found[0]) / steps
        return self._sign * value, np.nan_to_num(self._sign * gradient, posinf=1e100, neginf=-1e100)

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
                found = self._sign * self._values(self._box.at(trials))
                if (found < self.value).any():
                    best = int(np.nanargmin(found))
                    self.at, self.value = trials[best], float(found[best])
                    self.configuration = self._box.at(self.at)
                elif (found <= self.value + self._tolerance).all():
                    break
            if not before - self.value > self._tolerance:
                return True
        return False
