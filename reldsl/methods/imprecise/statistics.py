"""The search for the configurations at which a response's mean, spread and quantiles are extreme."""

from __future__ import annotations

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.imprecise.box import CUT_SHORT, Box, Extreme, latin_cube, minimise
from reldsl.methods.problem import Problem

STD = 1
"""The place of the standard deviation among the statistics: the mean, then it, then the quantiles."""
_SAMPLES = 8192
_TOLERANCE = 1e-3
"""In standard deviations of the response."""


class StatisticSearch:
    """The statistics of the problem's first mode, from one small sample that all configurations share."""

    def __init__(self, problem: Problem, probabilities: Floats, rng: np.random.Generator) -> None:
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

    def _statistics(self, configuration: Floats) -> Floats:
        if (key := configuration.tobytes()) not in self._known:
            values = self._problem.with_parameters(configuration).modes(self._u)[:, 0]
            defined = np.sort(values[np.isfinite(values)])
            self._known[key] = np.full(self.count, np.nan)
            if len(defined) > 1:
                ranked = defined[np.linspace(0, len(defined) - 1, len(values)).astype(int)]
                self._known[key] = np.concatenate([[defined.mean(), defined.std()], self._weights @ ranked])
        return self._known[key]

    def __call__(self, statistic: int, box: Box, side: int, hints: Floats | None = None) -> Extreme:
        """An earlier answer is given again where it is as good, since each new one costs a full sample."""

        def values(points: Floats) -> Floats:
            return np.array([-side * self._statistics(point)[statistic] for point in points])

        points = box.candidates(min(24 * len(box.free), 96), np.random.default_rng(self._seed), hints)
        try:
            spread = np.nan_to_num(self._statistics(box.centre)[STD]) or np.ptp(np.nan_to_num(values(points)))
            found = minimise(values, box, points, _TOLERANCE * float(spread), starts=3)
        except CallsExhausted:
            return Extreme(box.centre, np.nan, CUT_SHORT)
        for earlier in self._chosen:
            if box.holds(earlier) and values(earlier[None])[0] <= found.value + _TOLERANCE * spread:
                return Extreme(earlier, -side * found.value, found.doubt)
        self._chosen.append(found.configuration)
        return Extreme(found.configuration, -side * found.value, found.doubt)
