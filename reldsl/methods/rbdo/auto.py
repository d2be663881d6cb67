"""The default: first-order optima from several starts, then corrections until the true requirements hold.

A few SORA cycles lead from each start to a candidate. The best ones go through the cycles of `correcting`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.methods.options import Options
from reldsl.methods.rbdo.correcting import run_corrections
from reldsl.methods.rbdo.cycles import CycleSettings, run_cycles
from reldsl.methods.rbdo.nlp import Solution, design_scales, minimise, starts_of
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.sora import ShiftedLimits
from reldsl.methods.rbdo.system_constraints import Indices, by_planes

_EXPLORING = CycleSettings(tolerance=0.02, most_cycles=10)
"""Enough to rank the candidates; the corrections do the rest."""
_MOST_EXPLORING_VALUES = 2e6
"""Points times the model's size, after which further starts would take most of the run's time."""
_MOST_CANDIDATES = 3
"""Each correction costs accurate analyses, and seldom changes the order of the candidates."""
_CLEAR_GAIN = 1e-4
"""The share of the objective by which a later optimum must be better, so that rounding does not choose."""
_APART = 0.05
"""Of a design's scale. Nearer candidates are taken for one optimum that was stopped at two places."""


def auto(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The design with the least objective that meets the true failure probabilities, to `options.rtol`."""
    if problem.expensive:
        from reldsl.methods.rbdo.solver_auto import solver_auto

        return solver_auto(problem, options, rng)
    candidates = _candidates(problem, options, rng)
    if not problem.targets or candidates[0].exhausted or not np.isfinite(candidates[0].objective):
        return candidates[0].as_optimum("auto", problem.unknown_betas)
    tried: list[tuple[Solution, Optimum]] = []
    for first in candidates[:_MOST_CANDIDATES]:
        best = min((solution for solution, _ in tried), key=lambda solution: solution.rank, default=None)
        # A correction can make one optimum dearer than the next, or show that it cannot hold at all.
        if best and (best.exhausted or first.miss or (not best.miss and not _is_better(first, best))):
            break
        tried.append(_corrected(problem, first, options, rng))
    return min(tried, key=lambda pair: (pair[0].exhausted, pair[0].rank))[1]


def _is_better(one: Solution, other: Solution) -> bool:
    return replace(one, objective=one.objective + _CLEAR_GAIN * abs(one.objective)).rank < other.rank


def _candidates(problem: DesignProblem, options: Options, rng: np.random.Generator) -> list[Solution]:
    """Distinct first-order optima, best first. Under `max_calls`, or in a large model, the first that holds will do."""
    kept: list[Solution] = []
    size, before = max(problem.limits.mode_count, problem.limits.dimension), problem.budget.spent
    for start in starts_of(problem):
        if problem.targets:
            indices = Indices(problem, ShiftedLimits(problem, rng))
            found = run_cycles("auto", indices, start, options, by_planes, _EXPLORING)
        else:
            found = minimise(problem.starting_at(start), persist=False)
        if found.exhausted and kept:
            break
        kept.insert(sum(not _is_better(found, other) for other in kept), found)
        is_dear = problem.budget.cap is not None or (problem.budget.spent - before) * size > _MOST_EXPLORING_VALUES
        if found.exhausted or (is_dear and not kept[0].miss):
            break

    def is_apart(one: Solution, other: Solution) -> bool:
        is_level = math.isclose(one.objective, other.objective, rel_tol=10 * _CLEAR_GAIN)
        return not is_level and (np.abs(one.design - other.design) > _APART * design_scales(problem, one.design)).any()

    return [one for place, one in enumerate(kept) if all(is_apart(one, other) for other in kept[:place])]


def _corrected(
    problem: DesignProblem, first: Solution, options: Options, rng: np.random.Generator
) -> tuple[Solution, Optimum]:
    solution, indices, correction = run_corrections(problem, first.design, options, rng)
    if not np.isfinite(solution.objective):
        solution = replace(first, converged=False, exhausted=solution.exhausted)
        return solution, solution.as_optimum("auto", problem.unknown_betas)
    solution = replace(solution, history=first.history + solution.history[1:])
    if solution.exhausted:
        return solution, solution.as_optimum("auto", problem.unknown_betas)
    betas, doubts = indices.reported(solution.design), []
    for owner, record in correction.records.items():
        target, estimate = problem.targets[owner], record.estimate
        is_clear = estimate.high < special.ndtr(-target.beta) / 2 and owner not in problem.objective.reads
        if is_clear or estimate.beta < target.beta - 1 or not (record.corrected and math.isfinite(estimate.beta)):
            betas[owner] = estimate.beta
        if estimate.status != "ok" and not is_clear:
            doubts.append(f"the analysis of {target.name} is in doubt: {estimate.message}")
    optimum = solution.as_optimum("auto", betas)
    return solution, optimum.doubting(doubts[0]) if doubts else optimum


def describe(has_solvers: bool, has_targets: bool) -> list[str]:
    """What `auto` does with such a problem, in words."""
    lines = ["auto: corrects its targets until the true requirements hold"]
    if has_solvers:
        return [*lines, "each solver call is costly, so the search runs on a surrogate that is refined at its optimum"]
    starts = "first-order optima from several starts; the best is corrected against accurate analyses"
    return [*lines, starts] if has_targets else lines
