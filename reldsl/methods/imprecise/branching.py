"""The least and greatest value of a formula over a box, by branch and bound with interval arithmetic.

Over a box with centre c and half-widths h, the value is at least its enclosure's lower end, and at least

    f(c) - sum_i h_i max|df/dx_i|

Boxes whose floor lies above the best value are dropped, and the others are cut. A sum of terms in one parameter each is
bounded term by term (Adduri 2006).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.imprecise.box import LOWER, Box, BoxExtreme, basins, polish
from reldsl.methods.sampling.boxes import Boxes

_CANDIDATES, _STARTS = 128, 2
"""For the first best value. It only has to be good enough to drop boxes; the bounding finds what it misses."""
_PRECISION = 1e-9
"""Of the local searches, over the spread of the values."""
_PROVED = 1e-4
"""The gap, over the spread of the values, between the best value and the enclosure that still counts as closed."""
_SPLITS_A_ROUND = 512
"""Enough to hide the fixed cost of an evaluation. More would cut boxes that a better value will drop."""
_SLICES_A_ROUND, _MOST_HALVINGS = 64, 4
"""A round costs much the same for one box as for dozens, so few boxes are halved several times in it."""
_MANY_BOXES, _MOST_BOXES = 5_000, 150_000
"""After the first number a closed gap ends the search, and after the second it ends anyway."""
_NARROWEST = 1e-13
"""A relative width at which a cut would be lost in rounding."""


class IntervalFormula(Protocol):
    """One value that depends on the parameters alone."""

    @property
    def is_separable(self) -> bool:
        """Whether it is a sum of terms of one parameter each."""

    def values(self, points: Floats) -> Floats:
        """(K, p) to (K,)."""

    def value_and_slope(self, point: Floats) -> tuple[float, Floats]:
        """At one configuration (p,), the value and its derivatives (p,)."""

    def enclosures(self, boxes: Boxes) -> tuple[Floats, Floats, Floats, Floats]:
        """Over K boxes: the value's two ends (K,), and its slopes' (K, p). NaN where nothing is known."""


def extreme_value(formula: IntervalFormula, box: Box, side: int) -> BoxExtreme:
    """The value is one that the formula takes. Unless there is a `doubt`, no value lies measurably beyond it."""
    if not (formula.is_separable and len(box.free) > 1):
        return _BranchAndBound(formula, box, -side).run()
    point, doubt = box.centre, ""
    for axis in box.free:
        found = _BranchAndBound(formula, box.pinned(np.arange(len(point)) != axis, point), -side).run()
        point, doubt = found.configuration, doubt or found.doubt
    return replace(found, doubt=doubt, is_proved=not doubt)


@dataclass(frozen=True)
class _BoundedBoxes(Boxes):
    """For each box, a lower bound of the value in it, and the axis to cut it along, or -1 if it is too narrow."""

    floors: Floats
    axes: Ints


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

    def run(self) -> BoxExtreme:
        """The formula's own value at the best configuration, with any doubt."""
        box = self.box
        boxes = self._bounded(Boxes(box.lower[None], box.upper[None]))
        if (boxes.lower == boxes.upper).all():
            return self._judged(BoxExtreme(boxes.lower[0], float(self._values(boxes.lower)[0])), np.inf, 0.0)
        points = box.candidates(_CANDIDATES, np.random.default_rng(0))
        seen = self._values(points)
        finite = seen[np.isfinite(seen)]
        spread = max(float(np.ptp(finite)), _PROVED * float(np.abs(finite).max())) if finite.size else 0.0
        polished = partial(polish, self._values, box, LOWER, tolerance=_PRECISION * spread, slope=self._slope)
        found = [polished(points[row]) for row in basins(box, points, seen)[:_STARTS]]
        first = best = min(found, key=lambda extreme: extreme.value, default=BoxExtreme(box.centre, np.nan))
        visited = 0
        while visited < _MOST_BOXES and np.isfinite(best.value):
            # A small extreme, such as the denominator at a resonance, is wanted to its own precision.
            wanted = 0.01 * _PROVED * max(min(spread, abs(best.value)), _PRECISION * spread)
            rows = np.flatnonzero((boxes.floors < best.value - wanted) & (boxes.axes >= 0))
            if not rows.size or (visited > _MANY_BOXES and best.value - boxes.floors.min() < _PROVED * spread):
                break
            rows = rows[np.argsort(boxes.floors[rows], kind="stable")[:_SPLITS_A_ROUND]]
            slices = self._bounded(_sliced(boxes[rows], boxes.axes[rows]))
            visited += len(slices.floors)
            if ((values := self._values(slices.centre)) < best.value).any():
                best = BoxExtreme(slices.centre[np.nanargmin(values)], float(np.nanmin(values)))
            kept = boxes.floors < best.value
            kept[rows] = False
            boxes = boxes[kept] + slices
        return self._judged(best if best is first else polished(best.configuration), float(boxes.floors.min()), spread)

    def _judged(self, best: BoxExtreme, floor: float, spread: float) -> BoxExtreme:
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
        return BoxExtreme(best.configuration, self.sign * best.value, doubt, is_proved=not doubt)

    def _bounded(self, boxes: Boxes) -> _BoundedBoxes:
        """The boxes, flattened where a slope has one sign, with their floors."""
        least, most, down, up = self.formula.enclosures(boxes)
        floors, down, up = (least, down, up) if self.sign > 0 else (-most, -up, -down)
        low, high, widths = boxes.lower, boxes.upper, self.box.upper - self.box.lower
        # Where the value falls on into a neighbouring box, that box holds something lower.
        beaten = (((down > 0) & (low > self.box.lower)) | ((up < 0) & (high < self.box.upper))).any(axis=1)
        high = np.where(down >= 0, low, high)
        low = np.where(up <= 0, high, low)
        with np.errstate(all="ignore"):
            changes = np.where(high > low, (high - low) / 2 * np.maximum(-down, up), 0.0)
            floors = np.fmax(floors, self._values((low + high) / 2) - changes.sum(axis=1))
            shares = np.where(high - low > _NARROWEST * np.maximum(widths, np.abs(high)), (high - low) / widths, 0.0)
        has_slopes = np.isfinite(changes).all(axis=1, keepdims=True)
        axes = np.where(has_slopes & (shares > 0), changes, shares * ~has_slopes).argmax(axis=1)
        floors = np.where(np.isnan(floors), -np.inf, floors)
        return _BoundedBoxes(low, high, np.where(beaten, np.inf, floors), np.where(shares.any(axis=1), axes, -1))


def _sliced(boxes: Boxes, axes: Ints) -> Boxes:
    """Each box in slices along its axis: halves where there are many boxes, and thinner ones where few."""
    for _ in range(int(np.clip(np.log2(_SLICES_A_ROUND / len(axes)), 1, _MOST_HALVINGS))):
        boxes = Boxes(*boxes.split(np.resize(axes, len(boxes.lower))))
    return boxes
