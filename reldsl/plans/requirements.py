"""Deterministic requirements, judged with every random variable at its mean."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_at_means
from reldsl.execution.budget import CallsExhausted
from reldsl.graph import spread
from reldsl.methods.imprecise.box import distinct_configurations
from reldsl.model.binding import BoundModel
from reldsl.model.declarations import PlainRequirement
from reldsl.plans.alpha_cuts import AlphaCuts, imprecise_variables
from reldsl.plans.run import Run
from reldsl.results.verdicts import Verdict, judge_plain


def _bound(model: BoundModel, wanted: PlainRequirement, free: Sequence[str], run: Run) -> CompiledLimitState:
    """Its modes are the elements of the slack, and then as many of the scale."""
    return run.bind(compile_at_means(model, [wanted.slack, spread(wanted.scale, wanted.slack.size)], free))


def _slacks_and_scales(problem: CompiledLimitState, parameters: Floats) -> tuple[Floats, Floats]:
    """Two arrays with a row for each row of parameters."""
    values = problem.with_parameters(parameters).modes(np.zeros((len(parameters), problem.dimension)))
    return values[:, : problem.mode_count // 2], values[:, problem.mode_count // 2 :]


def plain_verdict(model: BoundModel, wanted: PlainRequirement, run: Run) -> tuple[Verdict, int]:
    """The verdict and its solver calls. The worst case over intervals decides; a fuzzy variable's whole support."""
    cuts = AlphaCuts(imprecise_variables(model, model.names_read([wanted.slack])), None)
    problem = _bound(model, wanted, cuts.names, run)
    if not cuts.variables:
        verdict = judge_plain(wanted, *_slacks_and_scales(problem, np.zeros((1, 0))))
        return verdict, problem.budget.spent * bool(problem.compiled.solvers)
    from reldsl.plans.response_bounds import value_extremes

    try:
        extremes = value_extremes(problem, range(wanted.slack.rows), cuts.boxes, run)
        verdict = judge_plain(wanted, *_slacks_and_scales(problem, np.array(distinct_configurations(extremes))))
    except CallsExhausted:
        return Verdict(wanted.text, "unsure", math.nan, reason="max_calls left too few calls to check it"), 0
    deciding = extremes if wanted.relation == "==" else extremes[::2]
    if verdict.word == "holds" and any(extreme.doubt for extreme in deciding):
        verdict = verdict._replace(word="unsure", reason="the search for its worst case is in doubt")
    return verdict, problem.budget.spent * bool(problem.compiled.solvers)


def plain_verdicts_at(
    model: BoundModel, wanted: PlainRequirement, free: Sequence[str], values: Floats, run: Run
) -> list[Verdict]:
    """One verdict for each row of `values` of the `free` inputs."""
    slacks, scales = _slacks_and_scales(_bound(model, wanted, free, run), values)
    return [judge_plain(wanted, slack, scale) for slack, scale in zip(slacks, scales, strict=True)]
