"""`auto` with a solver: optimise on kriging surrogates, learn where they decide, and confirm with new calls.

The problems on the surrogates keep their `solvers`, so the searches settle for a solver's tolerances: rounding makes
a surrogate too rough for a formula's. The scheme is a construction of this project.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.metamodel.learning import LearningStopped
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cap import cap
from reldsl.methods.rbdo.correcting import run_corrections
from reldsl.methods.rbdo.cycles import CycleSettings, run_cycles
from reldsl.methods.rbdo.nlp import minimise
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.region import Region
from reldsl.methods.rbdo.solver_learning import DesignSurrogate
from reldsl.methods.rbdo.sora import ShiftedLimits, sora
from reldsl.methods.rbdo.system_constraints import Indices, by_planes

FormulaMethod = Callable[[DesignProblem, Options, np.random.Generator], Optimum]
_MOST_OUTPUTS = 100
"""Each output has a fit of its own and each target a sample, at every step."""
_ROUGH_PF, _ROUGH_SLOPES = 0.6, 0.2
"""Tolerances on the way to the optimum. Finer ones spend calls at designs that are left again."""
_MOST_ROUGH_STEPS, _MOST_CORRECTIONS = 80, 12
"""They end a search that goes round in circles."""
_ROUGH_PACE = CycleSettings(0.1, most_cycles=3)
"""Of SORA on a rough surrogate, whose optimum is not worth finding closely."""
_SAMPLING_SHARE = 0.4
"""The part of `rtol` for sampling the surrogates, which costs time but no call."""


class _Unconfirmed(Exception):
    """The search cannot confirm a design. The text says why and what to try."""


def solver_auto(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The optimum of exact probability from few solver calls, or the latest design with a warning."""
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
    except (LearningStopped, _Unconfirmed) as reason:
        optimum = search.unconfirmed(str(reason))
    optimum = optimum.with_findings(search.surrogate.learner.remarks)
    return replace(optimum, method="auto", history=tuple(search.history))


class _KrigingSearch:
    def __init__(self, problem: DesignProblem, options: Options, rng: np.random.Generator) -> None:
        self._problem, self._options, self._rng = problem, options, rng
        self._quiet = Options(_SAMPLING_SHARE * options.rtol, options.samples, replace(options.runner, progress=None))
        self.surrogate = DesignSurrogate(problem, rng)
        self.history: list[tuple[Floats, float]] = []
        self._latest = Optimum("auto", problem.start, np.nan, np.full(len(problem.targets), np.nan))

    def unconfirmed(self, reason: str) -> Optimum:
        return replace(self._latest, findings=()).doubting(self.surrogate.learner.misfit or reason)

    def _require_smooth(self) -> None:
        if misfit := self.surrogate.learner.misfit:
            raise _Unconfirmed(misfit)

    def _step(self, method: FormulaMethod, region: Region) -> None:
        self._require_smooth()
        found = method(region.limiting(self.surrogate.cheap), self._quiet, self._rng)
        if found.status == "failed":
            raise _Unconfirmed(found.message)
        if not self.history:
            self.history += found.history[:1]
        self.history.append((found.design, found.objective))
        self._latest = found
        region.move(found.design)
        self.surrogate.move_to(found.design)
        self._options.runner.report(f"auto: objective {abs(found.objective):.6g}, {self._problem.budget.spent} calls")

    def approach(self) -> None:
        """First-order steps on rough surrogates, which are quick and lead near to the answer."""
        region = Region(self._problem, at_rest=1.0)
        self.surrogate.move_to(region.centre)
        for _ in range(_MOST_ROUGH_STEPS):
            self._step(_first_order, region)
            if not self.surrogate.step(_ROUGH_PF, _ROUGH_SLOPES) and not region.pressed.any():
                return

    def correct(self) -> Optimum:
        """Ends once the calls that were made at a design, after it was found, leave it standing."""
        rtol, region = self._options.rtol, Region(self._problem.starting_at(self._latest.design), at_rest=1.0)
        has_looked_afar = False
        for _ in range(_MOST_CORRECTIONS):
            used = self.surrogate.learner.fitted
            self._step(_corrected, region)
            self.surrogate.converge(rtol)
            self._require_smooth()
            if region.at_edge.any() or not self.surrogate.agrees_with(used, rtol):
                continue
            if self._latest.status != "infeasible" or has_looked_afar:
                return self._latest
            has_looked_afar, afar = True, sora(self.surrogate.cheap.starting_at(region.centre), self._quiet, self._rng)
            if afar.status != "ok":
                return self._latest
            region = Region(self._problem.starting_at(afar.design), at_rest=1.0)
            self.surrogate.move_to(afar.design)
            self.surrogate.converge(rtol)
        raise _Unconfirmed(
            "the design kept moving as the surrogates learned; try a start near this design, or a larger rtol"
        )


def _first_order(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """A few SORA cycles, with one search for each mode's inverse design point."""
    unknown = np.full(len(problem.targets), np.nan)
    if not problem.targets:
        return minimise(problem, persist=False).as_optimum("auto", unknown)
    limits = copy.copy(problem.limits)
    limits.spares_points = bool(problem.solvers)
    problem = replace(problem, limits=limits)
    indices = Indices(problem, ShiftedLimits(problem, rng))
    return run_cycles("auto", indices, problem.start, options, by_planes, _ROUGH_PACE).as_optimum("auto", unknown)


def _corrected(problem: DesignProblem, options: Options, rng: np.random.Generator) -> Optimum:
    """The optimum at which the true requirements hold on the surrogates."""
    if not problem.targets:
        return _first_order(problem, options, rng)
    solution, indices, judge = run_corrections(problem, problem.start, options, rng)
    optimum = solution.as_optimum("auto", indices.reported(solution.design))
    for owner, record in judge.records.items():
        target, estimate = problem.targets[owner], record.estimate
        is_clear = estimate.high < special.ndtr(-target.beta) / 2 and owner not in problem.objective.reads
        if is_clear or solution.unmet:
            optimum.betas[owner] = estimate.beta
        elif estimate.status != "ok":
            optimum = optimum.doubting(
                f"the analysis of {target.name} on the surrogate is in doubt: {estimate.message}"
            )
    return optimum
