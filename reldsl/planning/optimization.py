"""The step behind `optimize`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from reldsl.errors import AnalysisError
from reldsl.model import declarations as d
from reldsl.planning.plan import Step
from reldsl.planning.run import Run
from reldsl.planning.table import Method
from reldsl.results.frame import Frame


@dataclass(frozen=True)
class OptimizationStep(Step):
    method: Method
    kind = "optimize"

    def recorded(self) -> dict[str, Any]:
        return {"method": self.method.name}

    def frame(self, model: d.CheckedModel, run: Run) -> Frame:
        raise AnalysisError("designs cannot be optimised yet")

    def describe(self, model: d.CheckedModel, run: Run) -> list[str]:
        return [f"optimize by {self.method.name}: {self.method.summary}"]
