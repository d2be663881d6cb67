"""Weighted points of the failure region, however they were found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.mixture import Mixture
from reldsl.methods.sampling.subset_run import SubsetRun
from reldsl.methods.sampling.tally import Tally, block_size

MOST_KEPT_VALUES = 4_000_000
"""Coordinates in one sample, 32 MB. Of more, the heaviest points are kept."""
SOUND_SIZE = 8
"""Effective points from which a sample's total is taken as an estimate of pf."""
_CHAIN_REDUNDANCY = 2
"""Points of a subset run that are worth one independent point, besides one more for each level."""
_CHAIN_BIAS = 0.1
"""Added to a subset run's relative error, for the correlation between its levels."""
_STANDARD_ERRORS, _MOST_OVERSHOOT = 4, 100
"""By how much a sound and an unsound sample may exceed pf. Few points can overshoot by any factor, though rarely."""


@dataclass(frozen=True)
class FailureSample:
    """Failed points `u` (K, n), each with the probability that it stands for, so that `weights` sum to a rough pf.

    `error` is that sum's relative standard error, and `effective_size` the number of independent points that they
    match. `source` names the search in a message.
    """

    u: Floats
    weights: Floats
    error: float = math.inf
    effective_size: float = 0.0
    source: str = "a pilot run"

    @property
    def pf(self) -> float:
        """The rough estimate: the sum of the weights."""
        return float(self.weights.sum())

    @property
    def at_least(self) -> float:
        """A value that pf is very unlikely to be under."""
        is_sound = self.effective_size >= SOUND_SIZE
        return self.pf * math.exp(-_STANDARD_ERRORS * self.error) if is_sound else self.pf / _MOST_OVERSHOOT

    @classmethod
    def drawn(cls, problem: LimitState, mixture: Mixture, rng: np.random.Generator, count: int) -> FailureSample:
        """The failures among `count` points of importance sampling, the heaviest first."""
        found, size = [np.zeros((problem.dimension, 0))], block_size(problem)
        for done in range(0, count, size):
            u = mixture.draw(rng, problem.dimension, min(size, count - done))
            found.append(u[:, ~(problem.margin(u.T) > 0)])
        points = np.hstack(found)
        scores = mixture.importance(points)
        tally = replace(Tally.of(scores), count=count)
        kept = np.argsort(-scores, kind="stable")[: min(tally.hits, MOST_KEPT_VALUES // problem.dimension)]
        return cls(points.T[kept], scores[kept] / count, tally.relative_error, tally.effective_hits)

    @classmethod
    def of_subset_run(cls, run: SubsetRun) -> FailureSample:
        """The run's failures, equally weighted; empty where it reached none."""
        count = len(run.failures)
        weights, size = np.full(count, run.pf / max(count, 1)), count / (_CHAIN_REDUNDANCY + len(run.levels))
        return cls(run.failures, weights, run.relative_error + _CHAIN_BIAS, size, "subset simulation")

    @classmethod
    def joined(cls, samples: Sequence[FailureSample]) -> FailureSample:
        """All their points with the weights as they are, so the total is the sum of theirs."""
        return cls(np.vstack([each.u for each in samples]), np.concatenate([each.weights for each in samples]))

    def thinned(self, count: int, rng: np.random.Generator) -> FailureSample:
        """At most `count` of the points, with the same total."""
        if len(self.u) <= count:
            return self
        rows, repeats = np.unique(resampled(self.weights, count, rng), return_counts=True)
        return replace(self, u=self.u[rows], weights=repeats * self.pf / count)


def resampled(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """`count` rows in proportion to weights that are not all zero, by systematic resampling."""
    return np.searchsorted(np.cumsum(weights / weights.sum())[:-1], (np.arange(count) + rng.random()) / count)


def reference_pf(samples: Sequence[FailureSample]) -> float:
    """Every search can miss a region and none invents one, so the largest sound estimate is the best."""
    sound = [each.pf for each in samples if each.effective_size >= SOUND_SIZE]
    return max(sound or [each.pf for each in samples], default=0.0)
