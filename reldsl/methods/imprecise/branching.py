"""The least and greatest value of a formula over a box, by branch and bound with interval arithmetic."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.imprecise.box import Box, Extreme, minimise, polish

_CANDIDATES = 128
_PRECISION = 1e-9
_PROVED = 1e-4
"""The gap, over the spread of the values, between the best value and the enclosure that still counts as closed."""
_SPLITS_A_ROUND = 512
_MOST_BOXES = 150_000
_NARROWEST = 1e-13


class IntervalFormula(Protocol):
    """One value that depends on the parameters alone."""

    @property
    def is_separable(self) -> bool:
        """Whether it is a sum of terms of one parameter each."""

    def values(self, points: Floats) -> Floats:
        """(K, p) to (K,)."""

    def value_and_slope(self, point: Floats) -> tuple[float, Floats]: ...

    def enclosures(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Over K boxes: the value's two ends (K,), and its slopes' (K, p). NaN where nothing is known."""


def extreme_value(formula: IntervalFormula, box: Box, side: int) -> Extreme:
    """The value is one that the formula takes. Unless there is a `doubt`, no value lies measurably beyond it."""
    axes = np.arange(len(box.low))
    if formula.is_separable and len(box.free) > 1:
        point, doubt = box.centre, ""
        for axis in box.free:
            found = _BranchAndBound(formula, box.pinned(axes != axis, point), -side).run()
            point, doubt = found.configuration, doubt or found.doubt
        return replace(found, value=-side * found.value, doubt=doubt)
    found = _BranchAndBound(formula, box, -side).run()
    return replace(found, value=-side * found.value)


@dataclass
class _BranchAndBound:
    """For the least value of `sign` times the formula."""

    formula: IntervalFormula
    box: Box
    sign: int
    _undefined: bool = False

    def _values(self, points: Floats) -> Floats:
        values = self.sign * self.formula.values(points)
        self._undefined |= bool(np.isnan(values).any())
        return values

    def _slope(self, point: Floats) -> tuple[float, Floats]:
        value, slope = self.formula.value_and_slope(point)
        return self.sign * value, self.sign * slope

    def run(self) -> Extreme:
        box = self.box
        low, high, floors, axes = self._bounded(box.low[None], box.high[None])
        if (low == high).all():
            return self._judged(Extreme(low[0], float(self._values(low)[0])), np.inf, 0.0)
        points = box.candidates(_CANDIDATES, np.random.default_rng(0))
        seen = self._values(points)
        seen = seen[np.isfinite(seen)]
        spread = max(float(np.ptp(seen)), 1e-4 * float(np.abs(seen).max())) if seen.size else 0.0
        best, visited = minimise(self._values, box, points, _PRECISION * spread, 2, self._slope), 0
        polished = best
        while visited < _MOST_BOXES and np.isfinite(best.value):
            # A small extreme, such as the denominator at a resonance, is wanted to its own precision.
            wanted = 0.01 * _PROVED * max(min(spread, abs(best.value)), _PRECISION * spread)
            rows = np.flatnonzero((floors < best.value - wanted) & (axes >= 0))
            if not rows.size or (visited > _MOST_BOXES / 30 and best.value - floors.min() < _PROVED * spread):
                break
            rows = rows[np.argsort(floors[rows], kind="stable")[:_SPLITS_A_ROUND]]
            halves = self._bounded(*_cut(low[rows], high[rows], axes[rows]))
            visited += len(halves[0])
            centres = (halves[0] + halves[1]) / 2
            if ((values := self._values(centres)) < best.value).any():
                best = Extreme(centres[np.nanargmin(values)], float(np.nanmin(values)))
            kept = floors < best.value
            kept[rows] = False
            low, high = np.vstack([low[kept], halves[0]]), np.vstack([high[kept], halves[1]])
            floors, axes = np.concatenate([floors[kept], halves[2]]), np.concatenate([axes[kept], halves[3]])
        if best is not polished:
            best = polish(self._values, box, best.configuration, _PRECISION * spread, self._slope)
        return self._judged(best, float(floors.min()), spread)

    def _judged(self, best: Extreme, floor: float, spread: float) -> Extreme:
        doubt = ""
        if self._undefined:
            doubt = "it is undefined for some values of the intervals, which are left out; narrow the intervals"
        elif np.isinf(best.value) or floor == -np.inf:
            doubt = "no bound is proved, as it may have a pole within the intervals; check its denominators"
        elif best.value - floor > _PROVED * max(spread, abs(best.value) * _PROVED):
            doubt = (
                f"the search did not converge: it reached {self.sign * best.value:.6g} and rules out only what lies "
                f"beyond {self.sign * floor:.6g}; write each interval fewer times in the formula, or split it"
            )
        return replace(best, doubt=doubt)

    def _bounded(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats, Ints]:
        """The boxes, flattened where a slope has one sign; a floor for each; and the axis to cut it along, or -1."""
        least, most, down, up = self.formula.enclosures(low, high)
        floors, down, up = (least, down, up) if self.sign > 0 else (-most, -up, -down)
        widths = self.box.high - self.box.low
        # Where the value falls on into a neighbouring box, that box holds something lower.
        beaten = (((down > 0) & (low > self.box.low)) | ((up < 0) & (high < self.box.high))).any(axis=1)
        high = np.where(down >= 0, low, high)
        low = np.where(up <= 0, high, low)
        with np.errstate(all="ignore"):
            changes = np.where(high > low, (high - low) / 2 * np.maximum(-down, up), 0.0)
            floors = np.fmax(floors, self._values((low + high) / 2) - changes.sum(axis=1))
            shares = np.where(high - low > _NARROWEST * np.maximum(widths, np.abs(high)), (high - low) / widths, 0.0)
        has_slopes = np.isfinite(changes).all(axis=1, keepdims=True)
        axes = np.where(has_slopes & (shares > 0), changes, shares * ~has_slopes).argmax(axis=1)
        floors = np.where(np.isnan(floors), -np.inf, floors)
        return low, high, np.where(beaten, np.inf, floors), np.where(shares.any(axis=1), axes, -1)


def _cut(low: Floats, high: Floats, axes: Ints) -> tuple[Floats, Floats]:
    """Each box in slices along its axis: halves where there are many boxes, and thinner ones where few."""
    parts = int(np.clip(64 // len(low), 2, 16))
    along = np.arange(low.shape[1]) == axes[:, None]
    edges = np.linspace(low, high, parts + 1)
    shape = (-1, low.shape[1])
    return np.where(along, edges[:-1], low).reshape(shape), np.where(along, edges[1:], high).reshape(shape)
