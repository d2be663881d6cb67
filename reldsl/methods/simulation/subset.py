"""Subset simulation.

    pf = P(g <= b_1) prod_j P(g <= b_(j+1) | g <= b_j),    b_1 > b_2 > ... > b_m = 0

Au and Beck 2001; fixed levels after Botev and Kroese 2012 (recalled).

A pilot run chooses the levels and tunes the chains. With both fixed, fresh runs are unbiased, and the failures that
descend from one first-level sample are uncorrelated with those of another. Each first-level sample is therefore
one score for the engine, and the interval counts all correlation within and between levels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from reldsl.errors import UsageError
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.chains import Population, grow
from reldsl.methods.sampling.subset_run import LONGEST_CHAIN, SubsetLevel, SubsetRun, run_levels
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.engine import Sampler, sample_with_tally
from reldsl.methods.simulation.pilot import least_probability, nothing_found, tolerance_of
from reldsl.methods.simulation.survey import DesignPointSurvey, Guide, rationed
from reldsl.methods.survival import on_the_rarer_side
from reldsl.probability.normal import Z95

_PILOT, _SOLVER_PILOT = 2000, 100
"""Points in each level of the pilot run. Fewer choose the levels badly, which costs calls but brings no bias."""
_PILOT_WEIGHT = 200
"""How many points the pilot's share of a level counts for, so that a small block does not split wildly."""
_BLIND_VALUES = 4e7
"""Variable values at which a run gives up, where nothing has shown that failure is possible."""
_HOPELESS = 1e-12
"""Where the pilot got below this probability without a failure, fresh runs through its levels are not tried."""


@on_the_rarer_side
def subset(
    problem: LimitState, options: Options, rng: np.random.Generator, *, level_probability: float = 0.1
) -> Estimate:
    """Estimates pf through levels of about `level_probability` each; `samples` is the number of points in a level."""
    if not 0.01 <= level_probability <= 0.5:
        raise UsageError(f"level_probability must lie between 0.01 and 0.5, not {level_probability:g}; try 0.1")
    budget, survey = problem.budget, DesignPointSurvey.of(problem, rng)
    if survey.ahead and options.samples is None:
        depth = float(special.log_ndtr(-survey.ahead[0].beta)) / math.log(level_probability)
        budget.foresee((Z95 / options.rtol * int(depth)) ** 2 * (1 - level_probability) ** 2 / level_probability)

    count = _pilot_size(problem, options, level_probability)
    pilot = SubsetRun(1.0, False, np.zeros((0, problem.dimension)), math.inf)
    with rationed(budget, 0.5):
        margin, patience = partial(survey.guide.margin, problem), 2 if problem.expensive else 10
        pilot = run_levels(
            margin, problem.dimension, rng, count, level_probability, patience=patience, faces=survey.faces
        )
    calls_each = 1 + sum(1 - level.share for level in pilot.levels)
    needed = calls_each * (options.samples or count * (Z95 * pilot.relative_error / options.rtol) ** 2)
    if pilot.reached and options.samples is None:
        budget.foresee(needed / 2)
    checks = 100 if problem.expensive else min(max(min(90 / tolerance_of(options) ** 2, needed / 2), 2000), 300_000)
    least = least_probability(problem, survey, int(min(checks, budget.remaining / 10)), rng)

    if pilot.levels and pilot.pf < _HOPELESS and not pilot.reached:
        estimate = _unreached(pilot, count)
    else:
        splitting = _Splitting(survey.guide, pilot.levels)
        most_calls = None if pilot.reached or least else _BLIND_VALUES / max(problem.dimension, 2)
        sampler = Sampler("subset", splitting.score, calls_each, most_calls=most_calls)
        estimate, tally = sample_with_tally(problem, sampler, options, rng)
        if tally.count and not tally.hits:
            fallback = _from_pilot(pilot) if pilot.reached else _unreached(pilot, tally.count)
            estimate = replace(fallback, history=estimate.history)
    return survey.completing(_checked(estimate, least))


def _pilot_size(problem: LimitState, options: Options, level_probability: float) -> int:
    usual = _SOLVER_PILOT if problem.expensive else _PILOT * max(1, 0.1 / level_probability)
    wanted = min(usual, (options.samples or math.inf) / 2, problem.budget.remaining / 25)
    return int(max(wanted, 5 / level_probability))


@dataclass(frozen=True)
class _Splitting:
    """Fresh runs through fixed levels. Each first-level sample scores the weight of its failed descendants."""

    guide: Guide
    levels: tuple[SubsetLevel, ...]

    def score(self, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
        margin = partial(self.guide.margin, problem)
        points, weight = Population.drawn(margin, problem.dimension, rng, count), 1.0
        for done, level in enumerate(self.levels):
            points = points.below(level.kernel.threshold)
            if not len(points):
                break
            length = min((count + _PILOT_WEIGHT) / (len(points) + _PILOT_WEIGHT * level.share), LONGEST_CHAIN)
            # Shorter chains are still unbiased, whereas a block that ran into max_calls would be lost.
            length = min(length, 1 + (problem.budget.remaining / (len(self.levels) - done) - 1) / len(points))
            if length > 1:
                points, weight = grow(margin, level.kernel, points, length, rng), weight / length
        failed = points.below(0)
        undefined = failed.below(-np.inf)
        scores, of_undefined = (weight * np.bincount(part.roots, minlength=count) for part in (failed, undefined))
        return Tally.of(scores, of_undefined, undefined.u[0] if len(undefined) else None)


def _from_pilot(pilot: SubsetRun) -> Estimate:
    factor = math.exp(2 * Z95 * min(pilot.relative_error, 10))
    return Estimate("subset", pilot.pf, pilot.pf / factor, min(pilot.pf * factor, 1.0)).doubting(
        "only the pilot run reached failure, so this is a rough figure; raise samples or max_calls"
    )


def _unreached(pilot: SubsetRun, count: int) -> Estimate:
    what = f"no failure in {count:,} samples"
    if pilot.levels:
        what += f", nor in {len(pilot.levels)} levels that went down to a probability of {pilot.pf:.1g}"
    if pilot.stalled:
        what += ", where the margin is flat"
    return nothing_found("subset", count, what)


def _checked(estimate: Estimate, least: float) -> Estimate:
    """Warns where `least`, a lower bound of pf found by other means, lies well above the interval."""
    plausible = estimate.pf + 1.5 * (estimate.high - estimate.pf) if estimate.pf else 0.0
    if estimate.status == "failed" or least <= plausible:
        return estimate
    return replace(estimate, high=max(estimate.high, min(least, 1.0))).doubting(
        f"the levels miss part of the failure region: importance sampling shows that pf is at least {least:.3g}; "
        "use method auto"
    )
