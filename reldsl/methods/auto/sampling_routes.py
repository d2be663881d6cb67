"""The routes of `auto` that sample. Each explores as little as it can, and then estimates from fresh samples.

Routes are compared by v, the variance of one sample over pf squared, since rtol takes v (1.96 / rtol)^2 samples.
For crude Monte Carlo v = 1 / pf - 1. For undecided boxes U, of which a share q fails, v = (P(U) / pf)^2 q (1 - q).
The numbers that choose between routes are working values, not derived ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from reldsl.methods.auto import stratified
from reldsl.methods.auto.conditional import conditional_sampler
from reldsl.methods.auto.exact import ROUNDING
from reldsl.methods.auto.exploration import Exploration
from reldsl.methods.auto.fitting import USABLE_SIZE
from reldsl.methods.auto.layout import ModeLayout
from reldsl.methods.auto.stratified import Partition
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.sampling.mixture import around_design_points
from reldsl.methods.simulation.engine import Sampler, sample, sample_with_tally
from reldsl.methods.simulation.monte_carlo import PLAIN, count_failures
from reldsl.methods.simulation.survey import DesignPointSurvey, rationed
from reldsl.probability.normal import Z95

_FIRST_LOOK = 2000
"""Plain samples that show whether failure is common."""
_FEWEST_SEEN = 20
"""Failures among them from which their share is a usable guess at pf."""
_GOOD_VARIANCE = 8.0
"""One sample's variance over pf squared, up to which a simple and safe way is preferred to a fitted one."""
_QUICK_COUNT = 50.0
"""That variance times the dimension, up to which counting takes less time than preparing anything better."""
_WORK = 4e8
"""The variable values that a run may draw before a slower-growing method is tried."""
_EXPLORING_SHARE = 0.5
"""The part of `max_calls` that all exploring together may spend. The rest is for the estimate itself."""
_BOUND_WORK, _BOX_WORK = _WORK / 40, _WORK / 20
"""Less for a run that expects no failure, and for boxes, whose proved bounds hold however early it stops."""
_CONDITIONAL_GAIN = 4
"""A conditional sample costs several plain ones, so its v must be this many times lower."""
_COUNTING_FAVOUR, _BOX_FAVOUR = 3, 2
"""Counting and boxes cannot miss a region, so they win against a mixture even at so many times its v."""
_SAMPLES_A_BOX, _BOX_RANGE = 6, (3000, 1e5)
"""One box is allowed for so many samples at v = 1, within this range, so that proving does not outlast sampling."""
_FEW_DIMENSIONS, _MORE_BOXES = 3, 3
"""In so few variables a cut decides much more, so this many times the boxes are allowed."""
_FAILING_SHARES, _LEAST_RESOLVED = (0.01, 0.5), 1e-6
"""The guess at q is kept in this range, as a pilot can make v look too low; under this share of P(U), pf is lost."""
_LEAST_RUN, _FEWEST_SAMPLES = 0.6, 4000
"""A mixture's run takes this share of the predicted samples, and so many: a short one could miss the costly points."""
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
        self._partition: Partition | None = None
        # The variance of one sample over pf squared, by counting and by boxes.
        self._by_counting = self._by_boxes = np.inf
        with self._exploring():
            first = count_failures(problem, rng, max(int(min(_FIRST_LOOK, problem.budget.remaining / 4)), 1))
            self._by_counting = 1 / first.mean - 1 if first.hits >= _FEWEST_SEEN else np.inf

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
                wanted = min(self._by_counting / _CONDITIONAL_GAIN, _GOOD_VARIANCE)
                sampler = conditional_sampler(self.problem, layout, self.options.rtol, wanted, self.rng)
        return self._sample(sampler) if sampler else None

    def counting(self) -> Estimate | None:
        """Crude Monte Carlo, if failure is common."""
        return self._sample(PLAIN) if self._by_counting <= _GOOD_VARIANCE else None

    def stratified(self) -> Estimate | None:
        """Sampling of the boxes that interval arithmetic leaves undecided, if those hold little besides pf."""
        problem = self.problem
        with self._exploring():
            work = int(np.clip((Z95 / self.options.rtol) ** 2 / _SAMPLES_A_BOX, *_BOX_RANGE))
            work *= _MORE_BOXES if problem.dimension <= _FEW_DIMENSIONS else 1
            self._partition = partition = stratified.partition(problem, work, slack=1.0)
            if partition is not None and partition.undecided.total:
                self._samples.append(partition.failures(problem, self.rng, 2 * _FIRST_LOOK))
            self._by_boxes = _box_variance(partition, self._samples)
        if self._partition is None or self._by_boxes > _GOOD_VARIANCE:
            return None
        return self._sample_boxes(self._partition)

    def importance(self) -> Estimate:
        """Explores, and then takes the best way that is known. It always answers."""
        problem, options, exploration = self.problem, self.options, None
        with self._exploring():
            exploration = Exploration(problem, DesignPointSurvey.of(problem, self.rng), self._samples, self.rng)
            exploration.explore(options.rtol)
        if exploration is not None and exploration.mixture is not None:
            self.survey = exploration.survey
            return self._after_exploring(exploration)
        if self._partition is not None:
            return self._sample_boxes(self._partition)
        if exploration is not None and exploration.design_points and problem.budget.cap is not None:
            self.survey = exploration.survey
            aimed = self._sample(Sampler("importance", around_design_points(exploration.design_points).score))
            return aimed.doubting("max_calls left no room to explore, so only the design points were sampled")
        # Where exploring saw no failure, counting can only give an upper bound, and need not go on for long.
        return self._sample(replace(PLAIN, most_calls=_BOUND_WORK / problem.dimension if exploration else None))

    def _after_exploring(self, exploration: Exploration) -> Estimate:
        problem, options = self.problem, self.options
        variances = {
            "monte_carlo": (1 / exploration.pf - 1) / _COUNTING_FAVOUR,
            "stratified": self._by_boxes / _BOX_FAVOUR,
            "importance": exploration.variance,
        }
        best = min(variances, key=variances.__getitem__)
        work = variances[best] * (Z95 / options.rtol) ** 2 * problem.dimension
        if work > _WORK and options.samples is None and problem.budget.cap is None:
            from reldsl.methods.simulation.subset import subset

            estimate = subset(problem, options, self.rng)
        elif best == "stratified" and self._partition is not None:
            return self._sample_boxes(self._partition)
        else:
            estimate = self._sample_mixture(exploration) if best == "importance" else self._sample(PLAIN)
        return _cross_checked(estimate, exploration.samples, self._partition)

    def _sample_boxes(self, partition: Partition) -> Estimate:
        failed, undecided = partition.failed.total, partition.undecided.total
        if not undecided:
            exact = Estimate("stratified", failed, failed * (1 - ROUNDING), min(failed * (1 + ROUNDING), 1.0))
            reason = "failure is impossible, or rarer than 1e-300: interval arithmetic excludes it"
            return exact if failed else exact.noting(reason)
        sampler = Sampler("stratified", partition.undecided.score, binomial=True, offset=failed, scale=undecided)
        return self._sample(replace(sampler, most_calls=_BOX_WORK / self.problem.dimension))

    def _sample_mixture(self, exploration: Exploration) -> Estimate:
        """A run that meets a region its density neglects is learnt from and repeated, once."""
        problem, options = self.problem, self.options
        for is_repeat in (False, True):
            assert exploration.mixture is not None
            needed = exploration.samples_needed(options.rtol)
            fewest = int(min(max(_LEAST_RUN * needed, _FEWEST_SAMPLES), _WORK / problem.dimension))
            most = None if is_repeat else max(_OVERRUN * needed, _LEAST_OVERRUN)
            sampler = Sampler("importance", exploration.mixture.score, fewest=fewest, most_calls=most)
            estimate, tally = sample_with_tally(problem, sampler, options, self.rng)
            is_sized = options.samples or problem.budget.cap is not None
            if is_repeat or is_sized or estimate.status == "ok" or tally.undefined_count:
                break
            exploration.look_again(tally.count, options.rtol)
        return estimate


def _box_variance(partition: Partition | None, samples: list[FailureSample]) -> float:
    """The v of sampling the undecided boxes, by the pilot that is first among `samples`."""
    if partition is None or not samples:
        return np.inf if partition is None else 0.0
    failed, undecided = partition.failed.total, partition.undecided.total
    pf = max(samples[0].pf if samples[0].effective_size >= USABLE_SIZE else 0.0, failed)
    share = float(np.clip((pf - failed) / undecided, *_FAILING_SHARES))
    return (undecided / pf) ** 2 * share * (1 - share) if pf > _LEAST_RESOLVED * undecided else np.inf


def _cross_checked(estimate: Estimate, samples: list[FailureSample], partition: Partition | None) -> Estimate:
    """`ok` stands only if nothing that was seen on the way contradicts the interval."""
    if partition is not None and not (
        estimate.high >= partition.failed.total and estimate.low <= partition.failed.total + partition.undecided.total
    ):
        reason = "the estimate lies outside the bounds that interval arithmetic proves; use monte_carlo"
        return estimate.doubting(reason)
    strongest = max(samples, key=lambda seen: seen.at_least)
    if strongest.at_least > estimate.high:
        return estimate.doubting(
            f"{strongest.source} gave about {strongest.pf:.2g}, so a part of the failure region may be missed; "
            "compare with method subset or monte_carlo"
        )
    return estimate
