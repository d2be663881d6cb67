"""The statistics of responses at one set of parameter values."""

from __future__ import annotations

from functools import partial

import numpy as np

from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.tails import tails_of
from reldsl.methods.responses.quantiles import with_far_quantiles, without_edges
from reldsl.methods.responses.statistics import (
    PROBABILITIES,
    default_samples,
    sample_responses,
    summarise,
    unseen_scatter,
)
from reldsl.plans.run import Run
from reldsl.results.estimates import summary_frame
from reldsl.results.frame import Frame

_ALL_ALIKE = "all samples have one value, so mean and std miss any rarer ones; analyze a limit to find how rare"


def _sample_count(problem: CompiledLimitState, run: Run) -> int:
    """Refuses a solver run that nobody sized."""
    count = int(min(run.settings.samples or default_samples(problem), problem.budget.remaining))
    if problem.expensive:
        problem.budget.foresee(count)
    return count


def response_frames(problem: CompiledLimitState, run: Run) -> list[Frame]:
    """One a response, at the problem's current parameters."""
    if not problem.dimension:
        return [_value_frame(float(value), problem) for value in problem.modes(np.zeros((1, 0)))[0]]
    probabilities, count = np.array(run.settings.probabilities or PROBABILITIES), _sample_count(problem, run)
    values, undefined_at = sample_responses(problem, count, run.settings.generator())
    blamed = "the response" if undefined_at is None else problem.explain_undefined(undefined_at)
    summaries, unseen = [], unseen_scatter(problem, values)
    for row, column in enumerate(values.T):
        summary = summarise(column, probabilities, blamed)
        if count < (run.settings.samples or default_samples(problem)) and summary.status == "ok":
            summary = summary.doubting(f"max_calls ended the run after {count:,} samples")
        if unseen[row]:
            summary = summary.doubting(_ALL_ALIKE)
        if run.settings.probabilities is None:
            summaries.append(without_edges(summary, column, probabilities))
        else:
            tails, options = partial(tails_of, problem, row), run.options(expensive=False)
            summaries.append(with_far_quantiles(summary, column, probabilities, tails, options, run.settings.seed))
    return [summary_frame(summary, probabilities, problem.budget.spent) for summary in summaries]


def _value_frame(value: float, problem: CompiledLimitState) -> Frame:
    frame, undefined = Frame(), bool(np.isnan(value))
    frame.put("value", (), value)
    frame.put("status", (), "failed" if undefined else "ok")
    frame.put("message", (), f"{problem.explain_undefined(np.zeros(0))} is undefined" if undefined else "")
    frame.put("calls", (), problem.budget.spent)
    return frame
