"""The default: first-order optima from several starts, then corrections until the true requirements hold."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.execution.budget import CallsExhausted
from reldsl.methods.design.accurate import AccurateJudge
from reldsl.methods.design.cycles import Pace, run_cycles
from reldsl.methods.design.double_loop import LeastMargins
from reldsl.methods.design.joining import Indices, as_reported
from reldsl.methods.design.problem import DesignProblem, Optimum
from reldsl.methods.design.programme import Solution, minimise, starts_of
from reldsl.methods.design.sora import ShiftedLimits
from reldsl.methods.options import Options

_EXPLORING = Pace(tolerance=0.02, most_cycles=12)
_MOST_CORRECTIONS = 25
_CLEAR_GAIN = 1e-4


def auto(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    if problem.expensive:
        from reldsl.methods.design.solver_auto import solver_auto

        return solver_auto(problem, options, rng)
    best = _best_start(problem, options, rng)
    if not problem.targets or best.exhausted or not np.isfinite(best.objective):
        return best.as_optimum("auto", np.full(len(problem.targets), np.nan))
    indices, judge = Indices(problem, _AllPoints(problem, rng)), AccurateJudge(options, rng)
    pace = Pace(0.04, most_cycles=_MOST_CORRECTIONS, is_sure=lambda: judge.is_sure)
    solution = run_cycles("auto", indices, best.design, options, judge, pace)
    if not np.isfinite(solution.objective):
        solution = replace(best, converged=False, exhausted=solution.exhausted)
    solution = replace(solution, history=best.history + solution.history[1:])
    return _with_findings(solution, indices, judge)


class _AllPoints(LeastMargins):
    decoupled = adds_probabilities = True


def _best_start(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Solution:
    """A later start must do clearly better than an earlier one. Under `max_calls`, the first that holds will do."""
    best = None
    for start in starts_of(problem):
        if problem.targets:
            found = run_cycles("auto", Indices(problem, ShiftedLimits(problem, rng)), start, options, None, _EXPLORING)
        else:
            found = minimise(problem.starting_at(start), persist=False)
        handicapped = replace(found, objective=found.objective + _CLEAR_GAIN * abs(found.objective))
        best = found if best is None or (handicapped.rank < best.rank and not found.exhausted) else best
        if found.exhausted or (problem.budget.cap is not None and not best.miss):
            break
    assert best is not None
    return best


def _with_findings(solution: Solution, indices: Indices, judge: AccurateJudge) -> Optimum:
    problem, doubts = indices.problem, []
    if solution.exhausted:
        return solution.as_optimum("auto", np.full(len(problem.targets), np.nan))
    betas = np.full(len(problem.targets), np.nan)
    with suppress(CallsExhausted):
        betas = as_reported(indices.at(solution.design)[0])
    for owner, record in judge.records.items():
        target, estimate = problem.targets[owner], record.estimate
        if not (record.corrected and math.isfinite(estimate.beta)):
            betas[owner] = estimate.beta
        is_clear = estimate.high < special.ndtr(-target.beta) / 2 and owner not in problem.objective.reads
        if estimate.status != "ok" and not is_clear:
            doubts.append(f"the analysis of {target.name} is in doubt: {estimate.message}")
    optimum = solution.as_optimum("auto", betas)
    return optimum.doubting(doubts[0]) if doubts else optimum
