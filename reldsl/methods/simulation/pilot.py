"""Failures found by other means than a method's own, against which its result is checked."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.mixture import Mixture, Spheres, around_design_points, widening
from reldsl.methods.sampling.subset_run import run_levels
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.engine import block_size
from reldsl.methods.simulation.survey import Survey, rationed

_MOST_VALUES = 4_000_000


def tolerance_of(options: Options) -> float:
    """The relative error that a check should be able to see."""
    return min(options.rtol if options.samples is None else 1 / math.sqrt(options.samples), 0.2)


@dataclass(frozen=True)
class Witnesses:
    """Failure points (K, n), and the probability that each stands for."""

    u: Floats
    weights: Floats

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    def thinned(self, count: int, rng: np.random.Generator) -> Witnesses:
        """At most `count` of them, by systematic resampling."""
        if len(self.u) <= count:
            return self
        marks = (np.arange(count) + rng.random()) / count
        ends = np.cumsum(self.weights / self.total)
        rows, repeats = np.unique(np.searchsorted(ends[:-1], marks), return_counts=True)
        return Witnesses(self.u[rows], repeats * self.total / count)


def find_witnesses(problem: LimitState, survey: Survey, tolerance: float, rng: np.random.Generator) -> Witnesses:
    """By importance sampling and, unless calls are dear, by a subset run: each finds regions that the other misses."""
    found = [Witnesses(np.zeros((0, problem.dimension)), np.zeros(0))]
    most = max(_MOST_VALUES // problem.dimension, 200)
    with rationed(problem.budget, 0.15):
        count = 60 if problem.expensive else min(max(400 / tolerance, 4000), most)
        found += _weighted_failures(problem, survey, int(min(count, problem.budget.remaining / 3)), rng)
        found = [_joined(found)]
        count = int(min(max(30 / tolerance, 1000), most, problem.budget.remaining / 25))
        if not problem.expensive and count >= 50:
            run = run_levels(partial(survey.guide.margin, problem), problem.dimension, rng, count, faces=survey.faces)
            found.append(Witnesses(run.failures, np.full(len(run.failures), run.pf / max(len(run.failures), 1))))
    pooled = _joined(found)
    if not pooled.total:
        return Witnesses(pooled.u[:0], pooled.weights[:0])
    # Either search errs by missing something, so the larger total is the better guess.
    pooled = replace(pooled, weights=pooled.weights * (max(part.total for part in found) / pooled.total))
    kept = 20 if problem.expensive else min(20 / tolerance, 2000, max(problem.budget.remaining / 1000, 10))
    return pooled.thinned(int(kept), rng)


def _joined(parts: list[Witnesses]) -> Witnesses:
    return Witnesses(np.vstack([part.u for part in parts]), np.concatenate([part.weights for part in parts]))


def _weighted_failures(
    problem: LimitState, survey: Survey, count: int, rng: np.random.Generator
) -> Iterator[Witnesses]:
    origin, size = np.zeros((1, problem.dimension)), block_size(problem)
    wide = [(Spheres(origin, widening(problem.dimension, beta)), 0.1) for beta in (0, 3, 5)]
    mixture = Mixture.of([*(around_design_points(survey.ahead).parts(0.7) if survey.ahead else []), *wide])
    for done in range(0, count, size):
        u = mixture.draw(rng, problem.dimension, min(size, count - done))
        failed = u[:, ~(problem.margin(u.T) > 0)]
        yield Witnesses(failed.T, mixture.importance(failed) / count)


def least_probability(problem: LimitState, survey: Survey, count: int, rng: np.random.Generator) -> float:
    """A value that pf almost surely exceeds, from `count` points of importance sampling."""
    blocks = _weighted_failures(problem, survey, count, rng)
    weights = np.concatenate([np.zeros(0), *(block.weights for block in blocks)])
    if not weights.any():
        return 0.0
    # Capped weights can only lower the mean, and a few large ones would otherwise swamp the bound.
    caps = np.quantile(weights, [0.5, 0.8, 0.95, 0.99, 0.999, 1])
    tallies = [replace(Tally.of(np.minimum(weights, cap)), count=count) for cap in caps]
    return max(tally.total * math.exp(-3.5 * tally.relative_error) * (tally.effective_hits >= 10) for tally in tallies)


def nothing_found(method: str, trials: int, what: str) -> Estimate:
    """The bound that holds where none of `trials` independent tries met a failure."""
    high = Tally(trials).binomial_interval()[1]
    return Estimate(method, 0.0, 0.0, high).doubting(
        f"{what}: pf is below {high:.2g}, and failure may be impossible; use method auto, or raise samples or max_calls"
    )
