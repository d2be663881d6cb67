"""The statistics of responses at one set of parameter values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reldsl.compile.problem import CompiledProblem
from reldsl.methods.propagation import PROBABILITIES, default_samples, sample_responses, summarise
from reldsl.planning.run import Run
from reldsl.results.estimates import summary_frame
from reldsl.results.frame import Frame


def _sample_count(problem: CompiledProblem, run: Run) -> int:
    """Refuses a solver run that nobody sized."""
    count = int(min(run.settings.samples or default_samples(problem), problem.budget.remaining))
    if problem.expensive:
        problem.budget.foresee(count)
    return count


def response_frames(problem: CompiledProblem, run: Run) -> list[Frame]:
    """One a response, at the problem's current parameters."""
    if not problem.dimension:
        return [_value_frame(float(value), problem) for value in problem.modes(np.zeros((1, 0)))[0]]
    probabilities, count = np.array(run.settings.probabilities or PROBABILITIES), _sample_count(problem, run)
    values, undefined_at = sample_responses(problem, count, run.settings.generator())
    blamed = "the response" if undefined_at is None else problem.explain_undefined(undefined_at)
    frames = []
    for column in values.T:
        summary = summarise(column, probabilities, blamed)
        if count < (run.settings.samples or default_samples(problem)) and summary.status == "ok":
            summary = replace(summary, status="warning", message=f"max_calls ended the run after {count:,} samples")
        frames.append(summary_frame(summary, probabilities, problem.budget.spent))
    return frames


def _value_frame(value: float, problem: CompiledProblem) -> Frame:
    frame, undefined = Frame(), bool(np.isnan(value))
    frame.put("value", (), value)
    frame.put("status", (), "failed" if undefined else "ok")
    frame.put("message", (), f"{problem.explain_undefined(np.zeros(0))} is undefined" if undefined else "")
    frame.put("calls", (), problem.budget.spent)
    return frame
