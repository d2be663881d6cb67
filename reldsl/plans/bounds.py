"""A target's lower and upper pf at each level: finds where they are reached, and runs the inner plan there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.compile.carriers import ParameterStructure
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.space import PARAMETERS, U
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.graph.program import BLOCK_VALUES
from reldsl.methods.estimate import Estimate
from reldsl.methods.event import combine
from reldsl.methods.imprecise.box import LOWER, Box, BoxExtreme, distinct_configurations
from reldsl.methods.imprecise.learning import along_trends, learn_bounds, learn_extremes
from reldsl.methods.imprecise.odds import widened
from reldsl.methods.imprecise.refining import RefinedSearch
from reldsl.methods.imprecise.search import IndexSearch, Search, margin_search
from reldsl.methods.integration.separable import convolve_thresholds
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.boxes import Boxes
from reldsl.plans.alpha_cuts import SEARCH_SHARE, SIDES, AlphaCuts, Locator, with_progress
from reldsl.plans.describing import counted, indented, listed
from reldsl.plans.run import Run, worker_run
from reldsl.plans.settings import SEARCH_STREAM, Settings
from reldsl.plans.step import Step
from reldsl.plans.target import AnalyzeTarget
from reldsl.results.analysis import TargetResult
from reldsl.results.bounds import BoundedResult, ResultAtBound

FIRST_REACH = 5.5
"""How far out in u a proof must hold until pf is known. It is asked again where pf turns out to be small."""
_SPARE = 0.1
"""Added to the reach that a pf needs, so that the noise of the next estimate does not ask for another pass."""
_NEGLIGIBLE = 0.05
"""The part of the tolerance that the probability beyond a proof's reach may take."""
_MOST_PASSES = 3
"""Of locating and estimating. The last asks for a proof over the whole space."""
_REFINING_SHARE = 0.2
"""The part of `max_calls` for the search's true estimates. With its guide's share, half is left for the bounds."""
_CONTRADICTED = "another bound's configuration reaches further than the search for this one did; split the intervals"


@dataclass(frozen=True)
class Bounds(Step[BoundedResult[TargetResult]]):
    """`inner` has the variables of `cuts` as its free parameters."""

    inner: AnalyzeTarget
    cuts: AlphaCuts

    def run(self, run: Run) -> BoundedResult[TargetResult]:
        return _BoundsSearch(self.inner, self.cuts, run).result()

    def describe(self, run: Run) -> list[str]:
        cuts, compiled = self.cuts, self.inner.compiled
        if not cuts.variables:
            return self.inner.describe(run)
        box, structure = cuts.boxes[0], ParameterStructure(compiled)
        narrowed = [structure.narrowed(box, side, math.inf if compiled.solvers else FIRST_REACH) for side in SIDES]
        searched = sorted({int(axis) for own in narrowed for axis in own.free})
        proved = [int(axis) for axis in box.free if axis not in searched]
        at_ends = [a for a in proved if all(own.lower[a] in (box.lower[a], box.upper[a]) for own in narrowed)]
        guide = "one surrogate of the solver" if compiled.solvers else "estimates of pf"
        groups = {
            "at their ends, as the formulas prove": at_ends,
            "at the extremes of the terms that hold them, by branch and bound": [a for a in proved if a not in at_ends],
            f"by a global search on {guide}": searched,
        }
        labels = list(cuts.by_label(box.lower))
        levels = f" at {counted(len(cuts.levels), 'level')}" if cuts.levels else ""
        return [
            f"lower and upper pf over {listed(cuts.names)}{levels}",
            *indented(f"{listed([labels[axis] for axis in axes])}: {how}" for how, axes in groups.items() if axes),
            "at each bound",
            *indented(self.inner.describe(run)),
        ]


class _BoundsSearch:
    """One run. Every configuration is estimated from the same random numbers, which the search has not seen."""

    def __init__(self, inner: AnalyzeTarget, cuts: AlphaCuts, run: Run) -> None:
        self._inner, self._label, self._cuts, self._run = inner, inner.label, cuts, run
        self._problem = run.bind(inner.compiled)
        self._options = run.options(self._problem.expensive)
        self._structure = ParameterStructure(inner.compiled)
        self._estimates: dict[bytes, Estimate] = {}

    def result(self) -> BoundedResult[TargetResult]:
        extremes = self._with_solver() if self._problem.expensive else self._with_formula()
        bounds, results = [], dict[bytes, TargetResult]()
        for found, (box, side) in zip(extremes, self._cuts.bounds, strict=True):
            point, estimate = self._outermost(found, extremes, box, side)
            if (key := point.tobytes()) not in results:
                results[key] = self._inner.result(estimate, self._problem.with_parameters(point), self._run)
            bounds.append(ResultAtBound(replace(results[key], estimate=estimate), self._cuts.by_label(point)))
        return BoundedResult(bounds, self._cuts.levels, self._problem.budget.spent)

    # Where the extremes are

    def _with_formula(self) -> list[BoxExtreme]:
        budget, bounds = self._problem.budget, self._cuts.bounds
        searching = Budget(None if budget.cap is None else int(SEARCH_SHARE * budget.cap))
        refining = Budget(None if budget.cap is None else int(_REFINING_SHARE * budget.cap))
        locator = Locator(self._structure, self._search(self._problem.with_budget(searching), refining))
        reaches = [FIRST_REACH] * len(bounds)
        for left in reversed(range(_MOST_PASSES)):
            before = searching.spent + refining.spent
            extremes = locator.locate(self._cuts.boxes, reaches)
            budget.spent += searching.spent + refining.spent - before
            self._estimate(extremes)
            needed = [self._reach_for(found, side) for found, (_, side) in zip(extremes, bounds, strict=True)]
            if all(want <= had for want, had in zip(needed, reaches, strict=True)):
                break
            reaches = list(np.maximum(np.add(needed, _SPARE), reaches)) if left > 1 else [math.inf] * len(bounds)
        return extremes

    def _reach_for(self, found: BoxExtreme, side: int) -> float:
        """A proof that fails only beyond this distance along some axis moves the bound by a negligible part."""
        estimate = self._estimates[found.configuration.tobytes()]
        pf = min(estimate.pf, 1 - estimate.pf / 2) or (0.0 if math.isnan(estimate.high) else estimate.high)
        if math.isnan(pf) or (side == LOWER and not pf) or not self._problem.dimension:
            return 0.0
        return -float(special.ndtri(_NEGLIGIBLE * self._options.rtol * pf / (2 * self._problem.dimension)))

    def _with_solver(self) -> list[BoxExtreme]:
        problem, boxes, method = self._problem, self._cuts.boxes, self._inner.method
        rng = self._run.settings.generator(SEARCH_STREAM)

        def locate(cheap: LimitState, some: Sequence[Box]) -> list[BoxExtreme]:
            search = along_trends(cheap, boxes[0], self._search(cheap), self._run.settings.generator(SEARCH_STREAM))
            return Locator(self._structure, search).locate(some, [math.inf] * (2 * len(some)))

        serves = method.learns_solvers and problem.dimension and boxes[0].free.size
        try:
            if not serves and not any(self._structure.narrowed(boxes[0], side, math.inf).free.size for side in SIDES):
                extremes = locate(problem, boxes)
            elif not problem.dimension:
                extremes = learn_extremes(problem, boxes, locate, rng)
            else:
                batch = self._run.settings.own.get("batch", 1)
                learnt = learn_bounds(problem, boxes, locate, self._options, rng, batch)
                extremes = learnt.extremes
                for point in with_progress(distinct_configurations(extremes) if serves else [], self._label, self._run):
                    estimate = learnt.estimate(point, self._run.settings.generator())
                    self._estimates[point.tobytes()] = replace(estimate, basis="surrogate").after(
                        "one surrogate for all bounds"
                    )
        except CallsExhausted:
            extremes = [BoxExtreme(boxes[-1].centre, math.nan)] * (2 * len(boxes))
            reason = "max_calls left too few calls to fit a surrogate over the intervals; raise it"
            self._estimates[boxes[-1].centre.tobytes()] = Estimate.failure(method.name, reason)
        self._estimate(extremes)
        return extremes

    def _search(self, problem: LimitState, refining: Budget | None = None) -> Search:
        """With a budget for `refining`, true estimates decide. A solver's surrogate is searched too often for that."""
        rng = self._run.settings.generator(SEARCH_STREAM)
        guide = IndexSearch(problem, rng)
        by_index: Search = guide
        if refining is not None:
            enclose = partial(_margin_ranges, self._problem)
            by_index = RefinedSearch(problem.with_budget(refining), guide, enclose, self._options.rtol, rng)

        def search(box: Box, side: int, hints: Floats | None) -> BoxExtreme:
            which = "lower" if side == LOWER else "upper"
            self._run.runner.report(f"{self._label}: searching for the {which} bound")
            if problem.dimension and not self._inner.method.gives_margin:
                return by_index(box, side, hints)
            beta = self._asked_index if problem.dimension else 0.0
            return margin_search(problem, beta, self._run.settings.generator(SEARCH_STREAM))(box, side, hints)

        return search

    @cached_property
    def _asked_index(self) -> float:
        """Inverse FORM's, which it gives back as its answer."""
        at_centre = self._problem.with_parameters(self._cuts.boxes[-1].centre)
        return float(np.nan_to_num(self._inner.method_step.estimate(at_centre, self._run).beta))

    # The caller's method at the extremes

    def _estimate(self, extremes: Sequence[BoxExtreme]) -> None:
        points = [point for point in distinct_configurations(extremes) if point.tobytes() not in self._estimates]
        estimates = (self._by_one_convolution(points) or self._one_by_one(points)) if points else []
        self._estimates |= {point.tobytes(): estimate for point, estimate in zip(points, estimates, strict=True)}

    def _by_one_convolution(self, points: list[Floats]) -> list[Estimate] | None:
        problem, mode = self._problem, self._problem.event
        is_fit = self._inner.method.shifts_threshold and len(points) > 1 and not problem.compiled.graph.limits.piecewise
        if not (is_fit and isinstance(mode, int) and problem.budget.cap is None and self._structure.only_shifts):
            return None
        values = problem.with_parameters(np.array(points)).modes(np.zeros((len(points), problem.dimension)))[:, mode]
        if not np.isfinite(values).all():
            return None
        first = problem.with_parameters(points[0])
        found = convolve_thresholds(first, mode, values[0] - values, self._options.rtol)
        return found and [each.after("one convolution for all bounds") for each in found]

    def _one_by_one(self, points: list[Floats]) -> list[Estimate]:
        """`max_calls` is shared out evenly."""
        run, budget = self._run, self._problem.budget
        share = None if budget.cap is None else max(int(budget.remaining // len(points)), 0)
        if run.settings.client is not None and not self._inner.model.solvers and len(points) > 1:
            task = partial(_estimate_on_a_worker, self._inner, run.settings._replace(max_calls=share).for_a_worker())
            results = run.runner.map(task, points)
            budget.spent += sum(calls for _, calls in results)
            return [estimate for estimate, _ in results]
        cap, estimates = budget.cap, []
        for point in with_progress(points, self._label, run):
            spent, guard = budget.spent, budget.guard
            # Each estimate counts from zero, as it would on a worker.
            budget.cap, budget.spent, budget.guard = share, 0, None if guard is None else guard - spent
            try:
                estimates.append(self._inner.estimate(self._problem.with_parameters(point), run))
            finally:
                budget.cap, budget.spent, budget.guard = cap, budget.spent + spent, guard
        return estimates

    def _outermost(
        self, own: BoxExtreme, extremes: Sequence[BoxExtreme], box: Box, side: int
    ) -> tuple[Floats, Estimate]:
        """The furthest of all estimates within the box, and its place, so that cuts nest whatever the noise."""
        point, found = own.configuration, self._estimates[own.configuration.tobytes()]
        best = found
        for other in distinct_configurations(extremes):
            rival = self._estimates[other.tobytes()]
            if box.holds(other) and side * _severity(rival) > side * _severity(best):
                point, best = other, rival
        if best is not found and found.status != "ok" and best.status == "ok":
            best = best.doubting(found.message)
        room = 1 + 2 * self._options.rtol
        if best.status == "ok" and (best.low > room * found.high or found.low > room * best.high):
            best = best.doubting(_CONTRADICTED)
        best = widened(best, side, own.gain)
        if best.basis == "proved" and not own.is_proved:
            best = replace(best, basis="searched")
        return point, best.doubting(own.doubt) if own.doubt else best


def _margin_ranges(problem: CompiledLimitState, u: Boxes, cells: Boxes) -> tuple[Floats, Floats]:
    """An `Enclose`. Points of u are passed as such, so that what depends on them alone is computed exactly."""
    compiled, lows, highs = problem.compiled, list[Floats](), list[Floats]()
    step = max(1, BLOCK_VALUES // max(compiled.limit_values.width, 1))
    for start in range(0, len(u.lower), step):
        low, high, *cell = (each[start : start + step].T for each in (u.lower, u.upper, cells.lower, cells.upper))
        inputs = {**problem.inputs(), U: low if u.lower is u.upper else (low, high), PARAMETERS: tuple(cell)}
        for ends, end in zip((lows, highs), compiled.limit_ranges.run(inputs)[0], strict=True):
            ends.append(combine(compiled.limit_event, np.broadcast_to(end.T, (low.shape[1], len(end)))))
    return np.concatenate(lows), np.concatenate(highs)


def _severity(estimate: Estimate) -> float:
    return -estimate.extras.get("margin", estimate.beta)


def _estimate_on_a_worker(inner: AnalyzeTarget, settings: Settings, configuration: Floats) -> tuple[Estimate, int]:
    with worker_run(settings) as run:
        problem = run.bind(inner.compiled).with_parameters(configuration)
        return inner.estimate(problem, run), problem.budget.spent
