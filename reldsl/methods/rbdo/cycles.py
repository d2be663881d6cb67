"""The loop that the methods share: update the approximation, optimise on it, and repeat until the design rests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.options import Options
from reldsl.methods.rbdo.approximation import ConstraintApproximation
from reldsl.methods.rbdo.nlp import Solution, design_scales, minimise, some_of, starts_of
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.region import FULL_STEP
from reldsl.methods.rbdo.system_constraints import Correction, Indices, by_planes
from reldsl.methods.sampling.boxes import Boxes

_CLEAR_MISS = 0.05
"""A shortfall of an index that is more than the cycles' tolerances explain."""
_MOST_STALLS = 3
"""Cycles in a row whose optimisation did not converge. One may be chance; several mean a kink or no optimum."""


@dataclass(frozen=True)
class CycleSettings:
    """The design rests once a cycle could move no index that matters by more than `tolerance`, and `is_sure()`.

    `reach` is the first move limit, as a share of each variable's scale. The cycles end unsettled once `gives_up()`.
    """

    tolerance: float
    reach: float = np.inf
    most_cycles: int = 100
    is_sure: Callable[[], bool] = lambda: True
    gives_up: Callable[[], bool] = lambda: False


EXPLORING = CycleSettings(tolerance=0.02, most_cycles=10)
"""Enough to rank first-order optima that another search will refine."""


def solve_in_cycles(
    method: str,
    problem: DesignProblem,
    options: Options,
    new_approximation: Callable[[], ConstraintApproximation],
    reach: float = np.inf,
) -> Optimum:
    """The optimum under a method's approximation, of which each start gets a new one.

    Further starts are tried only if the first leads to no design that is ok. `reach` is the first move limit.
    """
    if not problem.targets:
        return minimise(problem).as_optimum(method, np.zeros(0))
    tried, pace = [], CycleSettings(problem.tolerances.beta, reach)
    for start in starts_of(problem):
        indices = Indices(problem, new_approximation())
        solution = run_cycles(method, indices, start, options, by_planes, pace)
        if solution.exhausted:
            return solution.as_optimum(method, problem.unknown_betas)
        optimum = _as_optimum(method, solution, indices)
        if optimum.status == "ok":
            return optimum.with_findings(indices.approximation.findings)
        if problem.expensive and not solution.miss:
            return optimum
        tried.append((solution.rank, optimum))
        if sum(not rank[0] for rank, _ in tried) > 1:
            break
    return min(tried, key=lambda pair: pair[0])[1]


def _as_optimum(method: str, solution: Solution, indices: Indices) -> Optimum:
    problem, followed = indices.problem, np.unique(indices.approximation.owners)
    betas = indices.reported(solution.design) if np.isfinite(solution.objective) else problem.unknown_betas
    optimum = solution.as_optimum(method, betas)
    if optimum.status == "ok" and (short := followed[(betas < problem.required - _CLEAR_MISS)[followed]]).size:
        names = some_of([problem.targets[owner].name for owner in short])
        return optimum.doubting(f"{names} can fail nearer to the medians than where {method} looks; use method auto")
    return optimum


def run_cycles(
    method: str, indices: Indices, start: Floats, options: Options, correction: Correction, pace: CycleSettings
) -> Solution:
    """Cycles from the design `start`, correcting the indices in each. `method` labels the progress."""
    problem, limits = indices.problem, _MoveLimits(indices.problem, pace.reach)
    solution, history, stalls = Solution(start, np.nan, ()), list[tuple[Floats, float]](), 0
    try:
        for cycle in range(pace.most_cycles):
            design = solution.design
            indices.refresh(design, correction)
            betas, slopes = indices.at(design)
            found = minimise(limits.around(design), indices.rows, persist=False)
            if not np.isfinite(found.objective):
                return replace(solution, history=tuple(history), converged=False, exhausted=found.exhausted)
            solution, step = found, found.design - design
            history = history or [found.history[0]]
            history += [(found.design, found.objective)] if indices.approximation.decoupled else found.history[1:]
            options.runner.report(f"{method}: cycle {cycle + 1}, objective {abs(found.objective):.6g}")
            is_held_back = limits.adapt(design, step, bool(found.unmet))
            stalls = 0 if found.converged or found.unmet else stalls + 1
            rests = _rests(problem, design, step, betas, slopes, pace.tolerance) and not is_held_back
            if found.exhausted or (rests and pace.is_sure()) or stalls > _MOST_STALLS:
                return replace(found, history=tuple(history))
            if pace.gives_up():
                break
    except CallsExhausted:
        return replace(solution, history=tuple(history), exhausted=True)
    is_far = (betas < problem.required - _CLEAR_MISS).any()
    return replace(solution, history=tuple(history), converged=False, unmet=solution.unmet if is_far else ())


def index_movement(slopes: Floats, step: Floats) -> Floats:
    """How far a step could move each index. Changes that cancel count too: they do so only to first order."""
    return np.asarray(np.abs(np.nan_to_num(slopes)) @ np.abs(step))


def _rests(
    problem: DesignProblem, design: Floats, step: Floats, betas: Floats, slopes: Floats, tolerance: float
) -> bool:
    movement, stride = index_movement(slopes, step), np.abs(step / design_scales(problem, design)).max()
    with np.errstate(invalid="ignore"):
        matters = betas - problem.required < 2 * movement
    matters[problem.objective.reads] = True
    return bool(stride < 1e-9 or (stride < 10 * tolerance and (movement[matters] < tolerance).all()))


class _MoveLimits:
    """A variable's limit halves where it swings to and fro, and doubles where it keeps holding the variable back."""

    def __init__(self, problem: DesignProblem, reach: float) -> None:
        self._problem, self._widest = problem, 2 * reach
        self._reach: Floats = np.full(len(problem.start), reach)
        self._last: Floats = np.zeros(len(problem.start))
        self._streak = np.zeros(len(problem.start), dtype=int)

    def around(self, design: Floats) -> DesignProblem:
        """The problem, started at `design` and bounded by the move limits about it."""
        reach = self._reach * design_scales(self._problem, design)
        return self._problem.starting_at(design).within(Boxes(design - reach, design + reach))

    def adapt(self, design: Floats, step: Floats, is_short: bool) -> bool:
        """Whether a limit held the design back. `is_short` says that the step ended short of the requirements."""
        step = step / design_scales(self._problem, design)
        turned, pressed = step * self._last < 0, np.abs(step) > FULL_STEP * self._reach
        held = pressed & (is_short | ~turned)
        swings = turned & (np.abs(step) > np.maximum(np.abs(self._last) / 2, 1e-7)) & ~held
        self._streak = (self._streak + 1) * held
        grows = held & (is_short | (self._streak > 2))
        self._reach = np.where(swings, np.abs(step) / 2, np.minimum(self._reach * (1 + grows), self._widest))
        self._last = step
        return bool((held & (is_short | (np.abs(step) > 1e-4))).any())
