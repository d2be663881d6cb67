"""The step behind `analyze`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reldsl.compile.limit_state import CompiledLimitState
from reldsl.methods.proof import settled
from reldsl.model import declarations as d
from reldsl.plans.alpha_cuts import imprecise_variables
from reldsl.plans.describing import counted, describe_inputs, describe_structure
from reldsl.plans.first_order_sweep import long_sweep
from reldsl.plans.method_table import Method
from reldsl.plans.plan import Step
from reldsl.plans.requirements import compile_at_means, plain_outputs, plain_verdict
from reldsl.plans.run import Run
from reldsl.plans.sensitivities import Sensitivities
from reldsl.plans.target import TargetAnalysis, compiled_target
from reldsl.results.estimates import estimate_frame, targets_frame
from reldsl.results.frame import Frame
from reldsl.results.verdicts import Verdict, judge_by_margin, judge_reliability, verdict_frame

_MOST_DESCRIBED = 12


@dataclass(frozen=True)
class AnalysisStep(Step):
    """`targets` are as the caller wrote them; None stands for every limit and system."""

    targets: tuple[str, ...] | None
    method: Method
    kind = "analyze"

    def recorded(self) -> dict[str, Any]:
        return {"targets": self.targets, "method": self.method.name}

    def labels(self, model: d.CheckedModel) -> list[str]:
        return (
            model.targets
            if self.targets is None
            else model.expand(list(self.targets), (d.Limit, d.System), "a limit or system")
        )

    def frame(self, model: d.CheckedModel, run: Run) -> Frame:
        labels = self.labels(model)
        if imprecise_variables(model, labels):
            from reldsl.plans.imprecise import bounded_frames

            frames = bounded_frames(model, labels, self.method, run)
        else:
            sensitivities = Sensitivities(model) if run.settings.sensitivities else None
            frames = []
            for done, label in enumerate(labels):
                run.runner.report(f"{label}: {self.method.name}", done / len(labels))
                frames.append(self._target_frame(model, label, run, sensitivities))
        return self._judged(
            model, labels, frames, [_plain_verdict(model, wanted, run) for wanted in model.plain_requirements]
        )

    def sweep(self, model: d.CheckedModel, points: Sequence[Mapping[str, float]], run: Run) -> list[Frame]:
        labels = self.labels(model)
        if (together := long_sweep(model, labels, self.method, points, run)) is None:
            return super().sweep(model, points, run)
        return [self._judged(model, labels, frames, verdicts) for frames, verdicts in together]

    def _target_frame(self, model: d.CheckedModel, label: str, run: Run, sensitivities: Sensitivities | None) -> Frame:
        analysis = TargetAnalysis(model, label, self.method, run)
        estimate = analysis.estimate()
        slopes = sensitivities and sensitivities.frame(label, analysis, estimate, run)
        frame = estimate_frame(estimate, analysis.problem.budget.spent, analysis.problem)
        if slopes:
            frame.update(slopes)
        return frame

    def _judged(self, model: d.CheckedModel, labels: list[str], frames: list[Frame], plain: list[Verdict]) -> Frame:
        joined = targets_frame(frames, labels, model)
        if not (plain or model.reliability_requirements):
            return joined
        results = dict(zip(labels, frames, strict=True))
        pairs = [
            (wanted, results[wanted.target]) for wanted in model.reliability_requirements if wanted.target in results
        ]
        verdicts = [
            (judge_by_margin if "margin" in own.columns else judge_reliability)(wanted, own) for wanted, own in pairs
        ]
        joined.update(verdict_frame([*filter(None, verdicts), *plain]))
        return joined

    def describe(self, model: d.CheckedModel, run: Run) -> list[str]:
        labels, lines = self.labels(model), []
        for label in labels[:_MOST_DESCRIBED]:
            lines.append(f"analyze {label} by {self.method.name}")
            lines += [f"  {line}" for line in self._describe_target(model, label, run)]
        return lines + [f"and {counted(len(labels) - _MOST_DESCRIBED, 'more target')}"] * (
            len(labels) > _MOST_DESCRIBED
        )

    def _describe_target(self, model: d.CheckedModel, label: str, run: Run) -> list[str]:
        compiled = compiled_target(model, label)
        lines = describe_inputs(compiled) + describe_structure(compiled)
        if is_bounded := bool(imprecise_variables(model, [label])):
            from reldsl.plans.imprecise import describe

            lines += describe(model, label, run)
        problem = CompiledLimitState(compiled)
        if not compiled.solvers and (known := settled(problem, "proof")) is not None and not is_bounded:
            return [*lines, f"proof: {known.message}"]
        if self.method.name != "auto":
            return [*lines, f"{self.method.name}: {self.method.summary}"]
        if compiled.solvers:
            return [*lines, "kriging: each solver call is costly, so its outputs are learnt and the rest stays exact"]
        from reldsl.methods.auto.auto import route

        return lines + route(problem, run.options(expensive=False))


def _plain_verdict(model: d.CheckedModel, requirement: d.PlainRequirement, run: Run) -> Verdict:
    if model.is_imprecise:
        from reldsl.plans.imprecise import worst_plain_verdict

        if (verdict := worst_plain_verdict(model, requirement, run)) is not None:
            return verdict
    problem = run.bind(compile_at_means(model, plain_outputs(requirement)))
    return plain_verdict(requirement, problem.modes(np.zeros((1, problem.dimension))))
