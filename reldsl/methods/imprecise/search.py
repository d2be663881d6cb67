"""The global search for the configurations at which failure is least and most likely.

The bounds of pf are its least and greatest value over the box. First-order indices rank a spread of candidates, and
local searches on a `FixedSample` start from the best one in each basin. It is a search, not a proof.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from reldsl.arrays import Bools, Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.event import combine, modes_of
from reldsl.methods.form.hlrf import descend, row_norms
from reldsl.methods.form.inverse import descend_on_sphere, least_on_sphere
from reldsl.methods.imprecise.box import CUT_SHORT, UNSETTLED, Box, BoxExtreme, basins, find_extreme, polish
from reldsl.methods.imprecise.fixed_sample import FixedSample
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.mixture import Mixture
from reldsl.probability.normal import LARGEST_BETA

Search = Callable[[Box, int, Floats | None], BoxExtreme]
"""From a box, a side of pf and configurations worth trying, to that side's extreme."""

_FEWEST_SAMPLES, _SAMPLES = 512, 8192
"""The size of one sample. It only has to rank configurations, since the bound is estimated afresh."""
_TOLERANCE = 3e-4
"""In the index, for a local search: about 0.1 % of a usual pf."""
_FIRST_ORDER_STARTS = 5
"""Basins that are visited on the first-order indices alone. Sampling may then propose more."""
_RIVALS = 0.6
"""A basin whose best candidate is this far behind in index, and a third of the whole spread, is not visited."""
_MOST_VISITS, _PATIENCE, _MOST_MOVES = 12, 2, 12
"""Further basins in all, those in a row that gain nothing, and new samples within one basin. Each costs a sample; a
search that reaches the first or the last limit says that it did not converge.
"""
_MOST_VALUES = 4e6
"""In one array of points or margins, 32 MB."""
_FEWEST_HITS = 10
"""Effective failures under which differences between configurations are mostly noise."""
_SIMPLEX, _SIMPLEX_CALLS = 0.05, 80
"""The first simplex's side as a share of the box, and the values that it may take for each axis."""
_BLIND = "the search over the intervals saw too few failures to compare their values; check values inside them"


class IndexSearch:
    """First-order indices say where to look first; sampling decides, and overrules them where they mislead."""

    def __init__(self, problem: LimitState, rng: np.random.Generator) -> None:
        self._problem, self._seed = problem, int(rng.integers(1 << 62))
        self._samples: dict[bytes, FixedSample] = {}

    def __call__(self, box: Box, side: int, hints: Floats | None = None) -> BoxExtreme:
        """The configuration of the box with that `side` of pf, and the index there. `hints` (K, p) are tried too.

        Every search uses the same random numbers, so its answer moves smoothly with the box.
        """
        rng = np.random.default_rng(self._seed)
        points = box.candidates(min(32 * len(box.free) + 8, 160), rng, hints)
        starts = _MultiStart(self, box, side, points)
        try:
            starts.run(first_order_indices(self._problem, points, rng))
            return starts.best(sharpen=True)
        except CallsExhausted:
            return replace(starts.best(sharpen=False), doubt=CUT_SHORT)

    @property
    def mixtures(self) -> list[Mixture]:
        """The densities of the samples that are kept."""
        return [sample.mixture for sample in self._samples.values()]

    def along_ridge(self, box: Box, side: int, start: Floats) -> Floats:
        """Where the sample at `start` leads by Nelder and Mead's simplex, which follows a crest that has no slope."""
        from scipy import optimize

        sample, at = self.sample_at(start), box.fractions(start)

        def index(fractions: Floats) -> float:
            return side * float(sample.smooth_indices(box.at(fractions[None]))[0])

        simplex = np.vstack([at, at + np.diag(np.where(at < 0.5, _SIMPLEX, -_SIMPLEX))])
        limits: Any = {
            "initial_simplex": simplex,
            "maxfev": _SIMPLEX_CALLS * len(at),
            "xatol": 1e-3,
            "fatol": _TOLERANCE,
        }
        found = optimize.minimize(index, at, method="Nelder-Mead", options=limits)
        return box.at(found.x) if found.fun < index(at) - _TOLERANCE else start

    def sample_at(self, configuration: Floats) -> FixedSample:
        """The sample drawn for a configuration. The last few are kept, as searches come back to them."""
        if (key := configuration.tobytes()) not in self._samples:
            problem, size = self._problem, max(self._problem.dimension, self._problem.mode_count)
            count = min(_SAMPLES, problem.budget.remaining / 20, _MOST_VALUES / size)
            self._samples = dict(list(self._samples.items())[-8:])
            self._samples[key] = FixedSample(problem, configuration, self._seed, int(max(count, _FEWEST_SAMPLES)))
        return self._samples[key]


class _MultiStart:
    """Local searches from several of the candidate `points`, for the least of `side` times the index."""

    def __init__(self, search: IndexSearch, box: Box, side: int, points: Floats) -> None:
        self.search, self.box, self.side, self.points = search, box, side, points
        self.ends: list[tuple[FixedSample, BoxExtreme]] = []
        self._guess = box.centre
        self._screened, self._hits = np.full(len(self.points), LARGEST_BETA), np.full(len(self.points), -1.0)
        self._visited: Bools = np.zeros(len(self.points), dtype=bool)
        self._converged = True

    def run(self, first_order: Floats) -> None:
        """Visits basins, first by the candidates' `first_order` indices (K,) and then by their sampled ones."""
        scores = self.side * first_order
        rows = basins(self.box, self.points, scores)[:_FIRST_ORDER_STARTS]
        self._guess = self.points[rows[0]]
        for row in rows[scores[rows] <= scores[rows[0]] + max(_RIVALS, np.ptp(scores.clip(-10, 10)) / 3)]:
            self._visit(row)
        idle = 0
        for _ in range(_MOST_VISITS):
            # Ties, as among candidates where no sample fails, go by the first-order index.
            sampled = self.side * self._screened + 1e-6 * scores
            rows = basins(self.box, self.points, sampled)
            promising = rows[~self._visited[rows] & (sampled[rows] < self._least + _RIVALS / 6)]
            if not promising.size or idle == _PATIENCE:
                return
            before = self._least
            self._visit(promising[0])
            idle = 0 if self._least < before - 0.01 else idle + 1
        self._converged = False

    @property
    def _least(self) -> float:
        return min((self.side * found.value for _, found in self.ends), default=np.inf)

    def _visit(self, row: int) -> None:
        self._visited[row] = True
        sample = self.search.sample_at(self.points[row])
        self.ends.append((sample, BoxExtreme(sample.configuration, sample.index)))
        self.ends[-1] = self._climb(sample)
        indices, hits = sample.screen(self.points)
        better = hits > self._hits
        self._screened[better], self._hits[better] = indices[better], hits[better]

    def _climb(self, sample: FixedSample) -> tuple[FixedSample, BoxExtreme]:
        """Polishes the smooth index within a trust region, and draws anew wherever the sample has grown thin."""
        radius = 1.0
        for _ in range(_MOST_MOVES):
            region = self.box.around(sample.configuration, radius)
            slope = sample.smooth_index_and_slope
            found = polish(sample.smooth_indices, region, -self.side, sample.configuration, _TOLERANCE, slope)
            point = found.configuration
            if (point == sample.configuration).all():
                return sample, BoxExtreme(point, sample.index, found.doubt)
            inside = (point > self.box.lower) & (point < self.box.upper)
            fenced = inside & ((point == region.lower) | (point == region.upper))
            covered = sample.count_at(point)[1] >= sample.hits / 2
            moved = self.search.sample_at(point)
            if self.side * (moved.index - sample.index) < (3 * sample.error if covered else 0):
                sample = moved
                if covered and not fenced.any():
                    return sample, BoxExtreme(point, sample.index, found.doubt)
            else:
                radius = float(np.abs(self.box.fractions(point) - self.box.fractions(sample.configuration)).max()) / 3
        return sample, BoxExtreme(sample.configuration, sample.index, UNSETTLED if radius > 1e-3 else "")

    def best(self, sharpen: bool) -> BoxExtreme:
        """The best end. With `sharpen`, more samples decide between distant ends that are nearly level."""
        if not self.ends:
            return BoxExtreme(self._guess, np.nan)
        close = [(a, found) for a, found in self.ends if self.side * found.value <= self._least + 3 * a.error]
        sample, found = min(close, key=lambda end: self.side * end[1].value)
        apart = np.ptp(self.box.fractions(np.array([other.configuration for _, other in close])), axis=0)
        if sharpen and apart.max(initial=0.0) > 0.02:
            sample, found = min(close, key=lambda end: self.side * end[0].sharpened(12))
        doubt = found.doubt if self._converged else UNSETTLED
        return BoxExtreme(found.configuration, found.value, _BLIND if 0 < sample.hits < _FEWEST_HITS else doubt)


def first_order_indices(problem: LimitState, configurations: Floats, rng: np.random.Generator) -> Floats:
    """(K,) the index of the deciding mode's design point. Only its order among configurations is of use."""
    modes, count = np.array(modes_of(problem.event), dtype=int), len(configurations)
    betas = np.zeros((count, problem.mode_count))
    if modes.size:
        each = problem.with_parameters(np.repeat(configurations, len(modes), axis=0))
        starts = np.tile(0.01 * rng.standard_normal(problem.dimension), (count * len(modes), 1))
        is_large = len(starts) * max(problem.dimension, problem.mode_count) > _MOST_VALUES / 10
        ended = descend(each, starts, np.tile(modes, count), 2 if is_large else 12)
        with np.errstate(all="ignore"):
            found = (ended.values - np.vecdot(ended.u, ended.gradients)) / row_norms(ended.gradients)
        betas[:, modes] = np.nan_to_num(found, nan=-LARGEST_BETA).clip(-1e6, 1e6).reshape(count, -1)
    return combine(problem.event, betas)


def margin_search(problem: LimitState, beta: float, rng: np.random.Generator) -> Search:
    """For the least margin at distance `beta`; with no random variable, for the margin itself."""
    modes, seed = np.array(modes_of(problem.event), dtype=int), int(rng.integers(1 << 62))

    def search(box: Box, side: int, hints: Floats | None = None) -> BoxExtreme:
        own = np.random.default_rng(seed)
        points = box.candidates(64 if problem.dimension else 2048, own, hints)
        try:
            known = np.zeros((len(modes), 0))
            if problem.dimension:
                known = least_on_sphere(problem.with_parameters(box.centre), modes, np.full(len(modes), beta), own).u
            return find_extreme(partial(_least_margins, problem, known, beta), box, -side, points)
        except CallsExhausted:
            return BoxExtreme(box.centre, np.nan, CUT_SHORT)

    return search


def _least_margins(problem: LimitState, known: Floats, beta: float, configurations: Floats) -> Floats:
    """Each mode is followed from its steepest descent, and from its point in `known`."""
    count, modes = len(configurations), np.array(modes_of(problem.event), dtype=int)
    if not problem.dimension:
        return problem.with_parameters(configurations).margin(np.zeros((count, 0)))
    each, which = problem.with_parameters(np.repeat(configurations, len(modes), axis=0)), np.tile(modes, count)
    steepest = -np.sign(beta) * each.mode_gradients(np.zeros((len(which), problem.dimension)), which)[1]
    ends = [
        descend_on_sphere(each, starts, which, np.full(len(which), beta), 30).values
        for starts in (steepest, np.tile(known, (count, 1)))
    ]
    return np.asarray((np.fmin if beta > 0 else np.fmax)(*ends).reshape(count, -1).min(axis=1))
