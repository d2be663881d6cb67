"""The step behind `propagate`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reldsl.compile.problem import CompiledProblem
from reldsl.compile.targets import compile_responses
from reldsl.errors import UsageError
from reldsl.methods.propagation import PROBABILITIES, default_samples, sample_responses, summarise
from reldsl.model import declarations as d
from reldsl.planning.cuts import imprecise_variables
from reldsl.planning.describing import describe_inputs, listed
from reldsl.planning.plan import Step
from reldsl.planning.run import Run
from reldsl.results.estimates import summary_frame
from reldsl.results.frame import Frame, stack


@dataclass(frozen=True)
class PropagationStep(Step):
    """`responses` are as the caller wrote them; None stands for every `let` and solver output."""

    responses: tuple[str, ...] | None
    kind = "propagate"

    def recorded(self) -> dict[str, Any]:
        return {"responses": self.responses}

    def labels(self, model: d.CheckedModel) -> list[str]:
        names = self.responses or [found.name for found in model.of_kind(d.Quantity) if type(found) is d.Quantity]
        if not names:
            raise UsageError("there is nothing to propagate; name a variable, or declare a response with 'let'")
        return model.expand(list(names), (d.Quantity,), "a variable or response")

    def frame(self, model: d.CheckedModel, run: Run) -> Frame:
        labels = self.labels(model)
        if imprecise_variables(model, labels):
            from reldsl.planning import imprecise

            return stack(imprecise.response_frames(model, labels, run), "response", labels)
        problem = run.bind(compile_responses(model, labels))
        return stack(response_frames(problem, run), "response", labels)

    def describe(self, model: d.CheckedModel, run: Run) -> list[str]:
        labels = self.labels(model)
        compiled = compile_responses(model, labels)
        count = run.settings.samples or default_samples(CompiledProblem(compiled))
        lines = describe_inputs(compiled) + [f"statistics from {count:,} samples"] * bool(compiled.space.dimension)
        return [f"propagate {listed(labels)}", *(f"  {line}" for line in lines)]


def sample_count(problem: CompiledProblem, run: Run) -> int:
    """Refuses a solver run that nobody sized."""
    count = int(min(run.settings.samples or default_samples(problem), problem.budget.remaining))
    if problem.expensive:
        problem.budget.foresee(count)
    return count


def response_frames(problem: CompiledProblem, run: Run) -> list[Frame]:
    """One a response, at the problem's current parameters."""
    if not problem.dimension:
        return [_value_frame(float(value), problem) for value in problem.modes(np.zeros((1, 0)))[0]]
    probabilities, count = np.array(run.settings.probabilities or PROBABILITIES), sample_count(problem, run)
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
