"""The routes of `auto` that sample. Each explores as little as it can, and then estimates from fresh samples."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from reldsl.methods.auto import stratified
from reldsl.methods.auto.conditional import conditional_sampler
from reldsl.methods.auto.exploration import Exploration
from reldsl.methods.auto.layout import Layout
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
"""The part of `max_calls` that all exploring together may spend."""


class Sampling:
    """What the routes learn of one limit state, for those after them. A route gives None to pass it on."""

    def __init__(self, problem: LimitState, options: Options, rng: np.random.Generator) -> None:
        self.problem, self.options, self.rng = problem, options, rng
        self.survey: DesignPointSurvey | None = None
        """The design points, if a route had to search for them."""
        self._reserve = (1 - _EXPLORING_SHARE) * problem.budget.remaining
        self._samples: list[FailureSample] = []
        self._partition: stratified.Partition | None = None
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

    def conditional(self, layout: Layout) -> Estimate | None:
        sampler = None
        if self._by_counting * self.problem.dimension > _QUICK_COUNT:
            with self._exploring():
                wanted = min(self._by_counting / 4, _GOOD_VARIANCE)
                sampler = conditional_sampler(self.problem, layout, self.options.rtol, wanted, self.rng)
        return self._sample(sampler) if sampler else None

    def counting(self) -> Estimate | None:
        return self._sample(PLAIN) if self._by_counting <= _GOOD_VARIANCE else None

    def stratified(self) -> Estimate | None:
        problem = self.problem
        with self._exploring():
            work = int(np.clip((Z95 / self.options.rtol) ** 2 / 6, 3000, 1e5)) * (1 if problem.dimension > 3 else 3)
            self._partition = partition = stratified.partition(problem, work, slack=1.0)
            if partition is not None and partition.undecided.total:
                self._samples.append(partition.failures(problem, self.rng, 2 * _FIRST_LOOK))
            self._by_boxes = _box_variance(partition, self._samples)
        if self._partition is None or self._by_boxes > _GOOD_VARIANCE:
            return None
        return _stratified(problem, self._partition, self.options, self.rng)

    def importance(self) -> Estimate:
        problem, options, exploration = self.problem, self.options, None
        with self._exploring():
            exploration = Exploration(problem, DesignPointSurvey.of(problem, self.rng), self._samples, self.rng)
            exploration.explore(options.rtol)
        if exploration is not None and exploration.mixture is not None:
            self.survey = exploration.survey
            return _after_exploring(problem, exploration, self._partition, self._by_boxes, options, self.rng)
        if self._partition is not None:
            return _stratified(problem, self._partition, options, self.rng)
        if exploration is not None and exploration.anchors and problem.budget.cap is not None:
            self.survey = exploration.survey
            aimed = self._sample(Sampler("importance", around_design_points(exploration.anchors).score))
            return aimed.doubting("max_calls left no room to explore, so only the design points were sampled")
        # Where exploring saw no failure, counting can only give an upper bound, and need not go on for long.
        return self._sample(replace(PLAIN, most_calls=_WORK / 40 / problem.dimension if exploration else None))


def _after_exploring(
    problem: LimitState,
    exploration: Exploration,
    partition: stratified.Partition | None,
    by_boxes: float,
    options: Options,
    rng: np.random.Generator,
) -> Estimate:
    # Counting cannot be misled, so it wins even at some more cost.
    variances = {
        "monte_carlo": (1 / exploration.pf - 1) / 3,
        "stratified": by_boxes / 2,
        "importance": exploration.variance,
    }
    best = min(variances, key=variances.__getitem__)
    work = variances[best] * (Z95 / options.rtol) ** 2 * problem.dimension
    if work > _WORK and options.samples is None and problem.budget.cap is None:
        from reldsl.methods.simulation.subset import subset

        estimate = subset(problem, options, rng)
    elif best == "importance":
        estimate = _by_mixture(problem, exploration, options, rng)
    elif best == "stratified" and partition is not None:
        return _stratified(problem, partition, options, rng)
    else:
        estimate = sample(problem, PLAIN, options, rng)
    return _confronted(estimate, exploration.samples, partition)


def _box_variance(partition: stratified.Partition | None, samples: list[FailureSample]) -> float:
    if partition is None or not samples:
        return np.inf if partition is None else 0.0
    failed, undecided = partition.failed.total, partition.undecided.total
    pf = max(samples[0].pf if samples[0].effective_size >= 5 else 0.0, failed)
    share = min(max((pf - failed) / undecided, 0.01), 0.5)
    return (undecided / pf) ** 2 * share * (1 - share) if pf > 1e-6 * undecided else np.inf


def _stratified(
    problem: LimitState, partition: stratified.Partition, options: Options, rng: np.random.Generator
) -> Estimate:
    failed, undecided = partition.failed.total, partition.undecided.total
    if not undecided:
        reason = "" if failed else "failure is impossible, or rarer than 1e-300: interval arithmetic excludes it"
        exact = Estimate("stratified", failed, failed * (1 - 1e-12), min(failed * (1 + 1e-12), 1.0))
        return exact.noting(reason) if reason else exact
    sampler = Sampler("stratified", partition.undecided.score, binomial=True, offset=failed, scale=undecided)
    return sample(problem, replace(sampler, most_calls=_WORK / 20 / problem.dimension), options, rng)


def _by_mixture(problem: LimitState, exploration: Exploration, options: Options, rng: np.random.Generator) -> Estimate:
    """A run that meets a region its density neglects is learnt from and repeated, once."""
    for attempt in range(2):
        assert exploration.mixture is not None
        # The exploration's own figure for the variance sets the least run: a short one could miss the costly points.
        fewest = int(min(max(0.6 * exploration.samples_needed(options.rtol), 4000), _WORK / problem.dimension))
        most = None if attempt else max(6 * exploration.samples_needed(options.rtol), 1e5)
        sampler = Sampler("importance", exploration.mixture.score, fewest=fewest, most_calls=most)
        estimate, tally = sample_with_tally(problem, sampler, options, rng)
        if estimate.status == "ok" or tally.undefined_count or options.samples or problem.budget.cap is not None:
            break
        if not attempt:
            exploration.look_again(tally.count, options.rtol)
    return estimate


def _confronted(estimate: Estimate, samples: list[FailureSample], partition: stratified.Partition | None) -> Estimate:
    """`ok` stands only if nothing that was seen on the way contradicts the interval."""
    if partition is not None and not (
        estimate.high >= partition.failed.total and estimate.low <= partition.failed.total + partition.undecided.total
    ):
        return estimate.doubting(
            "the estimate lies outside the bounds that interval arithmetic proves; use monte_carlo"
        )
    strongest = max(samples, key=lambda seen: seen.at_least)
    if strongest.at_least > estimate.high:
        return estimate.doubting(
            f"{strongest.source} gave about {strongest.pf:.2g}, so a part of the failure region may be missed; "
            "compare with method subset or monte_carlo"
        )
    return estimate
