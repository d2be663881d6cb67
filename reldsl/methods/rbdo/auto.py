"""The default: first-order optima from several starts, then corrections until the true requirements hold.

A few SORA cycles lead from each start to a candidate. The best ones go through the cycles of `correcting`. Where that
finds no design, or the true indices do not behave as the slopes say, `direct_search` takes over.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import Estimate
from reldsl.methods.options import Options
from reldsl.methods.rbdo.correcting import run_corrections
from reldsl.methods.rbdo.cycles import EXPLORING, run_cycles
from reldsl.methods.rbdo.direct_search import DirectSearch, is_searchable, unsupported
from reldsl.methods.rbdo.nlp import Solution, design_scales, is_apart, minimise, starts_of
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.sora import ShiftedLimits
from reldsl.methods.rbdo.system_constraints import Indices, by_planes
from reldsl.methods.rbdo.true_indices import TrueIndices
from reldsl.methods.rbdo.ways import weigh_ways

_MOST_EXPLORING_VALUES = 2e6
"""Points times the model's size, after which further starts would take most of the run's time."""
_MOST_CANDIDATES = 3
"""Each correction costs accurate analyses, and seldom changes the order of the candidates."""
_CLEAR_GAIN = 1e-4
"""The share of the objective by which a later optimum must be better, so that rounding does not choose."""
_LOST = 0.005
"""The share of the objective by which an optimum may be dearer than a design that all but holds."""
_FAR_OFF, _OFF, _SHORT_STEP = 0.4, 0.1, 0.002
"""A correction of an index from which first order has missed something, so that its slopes are put to a test. The
second will do where the last step, which no analysis followed, was to move the index by more than the third.
"""
_PROBE_CHANGE, _PROBE_ERROR, _PROBE_STEP, _PROBE_RTOL, _MOST_PROBES = 0.2, 0.04, 0.05, 0.04, 4
"""That test steps a variable to move the index by the first, and lets the true change differ by the second. The third
is the longest step, as a share of the scale. Each of the variables that weigh most takes one analysis.
"""


class _Corrected(NamedTuple):
    """`is_misled` says that the true indices do not follow the slopes on which the solution rests."""

    solution: Solution
    optimum: Optimum
    is_misled: bool = False


def auto(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The design with the least objective that meets the true failure probabilities, to `options.rtol`."""
    ways = weigh_ways(problem, options)
    if problem.expensive:
        from reldsl.methods.rbdo.solver_auto import solver_auto

        return solver_auto(problem, options, rng).with_findings(ways.findings)
    candidates = _candidates(problem, ways.starts, options, rng)
    hints = [*(one.design for one in candidates), *ways.starts]
    if problem.has_jumps and is_searchable(problem) and not candidates[0].exhausted:
        return _searched_directly(problem, hints, None, options, rng).with_findings(ways.findings)
    first = _best_corrected(problem, candidates, options, rng)
    optimum, is_short = first.optimum, first.solution.miss or not first.solution.converged
    if not problem.targets or first.solution.exhausted:
        return optimum.with_findings(ways.findings)
    rivals = hints if ways.starts else ()
    if is_short or first.is_misled or problem.has_jumps or _is_beaten(problem, optimum, rivals, options, rng):
        hints.insert(0, first.solution.design)
        if is_searchable(problem):
            optimum = _searched_directly(problem, hints, first, options, rng)
        else:
            optimum = _too_large(problem, hints, optimum, options, rng)
    return optimum.with_findings(ways.findings)


def _best_corrected(
    problem: DesignProblem, candidates: list[Solution], options: Options, rng: np.random.Generator
) -> _Corrected:
    if not problem.targets or candidates[0].exhausted or not np.isfinite(candidates[0].objective):
        return _Corrected(candidates[0], candidates[0].as_optimum("auto", problem.unknown_betas))
    tried: list[_Corrected] = []
    for first in candidates[:_MOST_CANDIDATES]:
        best = min((outcome.solution for outcome in tried), key=lambda solution: solution.rank, default=None)
        # A correction can make one optimum dearer than the next, or show that it cannot hold at all.
        if best and (best.exhausted or first.miss or (not best.miss and not _is_better(first, best))):
            break
        tried.append(_corrected(problem, first, options, rng))
    return min(tried, key=lambda outcome: (outcome.solution.exhausted, outcome.solution.rank))


def _is_better(one: Solution, other: Solution) -> bool:
    return replace(one, objective=one.objective + _CLEAR_GAIN * abs(one.objective)).rank < other.rank


def _candidates(
    problem: DesignProblem, of_ways: Sequence[Floats], options: Options, rng: np.random.Generator
) -> list[Solution]:
    """Distinct first-order optima, best first. Under `max_calls`, or in a large model, the first that holds will do."""
    kept: list[Solution] = []
    size, before = max(problem.limits.mode_count, problem.limits.dimension), problem.budget.spent
    own, *spread = starts_of(problem)
    for place, start in enumerate([own, *of_ways, *spread]):
        if problem.targets:
            indices = Indices(problem, ShiftedLimits(problem, rng))
            found = run_cycles("auto", indices, start, options, by_planes, EXPLORING)
        else:
            found = minimise(problem.starting_at(start), persist=False)
        if found.exhausted and kept:
            break
        kept.insert(sum(not _is_better(found, other) for other in kept), found)
        is_dear = problem.budget.cap is not None or (problem.budget.spent - before) * size > _MOST_EXPLORING_VALUES
        if found.exhausted or (is_dear and not kept[0].miss and place >= min(len(of_ways), 1)):
            break

    def differs(one: Solution, other: Solution) -> bool:
        is_level = math.isclose(one.objective, other.objective, rel_tol=10 * _CLEAR_GAIN)
        return not is_level and is_apart(problem, one.design, other.design)

    return [one for place, one in enumerate(kept) if all(differs(one, other) for other in kept[:place])]


def _corrected(problem: DesignProblem, first: Solution, options: Options, rng: np.random.Generator) -> _Corrected:
    solution, indices, correction = run_corrections(problem, first.design, options, rng, is_searchable(problem))
    if not np.isfinite(solution.objective):
        solution = replace(first, converged=False, exhausted=solution.exhausted)
        return _Corrected(solution, solution.as_optimum("auto", problem.unknown_betas))
    solution = replace(solution, history=first.history + solution.history[1:])
    if solution.exhausted:
        return _Corrected(solution, solution.as_optimum("auto", problem.unknown_betas))
    betas = indices.reported(solution.design)
    for owner, record in correction.records.items():
        estimate = record.estimate
        is_usable = record.corrected and math.isfinite(estimate.beta)
        if _is_clear(problem, owner, estimate) or estimate.beta < problem.required[owner] - 1 or not is_usable:
            betas[owner] = estimate.beta
    estimates = {owner: record.estimate for owner, record in correction.records.items()}
    optimum = _with_doubts(problem, solution.as_optimum("auto", betas), estimates)
    try:
        is_misled = (
            solution.converged and not solution.miss and _is_misled(indices, solution.design, estimates, options, rng)
        )
    except CallsExhausted:
        return _Corrected(
            solution, optimum.doubting("max_calls left no calls to test the slopes at this design; raise it")
        )
    return _Corrected(solution, optimum, is_misled)


def _is_clear(problem: DesignProblem, owner: int, estimate: Estimate) -> bool:
    return bool(estimate.high < special.ndtr(-problem.required[owner]) / 2) and owner not in problem.objective.reads


def _with_doubts(problem: DesignProblem, optimum: Optimum, estimates: Mapping[int, Estimate]) -> Optimum:
    for owner, estimate in estimates.items():
        if estimate.status != "ok" and not _is_clear(problem, owner, estimate):
            return optimum.doubting(f"the analysis of {problem.targets[owner].name} is in doubt: {estimate.message}")
    return optimum


def _is_misled(
    indices: Indices, design: Floats, estimates: Mapping[int, Estimate], options: Options, rng: np.random.Generator
) -> bool:
    """Whether a binding target that is far from first order changes otherwise than its slopes say."""
    problem, (betas, slopes) = indices.problem, indices.at(design)
    scales, is_binding = design_scales(problem, design), betas < problem.required + _PROBE_CHANGE
    is_binding[problem.objective.reads] = True
    costs = np.abs(problem.objective.with_slopes(design, betas[problem.objective.reads])[1] * scales)
    for owner in (owner for owner in estimates if is_binding[owner]):
        if not (last_step := abs(estimates[owner].beta - betas[owner])) < _PROBE_CHANGE:
            return True
        if abs(indices.offsets[owner]) < (_OFF if last_step > _SHORT_STEP else _FAR_OFF) or not is_searchable(problem):
            continue
        true = TrueIndices(problem, options, rng)
        for column in np.argsort(-costs, kind="stable")[:_MOST_PROBES]:
            step = min(_PROBE_CHANGE / max(abs(slopes[owner, column]), 1e-300), _PROBE_STEP * scales[column])
            step *= 1 if design[column] + step <= problem.upper[column] else -1
            moved = np.clip(design + step * np.eye(1, len(design), column)[0], problem.lower, problem.upper)
            change = true.estimate(owner, moved, _PROBE_RTOL).beta - betas[owner]
            if not abs(change - slopes[owner] @ (moved - design)) < _PROBE_ERROR:
                return True
    return False


def _is_beaten(
    problem: DesignProblem, optimum: Optimum, rivals: Sequence[Floats], options: Options, rng: np.random.Generator
) -> bool:
    """Whether a cheaper design among the `rivals` all but holds, so that the corrections have lost their way."""
    if not rivals or problem.objective.reads.size:
        return False
    true, bar = TrueIndices(problem, options, rng), optimum.objective - _LOST * abs(optimum.objective)
    cheaper = (design for design in rivals if true.trial(design, problem.required).objective < bar)
    with suppress(CallsExhausted):
        return any(true.at(design, _PROBE_RTOL).gap > -2 * _PROBE_RTOL for design in cheaper)
    return False


def _searched_directly(
    problem: DesignProblem,
    hints: Sequence[Floats],
    first: _Corrected | None,
    options: Options,
    rng: np.random.Generator,
) -> Optimum:
    """`first` is what the corrections came to. It stands if the objective or the conditions rule out every design."""
    search = DirectSearch(problem, hints, options, rng)
    solution, last = search.optimum()
    if last is None:
        if solution.exhausted:
            return solution.as_optimum("auto", problem.unknown_betas)
        return (first or _best_corrected(problem, _candidates(problem, (), options, rng), options, rng)).optimum
    estimates = search.true.estimates(last.design)
    if all(estimate.status == "failed" for estimate in estimates.values()):
        solution = replace(solution, objective=math.nan)
    betas = np.array([estimate.beta for estimate in estimates.values()])
    optimum = _with_doubts(problem, solution.as_optimum("auto", betas), estimates)
    return (
        optimum.noting("the limits' slopes were no guide, so the search used true analyses alone")
        if not solution.miss
        else optimum
    )


def _too_large(
    problem: DesignProblem, hints: Sequence[Floats], optimum: Optimum, options: Options, rng: np.random.Generator
) -> Optimum:
    """The first-order result of a problem that the direct search cannot take, with no more said than is known."""
    reason = "the limits' slopes are no guide, and there are too many targets and design variables to do without"
    if optimum.status != "infeasible":
        return optimum.doubting(f"{reason}, so a better design may exist") if optimum.status == "ok" else optimum
    try:
        if not DirectSearch(problem, hints, options, rng).any_design_holds():
            return optimum
    except CallsExhausted:
        return unsupported(optimum)
    return replace(optimum, findings=()).doubting(
        f"this design misses the requirements, though another meets them: {reason}"
    )


def describe(has_solvers: bool, has_targets: bool) -> list[str]:
    """What `auto` does with such a problem, in words."""
    lines = ["auto: corrects its targets until the true requirements hold"]
    if has_solvers:
        return [*lines, "each solver call is costly, so the search runs on a surrogate that is refined at its optimum"]
    starts = "first-order optima from several starts; the best is corrected against accurate analyses"
    return [*lines, starts] if has_targets else lines
