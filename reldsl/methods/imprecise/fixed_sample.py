"""A weighted sample drawn for one configuration, which gives a smooth reliability index for those near it.

With importance weights w_i, and the margin g scaled to a distance in u, the probability at a configuration t is

    pf(t) = sum_i w_i K(g(u_i, t) / width)

where K falls as a cubic from 1 at -1 to 0 at 1, so that pf has a derivative by t.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.auto.exploration import Exploration
from reldsl.methods.auto.fitting import first_guess
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.event import combine, deciding_modes
from reldsl.methods.form.search import design_points, mode_scales
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.mixture import Mixture
from reldsl.methods.simulation.survey import DesignPointSurvey
from reldsl.probability.normal import LARGEST_BETA, normal_density

_PILOT = 256
"""Plain samples that tell whether nearly everything fails, which needs no accuracy."""
_SCREENING = 512
"""The points at which every candidate is tried. The cost is this times the number of candidates."""
_FEWEST_HITS_SHARE = 0.02
"""With fewer effective hits among the points, the design points have missed the failure region."""
_MOST_POINTS = 64
"""Design points in the mixture. Each one adds to the cost of every weight."""
_BLUR = 0.4
"""The half-width of the smoothed limit surface, times the index. It raises pf by about 2 % at every configuration."""
_MOST_BLUR_BIAS = 0.1
"""The smoothing is narrowed until it moves the probability by less than this share."""


def _index_of(probability: Floats | float) -> Floats:
    return np.asarray(np.clip(-special.ndtri(np.minimum(probability, 1.0)), -LARGEST_BETA, LARGEST_BETA))


class FixedSample:
    """Importance sampling with fixed points, so that the differences between configurations have little noise.

    The sample covers the rarer side: the safe one where nearly everything fails. `hits` is its effective size there.
    """

    def __init__(self, problem: LimitState, configuration: Floats, seed: int, count: int) -> None:
        self.configuration, self._problem, self._count = configuration, problem, count
        here, self._rng = problem.with_parameters(configuration), np.random.default_rng(seed)
        rng = np.random.default_rng([seed, 1])
        safe = here.margin(rng.standard_normal((_PILOT, problem.dimension))) > 0
        self._side = -1 if safe.mean() < 0.1 else 1
        points = design_points(here, rng)
        self._scales = mode_scales(here, points, rng)
        rare = [DesignPoint.at(p.u, False) for p in points[:_MOST_POINTS] if self._side * p.beta > 0]
        self._draw(first_guess(rare, problem.dimension, rare[0].beta if rare else 0.0))
        if self.hits < _FEWEST_HITS_SHARE * count and self._side > 0 and not _is_out_of_reach(here):
            # Design points describe this failure region badly, so it is explored without them.
            exploration = Exploration(here, DesignPointSurvey.of(here, rng), [], rng)
            exploration.explore(0.05)
            if exploration.mixture is not None:
                self._draw(exploration.mixture)
        self._width = _BLUR / max(abs(self.index), 1.0)
        distances = combine(problem.event, self._distances(configuration))
        for _ in range(8):
            if abs(self._weights @ self._blurred(distances) - self._rare) <= _MOST_BLUR_BIAS * self._rare:
                break
            self._width /= 4

    def _draw(self, mixture: Mixture) -> None:
        u = mixture.draw(self._rng, self._problem.dimension, self._count)[:, self._rng.permutation(self._count)]
        self.mixture, self._u, self._weights = mixture, np.asfortranarray(u.T), mixture.importance(u) / self._count
        self._rare, self.hits = self.count_at(self.configuration)
        self.index = float(self._side * _index_of(self._rare))

    @property
    def error(self) -> float:
        """About the standard error of `index`."""
        return 1 / (math.sqrt(max(self.hits, 1.0)) * max(abs(self.index), 1.0))

    def count_at(self, configuration: Floats, count: int | None = None) -> tuple[float, float]:
        """The probability of the rarer side from the first `count` points, and the effective number of them in it."""
        safe = self._problem.with_parameters(configuration).margin(self._u[:count]) > 0
        weights = self._weights[:count][safe == (self._side < 0)] * (self._count / len(safe))
        if not (total := float(weights.sum())):
            return 0.0, 0.0
        return total, 1 / float(((weights / total) ** 2).sum())

    def screen(self, configurations: Floats) -> tuple[Floats, Floats]:
        """Rough indices, and their effective hits. One that rests on few hits errs towards the extreme."""
        rare, hits = np.array([self.count_at(point, _SCREENING) for point in configurations]).T
        return self._side * _index_of(rare * (1 - 1 / np.maximum(hits, 1))), hits

    def sharpened(self, blocks: int) -> float:
        """The index from more samples of the same density."""
        here, total = self._problem.with_parameters(self.configuration), 0.0
        for _ in range(blocks):
            u = self.mixture.draw(self._rng, here.dimension, self._count)
            total += self.mixture.importance(u[:, (here.margin(u.T) > 0) == (self._side < 0)]).sum()
        return float(self._side * _index_of(total / (blocks * self._count)))

    def _distances(self, configuration: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._problem.with_parameters(configuration).modes(self._u) / self._scales

    def _blurred(self, distances: Floats) -> Floats:
        """How far each point counts to the rarer side. An undefined margin counts as failed."""
        t = self._side * np.nan_to_num(np.clip(distances, -self._width, self._width) / self._width, nan=-1.0)
        return np.asarray(0.5 - t * (0.75 - 0.25 * t * t))

    def smooth_indices(self, configurations: Floats) -> Floats:
        """(K,) the smoothed index at each of the configurations (K, p)."""
        event = self._problem.event
        rare = [self._weights @ self._blurred(combine(event, self._distances(point))) for point in configurations]
        return self._side * _index_of(np.array(rare))

    def smooth_index_and_slope(self, configuration: Floats) -> tuple[float, Floats]:
        """The smoothed index at one configuration, and its derivatives (p,)."""
        of_modes = self._distances(configuration)
        distances = combine(self._problem.event, of_modes)
        index = float(self._side * _index_of(self._weights @ self._blurred(distances)))
        near = np.flatnonzero(np.abs(distances) < self._width)
        if not near.size or abs(index) == LARGEST_BETA:
            return index, np.zeros(len(configuration))
        deciding = deciding_modes(self._problem.event, of_modes[near])
        slopes = self._problem.with_parameters(configuration).parameter_gradients(self._u[near], deciding)[2]
        kernel = 0.75 * (1 - (distances[near] / self._width) ** 2) / self._width
        density = normal_density(index)
        return index, (self._weights[near] / density * kernel / self._scales[deciding]) @ np.nan_to_num(slopes)


def _is_out_of_reach(problem: LimitState) -> bool:
    reach = np.full((1, problem.dimension), LARGEST_BETA)
    ranges = problem.ranges.of_margin(-reach, reach)
    return ranges is not None and bool(ranges[0][0] > 0)
