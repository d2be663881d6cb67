"""Failures found by other means than a method's own, against which its result is checked."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.failure_sample import MOST_KEPT_VALUES, FailureSample
from reldsl.methods.sampling.mixture import Mixture, around_design_points, defensive
from reldsl.methods.sampling.subset_run import run_levels
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.engine import FEWEST_HITS
from reldsl.methods.simulation.survey import DesignPointSurvey, rationed

_WIDE_BETAS, _WIDE_SHARE = (0, 3, 5), 0.3
"""The reaches and the weight of the defensive densities. The weight is high, as a check looks for what was missed."""
_SOLVER_DRAWS, _SOLVER_KEPT = 60, 20
"""Points drawn, and failures kept, where each costs a solver's call. More would cost as much as the method itself."""
_PILOT_SHARE = 0.15
"""Of the calls that remain under `max_calls`. More would starve the method that the pilot is to check."""
_CAP_QUANTILES, _SURE_ERRORS = (0.5, 0.8, 0.95, 0.99, 0.999, 1), 3.5
"""Where `least_probability` caps the weights, and the standard errors that it takes off. With fewer, the best of
these six tries would raise false alarms.
"""


def tolerance_of(options: Options) -> float:
    """The relative error that a check should be able to see."""
    return min(options.rtol if options.samples is None else 1 / math.sqrt(options.samples), 0.2)


def pilot_failures(
    problem: LimitState, survey: DesignPointSurvey, tolerance: float, rng: np.random.Generator
) -> FailureSample:
    """A sample of the failure region, large enough to show a relative error of `tolerance`; perhaps empty.

    It comes from importance sampling and, unless calls are dear, a subset run: each finds what the other misses.
    """
    nothing = FailureSample(np.zeros((0, problem.dimension)), np.zeros(0))
    found, most = [nothing], max(MOST_KEPT_VALUES // problem.dimension, 200)
    with rationed(problem.budget, _PILOT_SHARE):
        count = _SOLVER_DRAWS if problem.expensive else min(max(400 / tolerance, 4000), most)
        found.append(_drawn(problem, survey, int(min(count, problem.budget.remaining / 3)), rng))
        count = int(min(max(30 / tolerance, 1000), most, problem.budget.remaining / 25))
        if not problem.expensive and count >= 50:
            run = run_levels(partial(survey.guide.margin, problem), problem.dimension, rng, count, faces=survey.faces)
            found.append(FailureSample.of_subset_run(run))
    if not (pooled := FailureSample.joined(found)).pf:
        return nothing
    # Either search errs by missing something, so the larger total is the better guess.
    pooled = replace(pooled, weights=pooled.weights * (max(part.pf for part in found) / pooled.pf))
    kept = _SOLVER_KEPT if problem.expensive else min(20 / tolerance, 2000, max(problem.budget.remaining / 1000, 10))
    return pooled.thinned(int(kept), rng)


def _drawn(problem: LimitState, survey: DesignPointSurvey, count: int, rng: np.random.Generator) -> FailureSample:
    near = around_design_points(survey.ahead).parts(1 - _WIDE_SHARE) if survey.ahead else []
    mixture = Mixture.of([*near, *defensive(problem.dimension, _WIDE_BETAS, _WIDE_SHARE)])
    return FailureSample.drawn(problem, mixture, rng, count)


def least_probability(problem: LimitState, survey: DesignPointSurvey, count: int, rng: np.random.Generator) -> float:
    """A value that pf almost surely exceeds, from `count` points of importance sampling."""
    if not (weights := _drawn(problem, survey, count, rng).weights).any():
        return 0.0
    # Capped weights can only lower the mean, and a few large ones would otherwise swamp the bound.
    caps = np.quantile(weights, _CAP_QUANTILES)
    tallies = [replace(Tally.of(np.minimum(weights, cap)), count=count) for cap in caps]
    sound = [tally for tally in tallies if tally.effective_hits >= FEWEST_HITS]
    return max((tally.total * math.exp(-_SURE_ERRORS * tally.relative_error) for tally in sound), default=0.0)


def nothing_found(method: str, trials: int, what: str) -> Estimate:
    """The bound that holds where none of `trials` independent tries met a failure."""
    high = Tally(trials).binomial_interval()[1]
    return Estimate(method, 0.0, 0.0, high).doubting(
        f"{what}: pf is below {high:.2g}, and failure may be impossible; use method auto, or raise samples or max_calls"
    )
