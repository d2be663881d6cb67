"""The step behind `optimize`: the search, in the worst case if there are intervals, and then the verification."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.design import CompiledDesign
from reldsl.errors import ModelError, UsageError
from reldsl.methods.estimate import Basis, Estimate
from reldsl.methods.rbdo.nlp import some_of
from reldsl.methods.rbdo.problem import Optimum
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.plans import verification
from reldsl.plans.describing import counted, describe_inputs, indented, listed
from reldsl.plans.design_search import SearchDesign, Solved
from reldsl.plans.method_table import Method
from reldsl.plans.run import Run
from reldsl.plans.step import ModelStep
from reldsl.plans.worst_case import WorstCase
from reldsl.results.optimum import OptimizationResult
from reldsl.results.verdicts import Verdict


class _Checked(NamedTuple):
    """The optimum with any doubts, the deterministic verdicts, the fresh estimates, and the calls of both."""

    optimum: Optimum
    plain: Sequence[Verdict]
    estimates: dict[str, Estimate]
    calls: int = 0


@dataclass(frozen=True)
class Optimize(ModelStep[OptimizationResult]):
    """`warm_start` is a design to start from in place of the model's own."""

    model: BoundModel
    method: Method
    warm_start: Floats | None = None

    kind = "optimize"
    starts_from_last = True

    def recorded(self) -> dict[str, Any]:
        return {"method": self.method.name}

    def refuse_if_empty(self) -> None:
        if self.model.objective is None or not self.model.of_kind(d.DesignVariable):
            raise UsageError("to optimise, a model needs a 'design' variable and a 'minimize' or 'maximize' statement")

    def for_model(self, model: BoundModel, before: OptimizationResult | None, swept: Sequence[str]) -> Optimize:
        """Each point of a sweep starts from the last optimum that was found, unless the sweep sets a start itself."""
        sets_start = any(isinstance(model.lookup(label, (d.Quantity,), "")[0], d.DesignVariable) for label in swept)
        if before is None or sets_start or before.optimum.status not in ("ok", "warning"):
            return replace(self, model=model)
        return replace(self, model=model, warm_start=before.optimum.design)

    @cached_property
    def _design(self) -> CompiledDesign:
        return CompiledDesign(self.model, self.method.style, self.method.split)

    @property
    def _search(self) -> SearchDesign | WorstCase:
        search = SearchDesign(self._design, self.method)
        return WorstCase(search) if self._design.imprecise else search

    @property
    def _basis(self) -> Basis:
        if self._design.limits.solvers and self.method.fits:
            return "surrogate"
        return "searched" if self.method.is_accurate else "approximate"

    def _verifies(self, run: Run) -> bool:
        asked = run.settings.verify
        return bool(self._design.required) and (not self._design.limits.solvers if asked is None else asked)

    def run(self, run: Run) -> OptimizationResult:
        design, objective = self._design, self.model.objective
        assert objective is not None
        budget = run.budget(max(design.parts, key=lambda part: len(part.solvers)))
        start, rtol = design.bounds()[2], run.options(bool(design.limits.solvers)).rtol
        if self.warm_start is not None and len(self.warm_start) == len(start):
            start = np.clip(self.warm_start, *design.bounds()[:2])
        solved = self._search.search(start, budget, run)
        optimum, plain, estimates, checking = self._checked(solved, run, rtol)
        if self.method.style == "exact" or self._verifies(run):
            notes = design.limits.space.notes(np.append(optimum.design, design.nominal_configuration))
            optimum = reduce(Optimum.noting, notes, optimum)
        return OptimizationResult(
            optimum,
            design.labels,
            list(design.required),
            sign=-1.0 if objective.maximize else 1.0,
            unit=str(objective.unit),
            verified=estimates if self._verifies(run) else None,
            verdicts=[*verification.reliability_verdicts(design, optimum.betas, estimates, rtol), *plain],
            calls=budget.spent + solved.other_calls + checking,
            verification_calls=checking,
            basis=self._basis,
        )

    def _checked(self, solved: Solved, run: Run, rtol: float) -> _Checked:
        (optimum, problem, _), design = solved, self._design
        unjudged = [Verdict(wanted.text, "unsure", np.nan) for wanted in self.model.plain_requirements]
        if optimum.status == "failed":
            return _Checked(optimum, unjudged, {})
        try:
            model = design.model_at(optimum.design)
        except ModelError as error:
            reason = f"the model is not valid at this design: {error.diagnostics[0].message}; narrow the bounds"
            return _Checked(optimum.doubting(reason), unjudged, {})
        plain, calls = verification.plain_verdicts(model, problem, optimum.design, run)
        if optimum.status == "ok" and (unmet := [verdict.requirement for verdict in plain if verdict.word != "holds"]):
            optimum = optimum.doubting(f"the design is not shown to meet {some_of(unmet)}; try another method or start")
        if not self._verifies(run):
            return _Checked(optimum, plain, {}, calls)
        estimates, more = verification.analyse_afresh(model, design, optimum.betas, problem.budget, run)
        optimum = verification.confronted(optimum, design, estimates, rtol, self.method.is_accurate)
        return _Checked(optimum, plain, estimates, calls + more)

    def describe(self, run: Run) -> list[str]:
        design, model = self._design, self.model
        assert model.objective is not None
        lines = [
            f"{'maximize' if model.objective.maximize else 'minimize'} {model.objective.text}",
            f"over {counted(len(design.labels), 'design variable')}: {listed(design.labels)}",
        ]
        kinds = {
            "reliability": [each.text for each in model.reliability_requirements],
            "deterministic": [each.text for each in model.plain_requirements],
        }
        lines += [f"{counted(len(own), f'{kind} requirement')}: {listed(own)}" for kind, own in kinds.items() if own]
        lines += (describe_inputs(design.limits) if design.required else []) + self._search.describe()
        if self._verifies(run):
            lines.append("verify: each target is analysed at the optimum by auto, from fresh samples")
        elif design.required:
            lines.append("no verification at the optimum; ask for it with verify=true")
        return [f"optimize by {self.method.name}", *indented(lines)]
