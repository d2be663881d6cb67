"""The routes of `auto` that sample. Each explores as little as it can, and then estimates from fresh samples.

Routes are compared by v, the variance of one sample over pf squared, since rtol takes v (1.96 / rtol)^2 samples.
For crude Monte Carlo v = 1 / pf - 1. The numbers that choose between routes are working values, not derived ones.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.auto.box_plan import GOOD_VARIANCE, BoxPlan
from reldsl.methods.auto.conditional import conditional_sampler
from reldsl.methods.auto.exploration import Exploration
from reldsl.methods.auto.layout import ModeLayout
from reldsl.methods.auto.nearest import MOST_STARTS
from reldsl.methods.estimate import Estimate
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.sampling.mixture import around_design_points
from reldsl.methods.simulation.engine import Sampler, sample, sample_with_tally
from reldsl.methods.simulation.monte_carlo import PLAIN, count_failures
from reldsl.methods.simulation.survey import DesignPointSurvey, rationed
from reldsl.methods.structure import Reduced
from reldsl.probability.normal import Z95

_FIRST_LOOK = 2000
"""Plain samples that show whether failure is common."""
_FEWEST_SEEN = 20
"""Failures among them from which their share is a usable guess at pf."""
_QUICK_COUNT = 50.0
"""v times the dimension, up to which counting takes less time than preparing anything better."""
_WORK = 4e8
"""The variable values that a run may draw before a slower-growing method is tried."""
_EXPLORING_SHARE = 0.5
"""The part of `max_calls` that all exploring together may spend. The rest is for the estimate itself."""
_BOUND_WORK = _WORK / 40
"""Less for a run that expects no failure."""
_CONDITIONAL_GAIN = 4
"""A conditional sample costs several plain ones, so its v must be this many times lower."""
_COUNTING_FAVOUR, _BOX_FAVOUR = 3, 2
"""Counting and boxes cannot miss a region, so they win against a mixture even at so many times its v."""
_KEPT_FAILURES = 200
"""Of each sample, for the search of the nearest design point."""
_LEAST_RUN, _FEWEST_SAMPLES = 0.6, 4000
"""A mixture's run takes this share of the predicted samples, and so many: a short one could miss the costly points."""
_HIDDEN_RTOL, _HIDDEN_WORK = 0.02, 5e7
"""Where failure was hidden, a run is at least as long as for this tolerance or half its own, to meet the rare heavy
weights; and it ends at so many values for all its slabs, some seconds."""
_OVERRUN, _LEAST_OVERRUN = 6, 1e5
"""Past this multiple of the prediction, and so many samples, the mixture is at fault and is fitted again."""


class Sampling:
    """What the routes learn of one limit state, for those after them. A route gives None to pass it on."""

    def __init__(self, problem: LimitState, options: Options, rng: np.random.Generator) -> None:
        self.problem, self.options, self.rng = problem, options, rng
        self.survey: DesignPointSurvey | None = None
        """The design points, if a route had to search for them."""
        self._reserve = (1 - _EXPLORING_SHARE) * problem.budget.remaining
        self._samples: list[FailureSample] = []
        self._boxes: BoxPlan | None = None

    @cached_property
    def _by_counting(self) -> float:
        """The v of crude Monte Carlo, from a first look."""
        problem = self.problem
        with self._exploring():
            first = count_failures(problem, self.rng, max(int(min(_FIRST_LOOK, problem.budget.remaining / 4)), 1))
            return 1 / first.mean - 1 if first.hits >= _FEWEST_SEEN else np.inf
        return np.inf

    @contextmanager
    def _exploring(self) -> Iterator[None]:
        budget = self.problem.budget
        with rationed(budget, 1.0 if budget.cap is None else max(1 - self._reserve / max(budget.remaining, 1), 0.0)):
            yield

    def _sample(self, sampler: Sampler) -> Estimate:
        return sample(self.problem, sampler, self.options, self.rng)

    def conditional(self, layout: ModeLayout) -> Estimate | None:
        """Conditional Monte Carlo, if a pilot shows that it beats counting."""
        sampler = None
        if self._by_counting * self.problem.dimension > _QUICK_COUNT:
            with self._exploring():
                wanted = min(self._by_counting / _CONDITIONAL_GAIN, GOOD_VARIANCE)
                sampler = conditional_sampler(self.problem, layout, self.options.rtol, wanted, self.rng)
        return replace(self._sample(sampler), basis="proved") if sampler else None

    def counting(self) -> Estimate | None:
        """Crude Monte Carlo, if failure is common."""
        return self._sample(PLAIN) if self._by_counting <= GOOD_VARIANCE else None

    def cut_boxes(self, forms: Iterable[Reduced]) -> None:
        """Keeps the best partition among these forms of the limit state, for the routes that follow."""
        with self._exploring():
            self._boxes = BoxPlan.best(forms, self.options, self.rng)

    def stratified(self, forms: Iterable[Reduced]) -> Estimate | None:
        """Sampling of the boxes that interval arithmetic leaves undecided, if those hold little besides pf."""
        self.cut_boxes(forms)
        return self._boxes.estimate(self.options, self.rng) if self._boxes and self._boxes.suits(self.options) else None

    def failed_points(self) -> Floats:
        """(K, n) the failures that the routes have seen nearest to the origin."""
        seen = [each.u[np.argsort(row_norms(each.u))[:_KEPT_FAILURES]] for each in self._samples]
        seen += [self._boxes.failed_points(_KEPT_FAILURES)] if self._boxes else []
        return np.vstack([np.zeros((0, self.problem.dimension)), *seen])

    def explore(self) -> Exploration | None:
        """As far as the calls allow."""
        problem, boxes, exploration = self.problem, self._boxes, None
        if boxes and boxes.reduced.problem.dimension == problem.dimension:
            self._samples.append(boxes.pilot)
        with self._exploring():
            exploration = Exploration(problem, DesignPointSurvey.of(problem, self.rng), self._samples, self.rng)
            self.survey = exploration.survey
            exploration.explore(self.options.rtol, self.failed_points()[:: _KEPT_FAILURES // MOST_STARTS])
        return exploration

    def importance(self) -> Estimate:
        """Explores, and then takes the best way that is known. It always answers."""
        problem, exploration = self.problem, self.explore()
        if exploration is not None and exploration.mixture is not None:
            return self._after_exploring(exploration)
        if self._boxes is not None:
            return self._boxes.estimate(self.options, self.rng)
        if exploration is not None and exploration.design_points and problem.budget.cap is not None:
            aimed = self._sample(Sampler("importance", around_design_points(exploration.design_points).score))
            return aimed.doubting("max_calls left no room to explore, so only the design points were sampled")
        # Where exploring saw no failure, counting can only give an upper bound, and need not go on for long.
        return self._sample(replace(PLAIN, most_calls=_BOUND_WORK / problem.dimension if exploration else None))

    def _after_exploring(self, exploration: Exploration) -> Estimate:
        problem, options = self.problem, self.options
        variances = {
            "monte_carlo": (1 / exploration.pf - 1) / _COUNTING_FAVOUR,
            "stratified": self._boxes.variance / _BOX_FAVOUR if self._boxes else np.inf,
            "importance": exploration.variance,
        }
        best = min(variances, key=variances.__getitem__)
        work = variances[best] * (Z95 / options.rtol) ** 2 * problem.dimension
        if work > _WORK and not exploration.hidden and options.samples is None and problem.budget.cap is None:
            from reldsl.methods.simulation.subset import subset

            estimate = subset(problem, options, self.rng)
        elif best == "stratified" and self._boxes is not None:
            return self._boxes.estimate(options, self.rng)
        else:
            estimate = self._sample_mixture(exploration) if best == "importance" else self._sample(PLAIN)
        return _cross_checked(estimate.with_findings(exploration.findings), exploration.samples, self._boxes)

    def _sample_mixture(self, exploration: Exploration) -> Estimate:
        """A run that meets a region its density neglects is learnt from and repeated, once."""
        problem, options = self.problem, self.options
        for is_repeat in (False, True):
            assert exploration.mixture is not None
            for_hidden = np.clip(_HIDDEN_RTOL, options.rtol / 2, options.rtol)
            needed = exploration.samples_needed(for_hidden if exploration.hidden else options.rtol)
            fewest = int(min(max(_LEAST_RUN * needed, _FEWEST_SAMPLES), _WORK / problem.dimension))
            most = None if is_repeat else max(_OVERRUN * needed, _LEAST_OVERRUN)
            if exploration.hidden:
                most = _HIDDEN_WORK / (problem.dimension + problem.mode_count) / (1 + len(exploration.hidden))
                fewest = int(min(fewest, most / 2))
            sampler = Sampler("importance", exploration.mixture.score, fewest=fewest, most_calls=most)
            estimate, tally = sample_with_tally(problem, sampler, options, self.rng)
            is_sized = options.samples or problem.budget.cap is not None
            if is_repeat or is_sized or exploration.hidden or estimate.status == "ok" or tally.undefined_count:
                break
            exploration.look_again(tally.count, options.rtol)
        return estimate


def _cross_checked(estimate: Estimate, samples: list[FailureSample], boxes: BoxPlan | None) -> Estimate:
    """`ok` stands only if nothing that was seen on the way contradicts the interval."""
    if boxes is not None and not (estimate.high >= boxes.bounds()[0] and estimate.low <= boxes.bounds()[1]):
        reason = "the estimate lies outside the bounds that interval arithmetic proves; use monte_carlo"
        return estimate.doubting(reason)
    strongest = max([*samples, *([boxes.pilot] if boxes else [])], key=lambda seen: seen.at_least)
    if strongest.at_least > estimate.high:
        return estimate.doubting(
            f"{strongest.source} gave about {strongest.pf:.2g}, so a part of the failure region may be missed; "
            "compare with method subset or monte_carlo"
        )
    return estimate
