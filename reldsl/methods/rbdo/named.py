"""Runs a method that the user named: from each way to satisfy the systems, and with a check before it gives up."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from reldsl.execution.budget import CallsExhausted
from reldsl.methods.limit_state import NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.rbdo.direct_search import DirectSearch, unsupported
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.ways import weigh_ways

_CLEAR_GAIN, _GREAT_GAIN = 1e-5, 0.02
"""Shares of the objective: more than rounding; and more than a search that did not settle may be off by."""
_NO_DESIGN = ("infeasible", "failed")
_USE_AUTO = "use method auto, which searches on the true probabilities"


def run_named(
    solve: Callable[[DesignProblem], Optimum],
    problem: DesignProblem,
    options: Options,
    rng: np.random.Generator,
    at_means: bool,
) -> Optimum:
    """The cheapest optimum that `solve` reaches. `at_means` says that the method takes no account of scatter."""
    best = solve(problem)
    ways = weigh_ways(problem, options, at_means)
    # Without scatter a way's own optimum is exact. With it, the other members help too.
    for way in ways.problems[:1] if at_means else ways.problems:
        try:
            found = solve(way if at_means else problem.in_branches().starting_at(way.start))
        except NotApplicable:
            # Some methods take a `max` of designs only as written.
            found = solve(problem.starting_at(way.start))
        if found.status == "warning" and np.isnan(found.objective):
            best = best.doubting("max_calls ended the search before each way to be safe was tried; raise it")
            break
        best = found if _is_better(found, best) else best
    if problem.targets and not problem.expensive:
        best = _checked(best, problem, options, rng, at_means)
    return best.with_findings(ways.findings)


def _is_better(one: Optimum, other: Optimum) -> bool:
    """A doubtful optimum that is much the cheaper wins too, since the other is then not known to be the least."""
    if one.status in _NO_DESIGN or other.status in _NO_DESIGN:
        return one.status not in _NO_DESIGN
    gain = _CLEAR_GAIN if one.status == other.status else -_GREAT_GAIN if one.status == "ok" else _GREAT_GAIN
    return one.objective < other.objective - gain * abs(other.objective)


def _checked(
    optimum: Optimum, problem: DesignProblem, options: Options, rng: np.random.Generator, at_means: bool
) -> Optimum:
    name = optimum.method
    if optimum.status == "failed":
        with suppress(CallsExhausted):
            if np.isnan(problem.objective.with_slopes(problem.start, np.ones(len(problem.objective.reads)))[0]):
                return optimum
        reason = f"{name} found a margin or its slope undefined at every start, which says nothing of the designs"
        return replace(optimum, findings=()).failing(f"{reason}; {_USE_AUTO}")
    if optimum.status != "infeasible":
        if problem.has_jumps and not at_means:
            return optimum.doubting(f"a limit jumps, as a count does, which the slopes of {name} miss; {_USE_AUTO}")
        return optimum
    try:
        if not DirectSearch(problem, [optimum.design], options, rng).any_design_holds():
            return optimum
    except CallsExhausted:
        return unsupported(optimum)
    reason = f"{name} found no design that meets the requirements, but there is one: its approximation does not suit"
    return replace(optimum, findings=()).doubting(f"{reason} these limits; {_USE_AUTO}")
