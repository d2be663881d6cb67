"""The search for an optimum by one design method: the step that the worst case and the verification wrap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from reldsl.arrays import Floats
from reldsl.compile.design import CompiledDesign, WorstCases, design_problem
from reldsl.execution.budget import Budget
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.plans.method_table import Method
from reldsl.plans.run import Run


class Solved(NamedTuple):
    """An optimum, the problem as it was last posed, and any solver calls that the budget has not counted."""

    optimum: Optimum
    problem: DesignProblem
    other_calls: int = 0


@dataclass(frozen=True)
class SearchDesign:
    """One RBDO method on one compiled design problem."""

    design: CompiledDesign
    method: Method

    def describe(self) -> list[str]:
        return self.method.steps(self.design.has_solvers, bool(self.design.required))

    def search(self, start: Floats, budget: Budget, run: Run, cases: WorstCases | None = None) -> Solved:
        """From the design `start`. `cases` are the configurations of the intervals at which requirements must hold."""
        problem = design_problem(self.design, run.bind, budget, cases).starting_at(start)
        options = run.options(bool(self.design.limits.solvers))

        def solve(posed: DesignProblem) -> Optimum:
            optimum: Optimum = self.method.function(posed, options, run.settings.generator(), **run.settings.own)
            return optimum

        if self.method.is_accurate:
            return Solved(solve(problem), problem)
        # Like the methods themselves, it is loaded when first used.
        from reldsl.methods.rbdo.named import run_named

        at_means = self.method.style == "means"
        return Solved(run_named(solve, problem, options, run.settings.generator(), at_means), problem)
