"""The step behind `propagate`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_responses
from reldsl.errors import UsageError
from reldsl.methods.responses.statistics import default_samples
from reldsl.model import declarations as d
from reldsl.plans.alpha_cuts import imprecise_variables
from reldsl.plans.describing import describe_inputs, listed
from reldsl.plans.plan import Step
from reldsl.plans.responses import response_frames
from reldsl.plans.run import Run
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
            from reldsl.plans import imprecise

            return _noted(imprecise.response_frames(model, labels, run), model, labels)
        problem = run.bind(compile_responses(model, labels))
        return _noted(response_frames(problem, run), model, labels)

    def describe(self, model: d.CheckedModel, run: Run) -> list[str]:
        labels = self.labels(model)
        compiled = compile_responses(model, labels)
        count = run.settings.samples or default_samples(CompiledLimitState(compiled))
        lines = describe_inputs(compiled) + [f"statistics from {count:,} samples"] * bool(compiled.space.dimension)
        return [f"propagate {listed(labels)}", *(f"  {line}" for line in lines)]


def _noted(frames: list[Frame], model: d.CheckedModel, labels: list[str]) -> Frame:
    """The responses' frames as one, with the compiler's notes on the variables in each message."""
    notes = compile_responses(model, labels).space.notes() if model.correlations else []
    for frame in frames if notes else ():
        frame.put("message", (), "; ".join(filter(None, [str(frame["message"]), *notes])))
    return stack(frames, "response", labels)
