"""The search for the configurations at which a response's mean, spread and quantiles are extreme."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.imprecise.box import CUT_SHORT, UNSETTLED, Box, BoxExtreme, find_extreme, latin_cube
from reldsl.methods.imprecise.search import IndexSearch
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.responses.far_quantile import VALUE_TOLERANCE, ResponseTails, far_quantile, side_and_tail
from reldsl.methods.responses.quantiles import BODY
from reldsl.methods.responses.support import support_end

STD = 1
"""The place of the standard deviation among the statistics: the mean, then it, then the quantiles."""
_SAMPLES = 8192
"""The shared sample only has to rank configurations, since each bound is then sampled afresh."""
_STARTS = 3
"""Basins polished for each statistic. Every step of a polish evaluates the whole sample."""
_TOLERANCE = 1e-3
"""In standard deviations of the response."""
_REACH = 7.0
"""No sample of a propagation comes near this distance."""
_PAST_THE_INDEX = 3.0
"""What lies this much farther out than a quantile's index holds next to nothing of its tail."""
_FEWEST_BEYOND = 50
"""With fewer of its samples beyond a quantile, the shared sample cannot say where that is extreme."""
_MOST_ROUNDS = 8
"""For a far quantile. Each is a whole search for a bound of pf; one that still gains then is doubted."""
_UNKNOWN_END = "the end of the support is unknown for some values of the intervals, so its bound may be too narrow"


class StatisticSearch:
    """The statistics of the problem's first mode, from one small sample that all configurations share.

    With `tails`, the quantiles beyond that sample are followed as rare events.
    """

    def __init__(
        self, problem: LimitState, probabilities: Floats, rng: np.random.Generator, tails: ResponseTails | None = None
    ) -> None:
        count = int(np.clip(min(2e6 / problem.dimension, problem.budget.remaining / 200), 64, _SAMPLES))
        self._problem, self._seed = problem, int(rng.integers(1 << 62))
        self._u = np.asfortranarray(special.ndtri(latin_cube(count, problem.dimension, rng)))
        # A quantile is read as a weighted mean of neighbouring ranks, which moves smoothly with the parameters.
        ranks, widths = np.arange(count), np.sqrt(count * probabilities * (1 - probabilities)) + 0.5
        weights = np.maximum(1 - np.abs(ranks - (count - 1) * probabilities[:, None]) / (widths[:, None] + 0.5), 0)
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self.count = 2 + len(probabilities)
        self._known: dict[bytes, Floats] = {}
        self._chosen: list[Floats] = []
        self._tails, least = tails, min(_FEWEST_BEYOND / count, BODY)
        self._far = {row: float(p) for row, p in enumerate(probabilities, STD + 1) if min(p, 1 - p) < least}

    def reach(self, statistic: int) -> float:
        """How far out in standard normal space the response bears on a statistic."""
        tail = side_and_tail(self._far.get(statistic, 0.5))[1]
        return max(_REACH, _PAST_THE_INDEX - float(special.ndtri(tail)))

    def _sample(self, configuration: Floats) -> Floats:
        values = self._problem.with_parameters(configuration).modes(self._u)[:, 0]
        return np.asarray(values[np.isfinite(values)])

    def _statistics(self, configuration: Floats) -> Floats:
        if (key := configuration.tobytes()) not in self._known:
            defined = np.sort(self._sample(configuration))
            self._known[key] = np.full(self.count, np.nan)
            if len(defined) > 1:
                ranked = defined[np.linspace(0, len(defined) - 1, len(self._u)).astype(int)]
                self._known[key] = np.concatenate([[defined.mean(), defined.std()], self._weights @ ranked])
        return self._known[key]

    def __call__(self, statistic: int, box: Box, side: int, hints: Floats | None = None) -> BoxExtreme:
        """An earlier answer is given again where it is as good, since each new one costs a full sample."""

        def values(points: Floats) -> Floats:
            return np.array([self._statistics(point)[statistic] for point in points])

        points = box.candidates(min(24 * len(box.free), 96), np.random.default_rng(self._seed), hints)
        try:
            spread = np.nan_to_num(self._statistics(box.centre)[STD]) or np.ptp(np.nan_to_num(values(points)))
            found = find_extreme(values, box, side, points, _TOLERANCE * float(spread), _STARTS)
            if self._tails is not None and (probability := self._far.get(statistic)) is not None:
                if probability in (0, 1):
                    return self._extreme_end(self._tails, probability, box, side, points, _TOLERANCE * float(spread))
                return self._extreme_far(self._tails, probability, box, side, found.configuration, hints)
        except CallsExhausted:
            return BoxExtreme(box.centre, np.nan, CUT_SHORT)
        for earlier in self._chosen:
            if box.holds(earlier) and side * (found.value - values(earlier[None])[0]) <= _TOLERANCE * spread:
                return replace(found, configuration=earlier)
        self._chosen.append(found.configuration)
        return found

    def _extreme_far(
        self, tails: ResponseTails, probability: float, box: Box, side: int, start: Floats, hints: Floats | None
    ) -> BoxExtreme:
        """Where the present quantile is passed most often (or least), the quantile is further out (or in).

        So the search for the bounds of pf leads from one configuration to a better, until it finds none.
        """

        def quantile_at(configuration: Floats) -> BoxExtreme:
            if len(sample := self._sample(configuration)) < len(self._u):
                return BoxExtreme(configuration, math.nan, UNSETTLED)
            own = tails.with_parameters(configuration)
            value, doubt = far_quantile(own, probability, sample, Options(), self._seed)
            return BoxExtreme(configuration, value, doubt and UNSETTLED)

        best, tail_side = quantile_at(start), side_and_tail(probability)[0]
        for _ in range(_MOST_ROUNDS):
            if math.isnan(best.value):
                return best
            search = IndexSearch(tails.reaching(tail_side, best.value), np.random.default_rng(self._seed))
            found = search(box, side * tail_side, np.vstack([best.configuration, *([] if hints is None else [hints])]))
            new = best if np.array_equal(found.configuration, best.configuration) else quantile_at(found.configuration)
            gain = side * (new.value - best.value)
            scale = min(abs(best.value), abs(best.value - self._statistics(best.configuration)[0]))
            best = new if gain > 0 else best
            if not gain > VALUE_TOLERANCE * scale:
                return BoxExtreme(best.configuration, best.value, found.doubt or new.doubt or best.doubt)
        return BoxExtreme(best.configuration, best.value, UNSETTLED)

    def _extreme_end(
        self, tails: ResponseTails, probability: float, box: Box, side: int, points: Floats, tolerance: float
    ) -> BoxExtreme:
        """For the quantile at 0 or 1."""

        def values(some: Floats) -> Floats:
            ends = np.full(len(some), np.nan)
            for row, point in enumerate(some):
                if len(sample := self._sample(point)):
                    ends[row] = support_end(tails.response.with_parameters(point), 1 if probability else -1, sample)
            return ends

        first = values(points)
        if np.isnan(first).any():
            return BoxExtreme(box.centre, math.nan, _UNKNOWN_END)
        if np.isinf(first[best := (side * first).argmax()]):
            return BoxExtreme(points[best], float(first[best]))
        return find_extreme(values, box, side, points[np.isfinite(first)], tolerance, _STARTS)
