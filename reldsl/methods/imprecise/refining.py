"""The search on true estimates of pf, which has the last word over first-order indices and fixed samples.

It scans the box, takes up what the guides propose, and steps on from the best point in each basin. Where the log odds f
are concave along a step h, as at a peak, a kink or the edge of a cliff, no point of the step gains more on f(0) than

    max(2 f(h/2) - f(h) - f(0), 2 (f(h/2) - f(0)))

The steps shrink until that is small, and what is left of it is the search's own error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.imprecise.box import CUT_SHORT, UNSETTLED, UPPER, Box, BoxExtreme, basins
from reldsl.methods.imprecise.enclosed_sample import Enclose, EnclosedSample, unsettled_cells
from reldsl.methods.imprecise.odds import SURE, OddsTable, index_of
from reldsl.methods.imprecise.search import IndexSearch
from reldsl.methods.limit_state import LimitState

_SCANNED, _MOST_SCANNED = 8, 40
"""Configurations in the scan beside the vertices: for each free axis, and in all."""
_STARTS, _RIVALS = 4, 1.0
"""Basins that are refined, and how far behind in log odds one may start if its neighbours promise no more."""
_MOST_GUIDED_AXES = 6
"""With more, cells stay so wide that their enclosures tell nothing, and a simplex hardly moves."""
_PROPOSALS = 3
"""Of those from the enclosed sample. The later ones come from ever larger cells."""
_FINEST, _USUAL_INDEX = 0.005, 3.0
"""The least tolerance; and the index beyond which the tolerance grows with it, so as to stay the same in beta."""
_FIRST_STEP, _LEAST_STEP = 1 / 8, 1e-7
"""Shares of the box's width. A fall within the least step is a jump."""
_MOST_MOVES = 30
"""From one start. A search that still gains after so many is creeping along a ridge."""
_STRAIGHT, _BLURRED, _MOST_ERROR = 0.2, 4.0, 5.0
"""In tolerances: the bend of a straight step, the noise that hides it, and the search's error that is doubted."""
_UNRANKED = "pf has no estimate at some values of the intervals, so the bound may be too narrow; narrow the intervals"
_NOT_RULED_OUT = (
    "pf is {} at every value of the intervals that was tried, but that is not proved for the rest; split the intervals"
)


class RefinedSearch:
    """A `Search` of a formula's pf, to about `rtol`. All boxes and both sides share its estimates.

    The `guide` should have a budget of its own, so that refining one bound cannot leave the next without any answer.
    """

    def __init__(
        self, problem: LimitState, guide: IndexSearch, enclose: Enclose, rtol: float, rng: np.random.Generator
    ) -> None:
        self._problem, self._guide, self._enclose, self._rtol = problem, guide, enclose, max(rtol, _FINEST)
        self._ridges, self._seed = IndexSearch(problem, rng), int(rng.integers(1 << 62))
        self._table = OddsTable(problem, self._seed)
        self._scanned: list[Box] = []

    def __call__(self, box: Box, side: int, hints: Floats | None = None) -> BoxExtreme:
        """The configuration of the box with that `side` of pf, and the log odds there. `hints` (K, p) are tried too."""
        guided = self._guide(box, side, hints)
        if guided.doubt == CUT_SHORT:
            return guided
        try:
            self._scan(box, np.vstack([guided.configuration, *([] if hints is None else [hints])]))
            return self._refined(box, side, guided.configuration)
        except CallsExhausted:
            return BoxExtreme(self._table.clear_best(box, side, guided.configuration), math.nan, CUT_SHORT)

    def _scan(self, box: Box, hints: Floats) -> None:
        """From the first of the hints. A box within one that has been scanned needs only its own vertices."""
        is_new = not any(other.holds(box.lower) and other.holds(box.upper) for other in self._scanned)
        count = min(_SCANNED * len(box.free), _MOST_SCANNED) if is_new else 0
        self._table.at(hints[0])
        for point in box.candidates(count, np.random.default_rng(self._seed), hints):
            self._table.at(point)
        self._scanned.append(box)

    def _best(self, box: Box, side: int) -> float:
        """The furthest log odds so far, times `side`."""
        return float(np.fmax.reduce(self._table.within(box, side)[1]))

    def _refined(self, box: Box, side: int, guided: Floats) -> BoxExtreme:
        if math.isnan(best := self._best(box, side)):
            return BoxExtreme(guided, math.nan, _UNRANKED)
        rng = np.random.default_rng(self._seed)
        if best < SURE and len(box.free) <= _MOST_GUIDED_AXES:
            beta = index_of(side * best) if best > -SURE else side * _USUAL_INDEX
            sample = EnclosedSample(self._problem, self._enclose, self._guide.mixtures, beta, rng)
            for point in sample.proposals(box, side)[:_PROPOSALS]:
                self._table.at(point)
        if self._best(box, side) == -SURE:
            centres = unsettled_cells(self._enclose, self._problem.dimension, box, side).centre
            if not any(side * self._table.at(point).value > -SURE for point in rng.permutation(centres)[:_SCANNED]):
                doubt = _NOT_RULED_OUT.format(int(side != UPPER)) if len(centres) else ""
                return BoxExtreme(guided, -side * SURE, doubt, is_proved=not doubt)
        tolerance = self._rtol * max(abs(index_of(self._best(box, side))) / _USUAL_INDEX, 1.0)
        return _Climbs(self._table, self._ridges, box, side, tolerance).best(guided)


@dataclass(frozen=True)
class _Climbs:
    """Local searches for one `side` of pf, to `tolerance` in log odds, from the best estimates in the `table`."""

    table: OddsTable
    guide: IndexSearch
    box: Box
    side: int
    tolerance: float

    def best(self, guided: Floats) -> BoxExtreme:
        """The best end. The guide's point is kept unless it is beaten, being more exact than noisy steps can be."""
        points, values = self.table.within(self.box, self.side)
        first, *others = basins(self.box, points, -values)[:_STARTS]
        ends = [best := self._climb(points[first] if self._gains(points[first], guided) else guided)]
        for row in others:
            if self._is_rival(points, values, row, best):
                ends.append(self._climb(points[row]))
                best = ends[-1] if self._gains(ends[-1].configuration, best.configuration) else best
        for _ in range(_STARTS):
            if self.side * best.value == SURE:
                return replace(best, is_proved=self.table.at(best.configuration).error == 0)
            # A coarse estimate may turn out better once it is sharpened.
            points, values = self.table.within(self.box, self.side)
            better = (point for point in points[np.argsort(-values)] if self._gains(point, best.configuration))
            if (start := next(better, None)) is None:
                break
            ends.append(best := self._climb(start))
        return self._judged(best, ends)

    @property
    def _slack(self) -> float:
        """The bend that a straight step may have. Those of all axes add up."""
        return self.tolerance * min(_STRAIGHT, 1 / len(self.box.free))

    def _lead(self, rival: Floats, point: Floats) -> tuple[float, float]:
        return self.table.lead(rival, point, self.side, self.tolerance)

    def _gains(self, rival: Floats, point: Floats) -> bool:
        lead, error = self._lead(rival, point)
        return lead > max(error / 2, self.tolerance / 10)

    def _is_rival(self, points: Floats, values: Floats, row: int, best: BoxExtreme) -> bool:
        """A basin may rise as far above its best point as its neighbours lie below that."""
        distances = np.linalg.norm(self.box.fractions(points) - self.box.fractions(points[row]), axis=1)
        fall = values[row] - np.nanmin(values[np.argsort(distances)[: 2 * len(self.box.free) + 1]])
        return bool(values[row] > -SURE and self.side * best.value < min(values[row] + max(_RIVALS, fall), SURE))

    def _judged(self, best: BoxExtreme, ends: list[BoxExtreme]) -> BoxExtreme:
        """With the most that any basin, or any estimate that is level with the best, could gain on it."""
        points, values = self.table.within(self.box, self.side)
        gain = max(
            *(end.gain + self._lead(end.configuration, best.configuration)[0] for end in ends),
            *(sum(self._lead(point, best.configuration)) for point in points),
        )
        doubt = _UNRANKED if np.isnan(values).any() else best.doubt
        if not doubt and gain > _MOST_ERROR * self.tolerance:
            by = f"{math.expm1(gain):.0%}" if gain < 1 else "a large factor"
            doubt = f"the search over the intervals could still move the bound by {by}; split the intervals"
        return replace(best, gain=gain, doubt=doubt)

    def _climb(self, point: Floats) -> BoxExtreme:
        """Steps along each axis, and along any ridge, until none gains."""
        axes, first = np.diag(self.box.upper - self.box.lower)[self.box.free], point
        steps = np.full(2 * len(axes), _FIRST_STEP)
        for _ in range(_MOST_MOVES):
            before, hidden = point, np.zeros(len(steps))
            if self.side * self.table.at(point).value == SURE:
                return BoxExtreme(point, self.side * SURE)
            for row, way in enumerate(np.vstack([axes, -axes])):
                point, steps[row], hidden[row] = self._along(point, way, steps[row], _LEAST_STEP)
            if 1 < len(axes) <= _MOST_GUIDED_AXES:
                # The last moves, and the guide, each point along a ridge that runs across the axes.
                for way in (point - first, self.guide.along_ridge(self.box, self.side, point) - point):
                    point = self._along(point, way, 1.0, _FIRST_STEP)[0]
            if point is before:
                # Gains along the axes add up. What exceeds a straight step's bend is noise, and is counted once.
                bends = np.minimum(hidden, self._slack)
                gain = bends.reshape(2, -1).max(axis=0).sum() + (hidden - bends).max()
                return BoxExtreme(point, self.table.at(point).value, gain=float(gain))
            steps, first = np.minimum(4 * steps, _FIRST_STEP), before
        return BoxExtreme(point, self.table.at(point).value, UNSETTLED)

    def _along(self, point: Floats, way: Floats, step: float, least: float) -> tuple[Floats, float, float]:
        """A better point along the `way`, or else the same. Also the last step, and the gain that it could hide."""
        start = point
        while self._gains(far := self.box.clipped(point + step * way), point):
            point, step = far, 2 * step
        while point is start and step > least and not np.array_equal(far, point):
            if self._gains(near := (point + far) / 2, point):
                return near, step / 2, 0.0
            if (hidden := self._hidden(point, near, far)) is not None:
                return point, step, hidden
            far, step = near, step / 2
        return point, step, 0.0

    def _hidden(self, point: Floats, near: Floats, far: Floats) -> float | None:
        """The most that a step can gain. None until it is straight, as a longer one may span all of a narrow peak."""
        (to_near, error), (to_far, other) = self._lead(near, point), self._lead(far, point)
        noise, bend = max(error, other), 2 * to_near - to_far
        if to_near <= -SURE / 2 or (noise > _BLURRED * self.tolerance and min(to_near, to_far) < -self.tolerance):
            return None
        hidden, slack = max(bend, 2 * to_near, 0.0), self._slack
        if abs(bend) > slack + 1.5 * noise:
            return None
        # The bend has about twice the error of a lead, so it would overstate what is mostly noise.
        return min(hidden, slack + noise / 2)
