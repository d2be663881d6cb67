"""One target's lower and upper pf at each level: where they are reached, and the caller's method there."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.compile.carriers import ParameterStructure
from reldsl.execution.blas import single_threaded_blas
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.methods.estimate import Estimate
from reldsl.methods.imprecise.box import LOWER, Box, Extreme, distinct_configurations
from reldsl.methods.imprecise.learning import along_trends, learn_bounds, learn_extremes
from reldsl.methods.imprecise.search import IndexSearch, Search, margin_search
from reldsl.methods.integration.separable import convolve_thresholds
from reldsl.methods.limit_state import LimitState
from reldsl.model.checker import check
from reldsl.model.declarations import CheckedModel
from reldsl.model.files import ModelFiles
from reldsl.plans.alpha_cuts import SEARCH_SHARE, SEARCH_STREAM, SIDES, Cuts, Locator
from reldsl.plans.method_table import Method
from reldsl.plans.run import Run, SolverAccess
from reldsl.plans.sensitivities import Sensitivities
from reldsl.plans.settings import Settings
from reldsl.plans.target import TargetAnalysis
from reldsl.results.estimates import estimate_frame
from reldsl.results.frame import Frame

FIRST_REACH = 5.5
"""How far out in u a proof must hold until pf is known. It is asked again where pf turns out to be small."""
_NEGLIGIBLE = 0.05
"""The part of the tolerance that the probability beyond a proof's reach may take."""
_MOST_PASSES = 3
_CONTRADICTED = "another bound's configuration reaches further than the search for this one did; split the intervals"


@dataclass(frozen=True)
class Bound:
    configuration: Floats
    estimate: Estimate


class BoundedTarget:
    """Every configuration is estimated from the same random numbers, which the search has not seen."""

    def __init__(self, model: CheckedModel, label: str, method: Method, run: Run, cuts: Cuts) -> None:
        self._model, self._label, self._run, self._cuts = model, label, run, cuts
        self._analysis = TargetAnalysis(model, label, method, run, cuts.names)
        self._problem = self._analysis.problem
        self._structure = ParameterStructure(self._problem.compiled)
        self._estimates: dict[bytes, Estimate] = {}

    def bounds(self) -> list[Bound]:
        """In the order of `Cuts.bounds`."""
        extremes = self._with_solver() if self._problem.expensive else self._with_formula()
        return [
            self._outermost(found, extremes, box, side)
            for found, (box, side) in zip(extremes, self._cuts.bounds, strict=True)
        ]

    def frame(self) -> Frame:
        bounds, run, slopes = self.bounds(), self._run, {}
        if run.settings.sensitivities:
            sensitivities = Sensitivities(self._model, self._cuts.names)
            for key, bound in {bound.configuration.tobytes(): bound for bound in bounds}.items():
                slopes[key] = sensitivities.frame(self._label, self._analysis, bound.estimate, run, bound.configuration)
        frames = []
        for bound in bounds:
            frames.append(estimate_frame(bound.estimate, 0, self._problem.with_parameters(bound.configuration)))
            frames[-1].update(self._cuts.configuration_frame(bound.configuration))
            frames[-1].update(slopes.get(bound.configuration.tobytes(), Frame()))
        return self._cuts.stacked(frames, self._problem.budget.spent)

    # Where the extremes are

    def _with_formula(self) -> list[Extreme]:
        budget, bounds = self._problem.budget, self._cuts.bounds
        searching = Budget(None if budget.cap is None else int(SEARCH_SHARE * budget.cap))
        locator = Locator(self._structure, self._search(self._problem.with_budget(searching)))
        reaches = [FIRST_REACH] * len(bounds)
        for left in reversed(range(_MOST_PASSES)):
            before = searching.spent
            extremes = locator.locate(self._cuts.boxes, reaches)
            budget.spent += searching.spent - before
            self._estimate(extremes)
            needed = [self._reach_for(found, side) for found, (_, side) in zip(extremes, bounds, strict=True)]
            if all(want <= had for want, had in zip(needed, reaches, strict=True)):
                break
            reaches = [
                max(want + 0.1, had) if left > 1 else math.inf for want, had in zip(needed, reaches, strict=True)
            ]
        return extremes

    def _reach_for(self, found: Extreme, side: int) -> float:
        """A proof that fails only beyond this distance along some axis moves the bound by a negligible part."""
        estimate = self._estimates[found.configuration.tobytes()]
        pf = min(estimate.pf, 1 - estimate.pf / 2) or (0.0 if math.isnan(estimate.high) else estimate.high)
        if math.isnan(pf) or (side == LOWER and not pf) or not self._problem.dimension:
            return 0.0
        return -float(special.ndtri(_NEGLIGIBLE * self._analysis.options.rtol * pf / (2 * self._problem.dimension)))

    def _with_solver(self) -> list[Extreme]:
        problem, boxes, method = self._problem, self._cuts.boxes, self._analysis.method
        rng = self._run.settings.generator(SEARCH_STREAM)

        def locate(cheap: LimitState, some: Sequence[Box]) -> list[Extreme]:
            search = along_trends(cheap, boxes[0], self._search(cheap), self._run.settings.generator(SEARCH_STREAM))
            return Locator(self._structure, search).locate(some, [math.inf] * (2 * len(some)))

        serves = method.name in ("auto", "kriging") and problem.dimension and boxes[0].free.size
        try:
            if not serves and not any(self._structure.narrowed(boxes[0], side, math.inf).free.size for side in SIDES):
                extremes = locate(problem, boxes)
            elif not problem.dimension:
                extremes = learn_extremes(problem, boxes, locate, rng)
            else:
                batch = self._run.settings.own.get("batch", 1)
                learnt = learn_bounds(problem, boxes, locate, self._analysis.options, rng, batch)
                extremes = learnt.extremes
                for point in self._reported(distinct_configurations(extremes) if serves else []):
                    self._estimates[point.tobytes()] = learnt.estimate(point, self._run.settings.generator())
        except CallsExhausted:
            extremes = [Extreme(boxes[-1].centre, math.nan)] * (2 * len(boxes))
            reason = "max_calls left too few calls to fit a surrogate over the intervals; raise it"
            self._estimates[boxes[-1].centre.tobytes()] = Estimate.failure(method.name, reason)
        self._estimate(extremes)
        return extremes

    def _search(self, problem: LimitState) -> Search:
        rng = self._run.settings.generator(SEARCH_STREAM)
        by_index = IndexSearch(problem, rng)

        def search(box: Box, side: int, hints: Floats | None) -> Extreme:
            self._run.runner.report(f"{self._label}: searching for the {'lower' if side == LOWER else 'upper'} bound")
            if problem.dimension and self._analysis.method.name != "inverse_form":
                return by_index(box, side, hints)
            beta = self._asked_index if problem.dimension else 0.0
            return margin_search(problem, beta, self._run.settings.generator(SEARCH_STREAM))(box, side, hints)

        return search

    @cached_property
    def _asked_index(self) -> float:
        """Inverse FORM's, which it gives back as its answer."""
        return float(np.nan_to_num(self._analysis.estimate(self._cuts.boxes[-1].centre, check=False).beta))

    # The caller's method at the extremes

    def _estimate(self, extremes: Sequence[Extreme]) -> None:
        points = [point for point in distinct_configurations(extremes) if point.tobytes() not in self._estimates]
        estimates = (self._by_one_convolution(points) or self._one_by_one(points)) if points else []
        self._estimates |= {point.tobytes(): estimate for point, estimate in zip(points, estimates, strict=True)}

    def _by_one_convolution(self, points: list[Floats]) -> list[Estimate] | None:
        problem, mode = self._problem, self._problem.event
        is_fit = self._analysis.method.name == "fft" and len(points) > 1 and problem.is_smooth
        if not (is_fit and isinstance(mode, int) and problem.budget.cap is None and self._structure.only_shifts):
            return None
        values = problem.with_parameters(np.array(points)).modes(np.zeros((len(points), problem.dimension)))[:, mode]
        if not np.isfinite(values).all():
            return None
        first = problem.with_parameters(points[0])
        return convolve_thresholds(first, mode, values[0] - values, self._analysis.options.rtol)

    def _one_by_one(self, points: list[Floats]) -> list[Estimate]:
        """`max_calls` is shared out evenly."""
        run, model, budget = self._run, self._model, self._problem.budget
        share = None if budget.cap is None else max(int(budget.remaining // len(points)), 0)
        if run.settings.client is not None and not model.solvers and len(points) > 1:
            alone = run.settings.for_a_worker()._replace(max_calls=share)
            task = _RemoteTask(
                model.files, model.overrides, self._label, self._analysis.method, self._cuts.names, alone
            )
            results = run.runner.map(partial(_remote_estimate, task), points)
            budget.spent += sum(calls for _, calls in results)
            return [estimate for estimate, _ in results]
        cap, estimates = budget.cap, []
        for point in self._reported(points):
            spent, guard = budget.spent, budget.guard
            # Each estimate counts from zero, as it would on a worker.
            budget.cap, budget.spent, budget.guard = share, 0, None if guard is None else guard - spent
            try:
                estimates.append(self._analysis.estimate(point))
            finally:
                budget.cap, budget.spent, budget.guard = cap, budget.spent + spent, guard
        return estimates

    def _reported(self, points: list[Floats]) -> Iterator[Floats]:
        for done, point in enumerate(points):
            self._run.runner.report(f"{self._label}: configuration {done + 1} of {len(points)}", done / len(points))
            yield point

    def _outermost(self, own: Extreme, extremes: Sequence[Extreme], box: Box, side: int) -> Bound:
        """The furthest of all estimates within the box, so that cuts nest whatever the noise."""
        point, found = own.configuration, self._estimates[own.configuration.tobytes()]
        best = found
        for other in distinct_configurations(extremes):
            if side * _severity(rival := self._estimates[other.tobytes()]) > side * _severity(best) and box.holds(
                other
            ):
                point, best = other, rival
        if best is not found and found.status != "ok" and best.status == "ok":
            best = best.doubting(found.message)
        room = 1 + 2 * self._analysis.options.rtol
        if best.status == "ok" and (best.low > room * found.high or found.low > room * best.high):
            best = best.doubting(_CONTRADICTED)
        return Bound(point, best.doubting(own.doubt) if own.doubt else best)


def _severity(estimate: Estimate) -> float:
    return -estimate.extras.get("margin", estimate.beta)


@dataclass(frozen=True)
class _RemoteTask:
    files: ModelFiles
    values: Mapping[str, Floats]
    label: str
    method: Method
    free: tuple[str, ...]
    settings: Settings


def _remote_estimate(task: _RemoteTask, configuration: Floats) -> tuple[Estimate, int]:
    with Run(task.settings, SolverAccess()) as run, single_threaded_blas():
        analysis = TargetAnalysis(check(task.files, task.values), task.label, task.method, run, task.free)
        return analysis.estimate(configuration), analysis.problem.budget.spent
