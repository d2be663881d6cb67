"""The range of a response, or of its statistics, at each level."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.carriers import ParameterStructure
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.parameter_formula import ParameterFormula
from reldsl.compile.tails import tails_of
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.graph.rewrite import select
from reldsl.methods.imprecise.box import Box, Extreme, distinct_configurations, minimise
from reldsl.methods.imprecise.branching import extreme_value
from reldsl.methods.imprecise.learning import Locate, learn_extremes
from reldsl.methods.imprecise.statistics import STD, StatisticSearch
from reldsl.methods.limit_state import LimitState
from reldsl.methods.responses.statistics import PROBABILITIES
from reldsl.methods.simulation.survey import rationed
from reldsl.plans.alpha_cuts import SEARCH_SHARE, SEARCH_STREAM, SIDES, Cuts, Locator, inwards
from reldsl.plans.responses import response_frames
from reldsl.plans.run import Run
from reldsl.results.frame import Frame

_TOO_FEW_CALLS = "max_calls left too few calls to follow the response over the intervals; raise it"
_WORST_FIRST = ("failed", "warning", "ok")


def value_extremes(problem: CompiledLimitState, rows: Sequence[int], boxes: Sequence[Box], run: Run) -> list[Extreme]:
    """For each of these modes at u = 0, every bound. With a solver, the values are a surrogate's."""
    graph = problem.compiled.graph

    def side_of(find: Callable[[Box], Extreme], some: Sequence[Box]) -> list[Extreme]:
        return inwards(some, lambda place, _: find(some[place]))

    def locate(cheap: LimitState, some: Sequence[Box]) -> list[Extreme]:
        finds = [partial(_sampled_extreme, cheap, row, side) for row in rows for side in SIDES]
        return [found for find in finds for found in side_of(find, some)]

    if problem.compiled.solvers or not boxes[0].free.size:
        return _on_surrogate(problem, boxes, locate, run, scatter=0.0)
    formulas = [ParameterFormula(select(graph.limits, row), graph.parameters) for row in rows]
    finds = [partial(extreme_value, formula, side=side) for formula in formulas for side in SIDES]
    return [found for find in finds for found in side_of(find, boxes)]


def _sampled_extreme(problem: LimitState, row: int, side: int, box: Box) -> Extreme:
    def values(points: Floats) -> Floats:
        return -side * problem.with_parameters(points).modes(np.zeros((len(points), problem.dimension)))[:, row]

    if not box.free.size:
        return Extreme(box.low, np.nan)
    points = box.candidates(1024, np.random.default_rng(0))
    found = minimise(values, box, points, 1e-5 * float(np.ptp(np.nan_to_num(values(points)))))
    return Extreme(found.configuration, -side * found.value, found.doubt)


def _on_surrogate(problem: LimitState, boxes: Sequence[Box], locate: Locate, run: Run, scatter: float) -> list[Extreme]:
    """What `locate` finds on the problem itself where that is cheap, and otherwise on a surrogate of it."""
    if problem.expensive and boxes[0].free.size:
        return learn_extremes(problem, boxes, locate, run.settings.generator(SEARCH_STREAM), scatter)
    with rationed(problem.budget, SEARCH_SHARE):
        return locate(problem, boxes)
    raise CallsExhausted


def range_frame(problem: CompiledLimitState, cuts: Cuts, run: Run) -> Frame:
    """For a problem of one response."""
    try:
        if problem.dimension:
            extremes = _on_surrogate(problem, cuts.boxes, partial(_statistic_extremes, problem, run), run, scatter=1.0)
        else:
            extremes = value_extremes(problem, [0], cuts.boxes, run)
        points = distinct_configurations(extremes)
        summaries = _summaries(problem, points, run)
    except CallsExhausted:
        failed = Frame()
        for name, value in (("status", "failed"), ("message", _TOO_FEW_CALLS)):
            failed.put(name, (), value)
        failed.put("mean" if problem.dimension else "value", (), np.nan)
        return cuts.stacked([failed] * len(cuts.bounds), problem.budget.spent)
    frames = []
    for place, (box, side) in enumerate(cuts.bounds):
        inside = np.flatnonzero(box.holds(np.array(points)))
        doubts = [found.doubt for found in extremes[place :: len(cuts.bounds)] if found.doubt]
        frame, row = _envelope([summaries[row] for row in inside], side, doubts)
        if not problem.dimension:
            frame.update(cuts.configuration_frame(points[inside[row]]))
        frames.append(frame)
    return cuts.stacked(frames, problem.budget.spent)


def _statistic_extremes(
    problem: CompiledLimitState, run: Run, cheap: LimitState, boxes: Sequence[Box]
) -> list[Extreme]:
    """Every bound of each statistic in turn. A response that only rises takes its mean and quantiles with it."""
    probabilities = np.array(run.settings.probabilities or PROBABILITIES)
    tails = tails_of(problem, 0) if run.settings.probabilities else None
    search = StatisticSearch(cheap, probabilities, run.settings.generator(SEARCH_STREAM), tails)
    structure, found = ParameterStructure(problem.compiled), []
    for statistic in range(search.count):

        def of_margin(box: Box, side: int, hints: Floats | None, statistic: int = statistic) -> Extreme:
            return search(statistic, box, -side, hints)

        locator = Locator(structure, of_margin, proves=statistic != STD)
        # The upper pf is where a margin is least, so the sides change places.
        both = locator.locate(boxes, [search.reach(statistic)] * (2 * len(boxes)))
        found += both[len(boxes) :] + both[: len(boxes)]
    return found


def _summaries(problem: CompiledLimitState, points: list[Floats], run: Run) -> list[Frame]:
    budget, frames = problem.budget, []
    if problem.expensive and problem.dimension:
        budget.foresee(len(points) * (run.settings.samples or budget.guard or 0))
    is_shared = budget.cap is not None and problem.dimension
    share = int(budget.remaining // len(points)) if is_shared else None
    if share is not None and share < 2:
        raise CallsExhausted
    for done, point in enumerate(points):
        run.runner.report(f"{problem.mode_names[0]}: configuration {done + 1} of {len(points)}", done / len(points))
        own = budget if share is None else Budget(share)
        frames += response_frames(problem.with_budget(own).with_parameters(point), run)
        budget.spent += 0 if own is budget else own.spent
    return frames


def _envelope(summaries: list[Frame], side: int, doubts: list[str]) -> tuple[Frame, int]:
    """Each statistic's furthest value among the summaries; and the row that gives the value or the mean."""
    first = summaries[0]
    frame = Frame({name: labels for name, labels in first.labels.items() if name == "probability"})
    names = [name for name in ("value", "mean", "std", "quantile") if name in first.columns]
    for name in names:
        frame.put(name, first.columns[name][0], side * np.fmax.reduce([side * each[name] for each in summaries]))
    row = int(np.nan_to_num([side * each[names[0]] for each in summaries], nan=-np.inf).argmax())
    if "mean_error" in first.columns:
        frame.put("mean_error", (), summaries[row]["mean_error"])
    worst = min(summaries, key=lambda each: _WORST_FIRST.index(str(each["status"])))
    messages = list(dict.fromkeys(filter(None, [str(worst["message"]), *doubts[:1]])))
    is_number = not np.isnan(frame[names[0]])
    frame.put("status", (), "failed" if not is_number else "warning" if doubts or worst["status"] != "ok" else "ok")
    frame.put("message", (), "; ".join(messages))
    return frame, row
