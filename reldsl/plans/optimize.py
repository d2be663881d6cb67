"""The step behind `optimize`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.design import CompiledDesign, design_problem
from reldsl.errors import ModelError
from reldsl.methods.estimate import Estimate
from reldsl.methods.rbdo.nlp import some_of
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.model import declarations as d
from reldsl.model.checker import check
from reldsl.plans import verification
from reldsl.plans.describing import counted, describe_inputs, listed
from reldsl.plans.method_table import Method
from reldsl.plans.plan import Step
from reldsl.plans.run import Run
from reldsl.plans.values import overridden
from reldsl.plans.worst_case import WorstCases
from reldsl.results.frame import Frame
from reldsl.results.optimum import optimum_frame, verified_frame
from reldsl.results.verdicts import Verdict, verdict_frame


@dataclass(frozen=True)
class OptimizationStep(Step):
    method: Method
    kind = "optimize"

    def recorded(self) -> dict[str, Any]:
        return {"method": self.method.name}

    def frame(self, model: d.CheckedModel, run: Run) -> Frame:
        return self._frame(model, run, None)

    def sweep(self, model: d.CheckedModel, points: Sequence[Mapping[str, float]], run: Run) -> list[Frame]:
        """Each point starts from the optimum before it, unless the sweep sets a start itself."""
        sets_start = any(isinstance(model.lookup(label, (d.Quantity,), "")[0], d.DesignVariable) for label in points[0])
        frames, start = [], None
        for done, point in enumerate(points):
            run.runner.report(f"sweep point {done + 1} of {len(points)}", done / len(points))
            frames.append(self._frame(check(model.files, overridden(model, point)), run, start))
            if frames[-1]["status"] in ("ok", "warning") and not sets_start:
                start = frames[-1]["optimum"]
        return frames

    def _compiled(self, model: d.CheckedModel) -> CompiledDesign:
        return CompiledDesign(model, self.method.style, self.method.split)

    def _verifies(self, design: CompiledDesign, run: Run) -> bool:
        by_default = not design.limits.solvers
        return bool(design.required) and (by_default if run.settings.verify is None else run.settings.verify)

    def _frame(self, model: d.CheckedModel, run: Run, warm: Floats | None) -> Frame:
        assert model.objective is not None
        design, settings = self._compiled(model), run.settings
        budget = run.budget(max(design.parts, key=lambda part: len(part.solvers)))
        lower, upper, start = design.bounds()
        start = start if warm is None or len(warm) != len(start) else np.clip(warm, lower, upper)
        options, calls = run.options(bool(design.limits.solvers)), 0

        def solve(posed: DesignProblem) -> Optimum:
            found: Optimum = self.method.function(posed, options, settings.generator(), **settings.own)
            return found

        if design.imprecise:
            worst = WorstCases(design, budget, run, at_means=self.method.style == "means")
            (optimum, problem), calls = worst.optimise(solve, start), worst.search_calls
        else:
            problem = design_problem(design, run.bind, budget).starting_at(start)
            optimum = solve(problem)

        optimum, estimates, plain, checking = self._checked(optimum, design, problem, run, options.rtol)
        if self.method.style == "exact" or self._verifies(design, run):
            for note in design.limits.space.notes(np.append(optimum.design, design.nominal_configuration)):
                optimum = optimum.noting(note)
        frame = optimum_frame(optimum, model.objective, design.labels, list(design.required))
        if self._verifies(design, run):
            frame.update(verified_frame([estimates.get(label) for label in design.required]))
        frame.put("calls", (), budget.spent + calls + checking)
        frame.put("verification_calls", (), checking)
        verdicts = verification.reliability_verdicts(design, optimum.betas, estimates, options.rtol)
        frame.update(verdict_frame([*verdicts, *plain]))
        return frame

    def _checked(
        self, optimum: Optimum, design: CompiledDesign, problem: DesignProblem, run: Run, rtol: float
    ) -> tuple[Optimum, dict[str, Estimate], Sequence[Verdict], int]:
        """The optimum with any doubts, the fresh estimates, the deterministic verdicts, and the calls of both."""
        unjudged = [Verdict(wanted.text, "unsure", np.nan) for wanted in design.model.plain_requirements]
        if optimum.status == "failed":
            return optimum, {}, unjudged, 0
        try:
            model = verification.model_at(design, optimum.design)
        except ModelError as error:
            reason = f"the model is not valid at this design: {error.diagnostics[0].message}; narrow the bounds"
            return optimum.doubting(reason), {}, unjudged, 0
        plain, calls = verification.plain_verdicts(model, problem, optimum.design, run)
        if optimum.status == "ok" and (unmet := [verdict.requirement for verdict in plain if verdict.word != "holds"]):
            optimum = optimum.doubting(f"the design is not shown to meet {some_of(unmet)}; try another method or start")
        if not self._verifies(design, run):
            return optimum, {}, plain, calls
        estimates, more = verification.analyse_afresh(model, design, optimum.betas, problem.budget, run)
        return verification.confronted(optimum, design, estimates, rtol), estimates, plain, calls + more

    def describe(self, model: d.CheckedModel, run: Run) -> list[str]:
        assert model.objective is not None
        design, objective = self._compiled(model), model.objective
        lines = [
            f"{'maximize' if objective.maximize else 'minimize'} {objective.text}",
            f"over {counted(len(design.labels), 'design variable')}: {listed(design.labels)}",
        ]
        for noun, wanted in (
            ("reliability", model.reliability_requirements),
            ("deterministic", model.plain_requirements),
        ):
            if wanted:
                lines.append(f"{counted(len(wanted), f'{noun} requirement')}: {listed([each.text for each in wanted])}")
        lines += describe_inputs(design.limits) if design.required else []
        if design.imprecise:
            lines.append(f"in the worst case over {listed([variable.name for variable in design.imprecise])}")
        lines.append(f"{self.method.name}: {self.method.summary}")
        if self.method.name == "auto" and design.has_solvers:
            lines.append("each solver call is costly, so the search runs on a surrogate that is refined at its optimum")
        elif self.method.name == "auto" and design.required:
            lines.append("first-order optima from several starts; the best is corrected against accurate analyses")
        if self._verifies(design, run):
            lines.append("verify: each target is analysed at the optimum by auto, from fresh samples")
        elif design.required:
            lines.append("no verification at the optimum; ask for it with verify=true")
        return [f"optimize by {self.method.name}", *(f"  {line}" for line in lines)]
