"""Chooses the variables in which to cut boxes, and how many boxes to cut before sampling the rest.

For undecided boxes U, of which a share q fails, one sample's variance over pf squared is v = (P(U) / pf)^2 q (1 - q).
Reaching rtol takes v (1.96 / rtol)^2 samples. Cutting goes on while it lowers that by more than it costs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.auto.exact import ROUNDING
from reldsl.methods.auto.stratified import Partition
from reldsl.methods.estimate import Estimate
from reldsl.methods.options import Options
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.simulation.engine import Sampler, sample
from reldsl.methods.structure import Reduced
from reldsl.probability.normal import Z95

GOOD_VARIANCE = 8.0
"""The v up to which sampling is quick enough that nothing better is sought."""
_SAMPLES_A_BOX, _FIRST_BOXES = 6, (3000, 1e5)
"""A box costs about so many samples. The first stage takes as long as a run at v = 1, within this range."""
_FEW_DIMENSIONS, _MORE_BOXES = 3, 3
"""In so few variables a cut decides much more, so the first stage has this many times the boxes."""
_GROWTH, _MOST_CORNERS, _PROGRESS = 3, 6e5, 0.6
"""Each later stage has so many times the boxes, up to this many coordinates. One that leaves more than this share of
the undecided probability ends the cutting. None of them depends on `rtol`, so a looser one looks no less far."""
_PILOT = 4000
"""Points from which q is guessed."""
_MOST_SAMPLES = 1.5e6
"""A proof is worth so many samples, under a second, even where a fitted density would need fewer."""
_MOST_VALUES = 2e7
"""Where no route is better, boxes stop after so many coordinates: their bounds hold however early that is."""
_TABLE_SHARE = 0.05
"""The part of the tolerance that may lie beyond the reach of a tabulated sum."""


@dataclass(frozen=True)
class BoxPlan:
    """A partition of a `reduced` limit state, and the failures of a `pilot` run in its undecided boxes."""

    reduced: Reduced
    partition: Partition
    pilot: FailureSample
    pf: float
    """A guess from below."""
    variance: float

    @classmethod
    def best(cls, forms: Iterable[Reduced], options: Options, rng: np.random.Generator) -> BoxPlan | None:
        """`forms` are the same limit state in ever fewer variables. None if ranges prove nothing of it."""
        at_unit_variance, plans, boxes = (Z95 / options.rtol) ** 2, [], 0
        for reduced in forms:
            if (whole := Partition.whole(reduced.problem)) is None:
                return None
            boxes = int(np.clip(at_unit_variance / _SAMPLES_A_BOX, *_FIRST_BOXES))
            boxes *= _MORE_BOXES if reduced.problem.dimension <= _FEW_DIMENSIONS else 1
            plans.append(cls._of(reduced, whole.refined(reduced.problem, boxes), rng))
            if plans[-1].variance <= GOOD_VARIANCE and plans[-1]._tables_reach(options.rtol):
                return plans[-1]
        while plans:
            plan = plans.pop()
            problem, more = plan.reduced.problem, boxes * _GROWTH
            while plan.variance > max(GOOD_VARIANCE, more * _SAMPLES_A_BOX / at_unit_variance):
                if more * problem.dimension > _MOST_CORNERS:
                    break
                before = plan.partition.undecided.total
                plan, more = cls._of(plan.reduced, plan.partition.refined(problem, more, True), rng), more * _GROWTH
                if plan.partition.undecided.total > _PROGRESS * before:
                    break
            if plan._tables_reach(options.rtol):
                return plan
        return None

    @classmethod
    def _of(cls, reduced: Reduced, partition: Partition, rng: np.random.Generator) -> BoxPlan:
        problem, failed, undecided = reduced.problem, partition.failed.total, partition.undecided.total
        count = int(min(_PILOT, problem.budget.remaining / 2)) if undecided else 0
        if not count:
            nothing = FailureSample(np.zeros((0, problem.dimension)), np.zeros(0))
            return cls(reduced, partition, nothing, failed, math.inf if undecided else 0.0)
        u = partition.undecided.draw(rng, count).T
        hits = len(u := u[~(problem.margin(u) > 0)])
        pilot = FailureSample(u, np.full(hits, undecided / count), max(hits, 1) ** -0.5, hits, "sampling the boxes")
        # A count may be off by its square root, and both pf and q are taken on the costly side.
        pf = failed + undecided * max(hits - math.sqrt(hits), 0) / count
        share = min((hits + math.sqrt(hits) + 1) / count, 0.5)
        is_seen = pf > ROUNDING * undecided
        return cls(reduced, partition, pilot, pf, (undecided / pf) ** 2 * share * (1 - share) if is_seen else math.inf)

    def _tables_reach(self, rtol: float) -> bool:
        return self.reduced.outside <= _TABLE_SHARE * rtol * self.pf

    def suits(self, options: Options) -> bool:
        """Whether its samples are few enough to take without looking for a quicker way."""
        most = min(_MOST_SAMPLES, self.reduced.problem.budget.remaining, options.samples or math.inf)
        return self.variance <= max(GOOD_VARIANCE, most / (Z95 / options.rtol) ** 2)

    def failed_points(self, most: int) -> Floats:
        """(K, n) failures near the origin in the original variables: of the pilot, and corners of failed boxes."""
        boxes = self.partition.failed
        u = np.vstack([self.pilot.u, np.clip(0, boxes.lower, boxes.upper)])
        nearest = u[np.argsort(np.vecdot(u, u), kind="stable")[:most]]
        return self.reduced.original(nearest)

    def bounds(self) -> tuple[float, float]:
        """The values between which pf is proved to lie."""
        failed = self.partition.failed.total
        return self._widened(failed * (1 - ROUNDING), (failed + self.partition.undecided.total) * (1 + ROUNDING))

    def _widened(self, low: float, high: float) -> tuple[float, float]:
        outside, error = self.reduced.outside, self.reduced.error
        return max(low * (1 - error) - outside, 0.0), min(high * (1 + error) + outside, 1.0)

    def estimate(self, options: Options, rng: np.random.Generator) -> Estimate:
        """From fresh samples in the undecided boxes."""
        problem, failed, undecided = self.reduced.problem, self.partition.failed.total, self.partition.undecided
        if not undecided.total:
            exact = Estimate("stratified", failed, *self.bounds(), basis="proved")
            reason = "failure is impossible, or rarer than 1e-300: interval arithmetic excludes it"
            return exact if failed else exact.noting(reason)
        most = _MOST_VALUES / problem.dimension
        sampler = Sampler("stratified", undecided.score, binomial=True, offset=failed, scale=undecided.total)
        rtol = options.rtol * (1 - _TABLE_SHARE * bool(self.reduced.outside)) - self.reduced.error
        found = sample(problem, replace(sampler, most_calls=most), replace(options, rtol=rtol), rng)
        low, high = self._widened(found.low, found.high)
        return replace(found, low=low, high=high, basis="proved")
