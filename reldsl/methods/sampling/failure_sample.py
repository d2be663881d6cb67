"""What each way of exploring has seen of the failure region."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.auto.stratified import Partition
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.mixture import Mixture
from reldsl.methods.sampling.subset_run import SubsetRun
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.engine import block_size

_MOST_KEPT_VALUES = 4_000_000
_CHAIN_REDUNDANCY = 2


@dataclass(frozen=True)
class Evidence:
    """Failed points (n, K), each with the probability that it stands for, so that `weights` sum to a rough pf.

    `error` is that sum's relative standard error, and `worth` the number of independent points that they match.
    """

    source: str
    points: Floats
    weights: Floats
    error: float
    worth: float

    @property
    def pf(self) -> float:
        return float(self.weights.sum())

    @property
    def at_least(self) -> float:
        """A value that pf is very unlikely to be under. Few points can overshoot by any factor, though rarely."""
        return self.pf * math.exp(-4 * self.error) if self.worth >= 8 else self.pf / 100


def from_mixture(problem: LimitState, mixture: Mixture, rng: np.random.Generator, count: int) -> Evidence:
    found, size = [], block_size(problem)
    for done in range(0, count, size):
        u = mixture.draw(rng, problem.dimension, min(size, count - done))
        found.append(u[:, ~(problem.margin(u.T) > 0)])
    points = np.hstack(found)
    scores = mixture.importance(points)
    tally = Tally.of(np.append(scores, np.zeros(count - len(scores))))
    kept = np.argsort(-scores, kind="stable")[: min(np.count_nonzero(scores), _MOST_KEPT_VALUES // problem.dimension)]
    return Evidence("a pilot run", points[:, kept], scores[kept] / count, tally.relative_error, tally.effective_hits)


def from_subset(run: SubsetRun) -> Evidence:
    count = len(run.failures)
    weights = np.full(count, run.pf / max(count, 1))
    return Evidence(
        "subset simulation",
        run.failures.T,
        weights,
        run.relative_error + 0.1,
        count / (_CHAIN_REDUNDANCY + len(run.levels)),
    )


def from_boxes(problem: LimitState, boxes: Partition, rng: np.random.Generator, count: int) -> Evidence:
    both = boxes.failed + boxes.undecided
    u = both.draw(rng, count)
    points = u[:, ~(problem.margin(u.T) > 0)]
    hits = points.shape[1]
    return Evidence(
        "sampling the undecided boxes", points, np.full(hits, both.total / count), max(hits, 1) ** -0.5, hits
    )


def reference_pf(evidence: Sequence[Evidence]) -> float:
    """Every way of exploring can miss a region and none invents one, so the largest sound estimate is the best."""
    sound = [seen.pf for seen in evidence if seen.worth >= 8]
    return max(sound or [seen.pf for seen in evidence], default=0.0)


def relative_variance(mixture: Mixture, evidence: Sequence[Evidence]) -> float:
    """The variance of one sample's score over pf squared, by the evidence that is least kind to the mixture.

    Points found in other ways show the regions that the mixture itself would seldom reach.
    """
    pf = reference_pf(evidence)
    moments = [
        np.minimum(seen.weights / pf, 0.1) @ (mixture.importance(seen.points) / pf) for seen in evidence if seen.pf
    ]
    return max(float(max(moments, default=math.inf)) - 1, 0.05)
