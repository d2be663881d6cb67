"""The step behind `optimize`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from reldsl.compile.design import CompiledDesign, design_problem
from reldsl.model import declarations as d
from reldsl.planning.plan import Step
from reldsl.planning.run import Run
from reldsl.planning.table import Method
from reldsl.results.frame import Frame
from reldsl.results.optimum import optimum_frame


@dataclass(frozen=True)
class OptimizationStep(Step):
    method: Method
    kind = "optimize"

    def recorded(self) -> dict[str, Any]:
        return {"method": self.method.name}

    def frame(self, model: d.CheckedModel, run: Run) -> Frame:
        assert model.objective is not None
        design = CompiledDesign(model, self.method.style, self.method.split)
        budget = run.budget(max(design.parts, key=lambda part: len(part.solvers)))
        problem = design_problem(design, run.bind, budget)
        options, settings = run.options(problem.expensive), run.settings
        optimum = self.method.function(problem, options, settings.generator(), **settings.own)
        frame = optimum_frame(optimum, model.objective, design.labels, list(design.required))
        frame.put("calls", (), budget.spent)
        return frame

    def describe(self, model: d.CheckedModel, run: Run) -> list[str]:
        return [f"optimize by {self.method.name}: {self.method.summary}"]
