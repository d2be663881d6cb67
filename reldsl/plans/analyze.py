"""The step behind `analyze`: each target in turn, and then the verdicts."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from reldsl.arrays import Floats
from reldsl.errors import UsageError
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.model.groups import Groups, groups_of
from reldsl.plans.alpha_cuts import cuts_for
from reldsl.plans.describing import counted, indented
from reldsl.plans.method_table import Method
from reldsl.plans.requirements import plain_verdict
from reldsl.plans.run import Run
from reldsl.plans.sensitivities import Sensitivities
from reldsl.plans.settings import Settings
from reldsl.plans.step import MOST_DESCRIBED, ModelStep, Step
from reldsl.plans.target import AnalyzeTarget
from reldsl.results.analysis import AnalysisResult, AnyTargetResult, estimates_of
from reldsl.results.verdicts import Verdict, judge_by_margin, judge_reliability


@dataclass(frozen=True)
class Analyze(ModelStep[AnalysisResult]):
    """`targets` are as the caller wrote them; None stands for every limit and system."""

    model: BoundModel
    targets: tuple[str, ...] | None
    method: Method

    kind = "analyze"

    def recorded(self) -> dict[str, Any]:
        return {"targets": self.targets, "method": self.method.name}

    @cached_property
    def labels(self) -> list[str]:
        if self.targets is None:
            return self.model.targets
        return self.model.expand(list(self.targets), (d.Limit, d.System), "a limit or system")

    @cached_property
    def _groups(self) -> Groups:
        return groups_of(self.model)

    def refuse_if_empty(self) -> None:
        if not self.labels:
            raise UsageError("the model has nothing to analyse; say what counts as failure, as in: limit g = R - S")

    def target_steps(self, settings: Settings) -> Iterator[tuple[str, Step[AnyTargetResult]]]:
        """Each target's step, made when it is reached, so that only one compiled target is held at a time."""
        sensitivities = Sensitivities(self.model) if settings.sensitivities else None
        if (cuts := cuts_for(self.model, self.labels, settings.levels)) is None:
            for label in self.labels:
                yield label, AnalyzeTarget(self.model, label, self.method, (), sensitivities)
            return
        from reldsl.plans.bounds import Bounds

        for label, own in zip(self.labels, cuts, strict=True):
            yield label, Bounds(AnalyzeTarget(self.model, label, self.method, own.names, sensitivities), own)

    def run(self, run: Run) -> AnalysisResult:
        results: dict[str, AnyTargetResult] = {}
        for label, step in self.target_steps(run.settings):
            run.runner.report(f"{label}: {self.method.name}", len(results) / len(self.labels))
            results[label] = step.run(run)
        return self.judged(results, [plain_verdict(self.model, own, run)[0] for own in self.model.plain_requirements])

    def judged(self, results: Mapping[str, AnyTargetResult], plain: Sequence[Verdict]) -> AnalysisResult:
        """The targets' results with the verdicts on them, followed by the `plain` ones."""
        verdicts = []
        for wanted in self.model.reliability_requirements:
            if wanted.target in results:
                estimates = estimates_of(results[wanted.target])
                has_margin = any("margin" in each.extras for each in estimates)
                verdicts.append((judge_by_margin if has_margin else judge_reliability)(wanted, estimates))
        return AnalysisResult(results, [*filter(None, verdicts), *plain], self._groups)

    def describe(self, run: Run) -> list[str]:
        lines, more = [], len(self.labels) - MOST_DESCRIBED
        for label, step in itertools.islice(self.target_steps(run.settings), MOST_DESCRIBED):
            lines += [f"analyze {label} by {self.method.name}", *indented(step.describe(run))]
        return [*lines, f"and {counted(more, 'more target')}"] if more > 0 else lines

    def at_once(self, columns: Mapping[str, Floats], settings: Settings) -> Step[list[AnalysisResult]] | None:
        from reldsl.plans.first_order_sweep import SearchTogether

        return SearchTogether.if_possible(self, columns, settings)
