"""Compiles "this response reaches that level" as a limit, so that its probability is found as any pf is."""

from __future__ import annotations

from functools import partial

from reldsl.compile.compiled import Compiled
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_margins, compile_responses
from reldsl.execution.budget import Budget
from reldsl.graph.rewrite import select
from reldsl.methods.responses.far_quantile import ResponseTails


def tails_of(problem: CompiledLimitState, row: int) -> ResponseTails | None:
    """One of a problem's responses, over its own variables alone. None where it calls a solver."""
    space = problem.compiled.space
    alone = compile_responses(space.model, [problem.mode_names[row]], space.free)
    if alone.solvers:
        return None
    # Beside a solver, the budget counts that solver's calls, and a formula makes none.
    budget = Budget() if problem.expensive else problem.budget
    response = CompiledLimitState(alone, budget).with_parameters(problem.parameters)
    return ResponseTails(response, partial(_reaching, alone))


def _reaching(response: Compiled, side: int, level: float) -> CompiledLimitState:
    value = select(response.graph.limits, 0)
    margin = level - value if side > 0 else value - level
    return CompiledLimitState(compile_margins(response.space, [margin], list(response.mode_names), [0]))
