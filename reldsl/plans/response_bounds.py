"""The range of a response, or of its statistics, at each level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.carriers import ParameterStructure
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.parameter_formula import ParameterFormula
from reldsl.compile.tails import tails_of
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.graph.rewrite import select
from reldsl.methods.imprecise.box import Box, BoxExtreme, distinct_configurations, find_extreme
from reldsl.methods.imprecise.branching import extreme_value
from reldsl.methods.imprecise.learning import Locate, learn_extremes
from reldsl.methods.imprecise.statistics import STD, StatisticSearch
from reldsl.methods.limit_state import LimitState
from reldsl.methods.responses.statistics import PROBABILITIES
from reldsl.methods.simulation.survey import rationed
from reldsl.plans.alpha_cuts import SEARCH_SHARE, AlphaCuts, Locator, nested_extremes, with_progress
from reldsl.plans.describing import indented, listed
from reldsl.plans.responses import SampleResponses
from reldsl.plans.run import Run
from reldsl.plans.settings import SEARCH_STREAM
from reldsl.plans.step import Step
from reldsl.results.bounds import BoundedResult, ResultAtBound
from reldsl.results.propagation import ResponseResult

_TOO_FEW_CALLS = "max_calls left too few calls to follow the response over the intervals; raise it"
_CANDIDATES = 1024
"""Configurations tried on a surrogate before the best are polished."""


def value_extremes(
    problem: CompiledLimitState, rows: Sequence[int], boxes: Sequence[Box], run: Run
) -> list[BoxExtreme]:
    """For each of these modes at u = 0, every bound. With a solver, the values are a surrogate's."""
    graph = problem.compiled.graph

    def locate(cheap: LimitState, some: Sequence[Box]) -> list[BoxExtreme]:
        return [found for row in rows for found in _sampled_extremes(cheap, row, some)]

    if problem.compiled.solvers or not boxes[0].free.size:
        return _on_surrogate(problem, boxes, locate, run, scatter=0.0)
    formulas = (ParameterFormula(select(graph.limits, row), graph.parameters) for row in rows)
    return [found for formula in formulas for found in _proved_extremes(formula, boxes)]


def _proved_extremes(formula: ParameterFormula, boxes: Sequence[Box]) -> list[BoxExtreme]:
    return nested_extremes(boxes, lambda box, side, _: extreme_value(formula, box, side))


def _sampled_extremes(problem: LimitState, row: int, boxes: Sequence[Box]) -> list[BoxExtreme]:
    def values(points: Floats) -> Floats:
        return problem.with_parameters(points).modes(np.zeros((len(points), problem.dimension)))[:, row]

    def find(box: Box, side: int, _: list[BoxExtreme]) -> BoxExtreme:
        if not box.free.size:
            return BoxExtreme(box.lower, np.nan)
        return find_extreme(values, box, side, box.candidates(_CANDIDATES, np.random.default_rng(0)))

    return nested_extremes(boxes, find)


def _on_surrogate(
    problem: LimitState, boxes: Sequence[Box], locate: Locate, run: Run, scatter: float
) -> list[BoxExtreme]:
    """What `locate` finds on the problem itself where that is cheap, and otherwise on a surrogate of it."""
    if problem.expensive and boxes[0].free.size:
        return learn_extremes(problem, boxes, locate, run.settings.generator(SEARCH_STREAM), scatter)
    with rationed(problem.budget, SEARCH_SHARE):
        return locate(problem, boxes)
    raise CallsExhausted


@dataclass(frozen=True)
class ResponseBounds(Step[BoundedResult[ResponseResult]]):
    """`inner` samples one response, and has the variables of `cuts` as its free parameters."""

    inner: SampleResponses
    cuts: AlphaCuts

    def describe(self, run: Run) -> list[str]:
        over = listed(self.cuts.names) or "no interval"
        return [f"least and greatest {self.inner.labels[0]} over {over}", *indented(self.inner.describe(run))]

    def run(self, run: Run) -> BoundedResult[ResponseResult]:
        problem, cuts = run.bind(self.inner.compiled), self.cuts
        try:
            if problem.dimension:
                extremes = _on_surrogate(problem, cuts.boxes, partial(_statistic_extremes, problem, run), run, 1.0)
            else:
                extremes = value_extremes(problem, [0], cuts.boxes, run)
            points = distinct_configurations(extremes)
            results = self._results_at(problem, points, run)
        except CallsExhausted:
            failed = ResponseResult({"mean" if problem.dimension else "value": np.nan}).failing(_TOO_FEW_CALLS)
            return BoundedResult([ResultAtBound(failed, {})] * len(cuts.bounds), cuts.levels, problem.budget.spent)
        bounds = []
        for place, (box, side) in enumerate(cuts.bounds):
            inside = np.flatnonzero(box.holds(np.array(points)))
            doubts = [found.doubt for found in extremes[place :: len(cuts.bounds)] if found.doubt]
            result, row = _envelope([results[row] for row in inside], side, doubts)
            if problem.expensive:
                result = replace(result, basis="surrogate")
            elif not problem.dimension and extremes[place].is_proved:
                result = replace(result, basis="proved")
            # Each statistic may be extreme at a place of its own.
            bounds.append(ResultAtBound(result, {} if problem.dimension else cuts.by_label(points[inside[row]])))
        return BoundedResult(bounds, cuts.levels, problem.budget.spent)

    def _results_at(self, problem: CompiledLimitState, points: list[Floats], run: Run) -> list[ResponseResult]:
        """`max_calls` is shared out evenly."""
        budget, results = problem.budget, []
        if problem.expensive and problem.dimension:
            budget.foresee(len(points) * (run.settings.samples or budget.guard or 0))
        share = int(budget.remaining // len(points)) if budget.cap is not None and problem.dimension else None
        if share is not None and share < 2:
            raise CallsExhausted
        for point in with_progress(points, problem.mode_names[0], run):
            own = budget if share is None else Budget(share)
            results += self.inner.results(problem.with_budget(own).with_parameters(point), run)
            budget.spent += 0 if own is budget else own.spent
        return results


def _statistic_extremes(
    problem: CompiledLimitState, run: Run, cheap: LimitState, boxes: Sequence[Box]
) -> list[BoxExtreme]:
    """Every bound of each statistic in turn. A response that only rises takes its mean and quantiles with it."""
    probabilities = np.array(run.settings.probabilities or PROBABILITIES)
    tails = tails_of(problem, 0) if run.settings.probabilities else None
    search = StatisticSearch(cheap, probabilities, run.settings.generator(SEARCH_STREAM), tails)
    structure, found = ParameterStructure(problem.compiled), []

    def of_margin(statistic: int, box: Box, side: int, hints: Floats | None) -> BoxExtreme:
        return search(statistic, box, -side, hints)

    for statistic in range(search.count):
        locator = Locator(structure, partial(of_margin, statistic), proves=statistic != STD)
        # The upper pf is where a margin is least, so the sides change places.
        both = locator.locate(boxes, [search.reach(statistic)] * (2 * len(boxes)))
        found += both[len(boxes) :] + both[: len(boxes)]
    return found


def _envelope(results: list[ResponseResult], side: int, doubts: list[str]) -> tuple[ResponseResult, int]:
    """Each statistic's furthest value among the results; and the place of the one that gives the value or the mean."""
    names = [name for name in ("value", "mean", "std", "quantile") if name in results[0].statistics]
    furthest = {
        name: side * np.fmax.reduce(side * np.array([each.statistics[name] for each in results])) for name in names
    }
    row = int(np.nan_to_num(side * np.array([each.statistics[names[0]] for each in results]), nan=-np.inf).argmax())
    if "mean_error" in results[row].statistics:
        furthest["mean_error"] = results[row].statistics["mean_error"]
    findings = max(results, key=lambda each: (each.status == "failed", each.status != "ok")).findings
    if not np.isnan(furthest[names[0]]):
        # One configuration with no number leaves the bound in doubt, but not without a number.
        findings = tuple(each._replace(status="warning") if each.status == "failed" else each for each in findings)
    result = ResponseResult(furthest, results[0].probabilities, findings=findings)
    return result.doubting(doubts[0]) if doubts else result, row
