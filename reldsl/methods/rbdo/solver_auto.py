"""`auto` with a solver: optimise on kriging surrogates, learn where they decide, and confirm with new calls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cap import cap
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.region import Region
from reldsl.methods.rbdo.solver_learning import DesignLearner, GaveUp
from reldsl.methods.rbdo.solver_steps import corrected, first_order
from reldsl.methods.rbdo.sora import sora

FormulaMethod = Callable[[DesignProblem, Options, np.random.Generator], Optimum]
_MOST_OUTPUTS = 100
_ROUGH_PF, _ROUGH_SLOPES = 0.6, 0.2
_MOST_ROUGH_STEPS, _MOST_CORRECTIONS = 80, 12
_SAMPLING_SHARE = 0.4


def solver_auto(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    outputs = max(sum(int(port.used_outputs.sum()) for port in problem.solvers), len(problem.targets))
    if outputs > _MOST_OUTPUTS and not (problem.objective.reads.size or any(t.is_system for t in problem.targets)):
        return cap(problem, options, rng).doubting(
            f"{outputs:,} outputs or limits are too many for kriging, so this is the first-order optimum of cap, "
            "whose true pf may differ; analyse the critical limits at it, or require only those"
        )
    search = _KrigingSearch(problem, options, rng)
    try:
        search.approach()
        optimum = search.correct()
    except CallsExhausted:
        optimum = search.unconfirmed("max_calls ended the search before the design had been confirmed; raise it")
    except GaveUp as reason:
        optimum = search.unconfirmed(str(reason))
    for remark in search.learner.remarks:
        optimum = optimum.noting(remark)
    return replace(optimum, method="auto", history=tuple(search.history))


class _KrigingSearch:
    def __init__(self, problem: DesignProblem, options: Options, rng: np.random.Generator) -> None:
        self._problem, self._options, self._rng = problem, options, rng
        self._quiet = Options(_SAMPLING_SHARE * options.rtol, options.samples, replace(options.runner, progress=None))
        self.learner = DesignLearner(problem, rng)
        self.history: list[tuple[Floats, float]] = []
        self._latest = Optimum("auto", problem.start, np.nan, np.full(len(problem.targets), np.nan))

    def unconfirmed(self, reason: str) -> Optimum:
        return replace(self._latest, findings=()).doubting(reason)

    def _step(self, method: FormulaMethod, region: Region) -> None:
        found = method(region.limiting(self.learner.cheap), self._quiet, self._rng)
        if found.status == "failed":
            raise GaveUp(found.message)
        self.history += [*found.history[: not self.history], (found.design, found.objective)]
        self._latest = found
        region.move(found.design)
        self.learner.move_to(found.design)
        self._options.runner.report(f"auto: objective {abs(found.objective):.6g}, {self._problem.budget.spent} calls")

    def approach(self) -> None:
        """First-order steps on rough surrogates, which are quick and lead near to the answer."""
        region = Region(self._problem, at_rest=1.0)
        self.learner.move_to(region.centre)
        for _ in range(_MOST_ROUGH_STEPS):
            self._step(first_order, region)
            if not self.learner.learn(_ROUGH_PF, _ROUGH_SLOPES) and not region.pressed.any():
                return

    def correct(self) -> Optimum:
        """Ends once the calls that were made at a design, after it was found, leave it standing."""
        rtol, region = self._options.rtol, Region(self._problem.starting_at(self._latest.design), at_rest=1.0)
        has_looked_afar = False
        for _ in range(_MOST_CORRECTIONS):
            used = self.learner.fitted
            self._step(corrected, region)
            self.learner.settle(rtol)
            if region.at_edge.any() or not self.learner.agrees_with(used, rtol):
                continue
            if self._latest.status != "infeasible" or has_looked_afar:
                return self._latest
            has_looked_afar, afar = True, sora(self.learner.cheap.starting_at(region.centre), self._quiet, self._rng)
            if afar.status != "ok":
                return self._latest
            region = Region(self._problem.starting_at(afar.design), at_rest=1.0)
            self.learner.move_to(afar.design)
            self.learner.settle(rtol)
        raise GaveUp("the design kept moving as the surrogates learned; try a start near this design, or a larger rtol")
