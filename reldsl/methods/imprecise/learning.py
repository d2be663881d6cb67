"""One surrogate of a solver, over its random and its non-random inputs, for every bound and level.

The extremes are sought on the surrogate, and the solver is called at what was found, until they stay where they are.
This is a construction of this project.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import Estimate
from reldsl.methods.form.search import design_points
from reldsl.methods.imprecise.box import Box, BoxExtreme, distinct_configurations
from reldsl.methods.imprecise.search import Search
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.kriging import SURROGATE_SHARE, surrogate_estimate
from reldsl.methods.metamodel.limit_state_surrogate import LimitStateSurrogate
from reldsl.methods.metamodel.solver_model import farthest_first, first_design_size
from reldsl.methods.options import Options

Locate = Callable[[LimitState, Sequence[Box]], list[BoxExtreme]]
"""Finds on a cheap problem the extremes of some nested boxes. The last one returned is an upper bound."""

_CANDIDATES, _FIRST_VALUES = 128, 16
"""Points of the box at which the surrogate is watched, and over which the first calls spread. They cost no call."""
_CALM = 0.02
"""A call that moves no prediction by more than this share of the spread confirms the surrogate."""
_CALM_CALLS = 3
"""In a row. A single one may be calm by chance."""
_TREND_POINTS, _TREND_STEP = 1024, 0.02
"""Where slopes are sampled, and their step as a share of the box. Fewer points can miss a change of sign."""
_SLIGHT_SLOPE = 1e-3
"""A change across the whole box, over a mode's spread, that is taken for the fit's noise."""
_FIRST_RTOL = 0.5
"""Enough to place the design point, about which the box is then covered."""
_MOST_ROUNDS, _MOST_VALUE_ROUNDS = 5, 12
"""Of searching and learning, for bounds of pf and of values. They end extremes that jump to and fro."""
_VALUE_PRECISION = 1e-3
"""The change at an extreme, over the spread of the values, below which it has settled."""
_MOVING = "the extremes on the solver's surrogate did not settle, so the bound may be too narrow; split the intervals"


@dataclass(frozen=True)
class LearntBounds:
    """`estimate` answers for the configuration of any of the `extremes`, at no solver call."""

    extremes: list[BoxExtreme]
    estimate: Callable[[Floats, np.random.Generator], Estimate]


def learn_bounds(
    problem: LimitState,
    boxes: Sequence[Box],
    locate: Locate,
    options: Options,
    rng: np.random.Generator,
    batch: int = 1,
) -> LearntBounds:
    """Searches the surrogate and refines it at what was found, in turn. `boxes[0]` holds the others.

    Raises CallsExhausted where `max_calls` leaves no surrogate at all.
    """
    surrogate, widest = LimitStateSurrogate(problem, rng, batch, options.runner), boxes[0]
    surrogate.start(list(widest.candidates(_FIRST_VALUES, rng)))
    rough = [found.configuration for found in locate(surrogate.cheap, boxes[:1])]
    surrogate.refine(_FIRST_RTOL, rough[-1:], explore=False)
    points = design_points(surrogate.cheap.with_parameters(rough[-1]), rng)
    doubt = _cover(surrogate, problem, widest, points[0].u if points else np.zeros(problem.dimension), rng)
    extremes = locate(surrogate.cheap, boxes)
    for left in reversed(range(_MOST_ROUNDS)):
        values, spent = distinct_configurations(extremes), problem.budget.spent
        accuracies = surrogate.refine(SURROGATE_SHARE * options.rtol, values)
        again = extremes if problem.budget.spent == spent else locate(surrogate.cheap, boxes)
        if np.array_equal(distinct_configurations(again), values):
            break
        if left:
            extremes = again
    else:
        doubt = _MOVING
    known = {value.tobytes(): accuracy for value, accuracy in zip(values, accuracies, strict=True)}

    def estimate(configuration: Floats, stream: np.random.Generator) -> Estimate:
        cheap = surrogate.cheap.with_parameters(configuration)
        found = surrogate_estimate(cheap, known[configuration.tobytes()], options, stream)
        return found.with_findings(surrogate.learner.remarks)

    return LearntBounds([replace(found, doubt=found.doubt or doubt) for found in extremes], estimate)


def learn_extremes(
    problem: LimitState, boxes: Sequence[Box], locate: Locate, rng: np.random.Generator, scatter: float = 0.0
) -> list[BoxExtreme]:
    """For extremes of the values themselves, at u = 0 or, with `scatter` 1, of their statistics.

    The solver is called at what was found until that no longer changes the surrogate there.
    """
    surrogate, widest, origin = LimitStateSurrogate(problem, rng), boxes[0], np.zeros(problem.dimension)
    points = widest.candidates(_CANDIDATES, rng)
    count = first_design_size(sum(len(port.centre) for port in problem.solvers.ports))
    if problem.budget.remaining < count:
        raise CallsExhausted
    first = points[farthest_first(widest.fractions(points), np.zeros((0, len(widest.free))), count, 0.0)]
    first = np.resize(first, (count, len(widest.low)))
    surrogate.learn_at(scatter * rng.standard_normal((count, problem.dimension)), first)
    doubt = _cover(surrogate, problem, widest, origin, rng, scatter)
    for _ in range(_MOST_VALUE_ROUNDS):
        extremes = locate(surrogate.cheap, boxes)
        if scatter:
            break
        values = np.array(distinct_configurations(extremes))
        both, u = np.vstack([values, points]), np.zeros((len(values) + len(points), problem.dimension))
        before = surrogate.cheap.with_parameters(both).modes(u)
        surrogate.learn_at(u[: len(values)], values)
        after = surrogate.cheap.with_parameters(both).modes(u)
        change = np.abs(after - before) / (np.ptp(after, axis=0) + 1e-6 * np.abs(after).max(axis=0) + 1e-300)
        if not ((change[: len(values)] > _VALUE_PRECISION).any() or (change > _CALM).any()):
            break
    else:
        doubt = _MOVING
    return [replace(found, doubt=found.doubt or doubt) for found in extremes]


def along_trends(cheap: LimitState, widest: Box, search: Search, rng: np.random.Generator) -> Search:
    """`search` for a surrogate, which allows no proof: a parameter is put at its end where every mode moves one way
    with it, all over the box and about the design points.
    """
    trends = cache(partial(_sampled_trends, cheap, widest, rng))

    def shortened(box: Box, side: int, hints: Floats | None) -> BoxExtreme:
        box = box.at_ends(trends(), side)
        return search(box, side, hints) if box.free.size else BoxExtreme(box.low, np.nan)

    return shortened


def _sampled_trends(cheap: LimitState, box: Box, rng: np.random.Generator) -> Ints:
    points = design_points(cheap.with_parameters(box.centre), rng)
    centres = np.array([np.zeros(cheap.dimension), *(point.u for point in points)])
    at = box.fractions(box.candidates(_TREND_POINTS, rng))
    u = np.resize(centres, (len(at), cheap.dimension)) + rng.standard_normal((len(at), cheap.dimension))
    here, trends = cheap.with_parameters(box.at(at)).modes(u), np.zeros(len(box.low), dtype=int)
    slight = _SLIGHT_SLOPE * here.std(axis=0)
    for axis, along in zip(box.free, np.eye(len(box.free)), strict=True):
        steps = np.where(at @ along < 0.5, _TREND_STEP, -_TREND_STEP)[:, None]
        slopes = (cheap.with_parameters(box.at(at + steps * along)).modes(u) - here) / steps
        rises, falls = (slopes > slight).any(), (slopes < -slight).any()
        trends[axis] = 0 if np.isnan(slopes).any() else int(rises) - int(falls)
    return trends


def _cover(
    surrogate: LimitStateSurrogate,
    problem: LimitState,
    box: Box,
    centre: Floats,
    rng: np.random.Generator,
    scatter: float = 0.0,
) -> str:
    """Calls the solver all over the box, at u about `centre`, until it holds no surprise. Returns any doubt left."""
    if not (axes := len(box.free)):
        return ""
    points = box.candidates(_CANDIDATES, rng)
    noise = rng.standard_normal((len(points), problem.dimension))
    u = centre + scatter * noise

    def predicted(at: Floats) -> Floats:
        return np.nan_to_num(surrogate.cheap.with_parameters(points).modes(at), posinf=0.0, neginf=0.0)

    fractions, calm = box.fractions(points), 0
    rows = farthest_first(fractions, np.full((1, axes), 0.5), 30 + 10 * axes, 0.0)
    for done, row in enumerate(rows, 1):
        if problem.budget.remaining < 1:
            return "max_calls ended the solver calls before they had covered the intervals; raise it"
        before = predicted(u)
        surrogate.learn_at(u[row : row + 1], points[row])
        after = predicted(u)
        spread = np.ptp(predicted(u + (1 - scatter) * noise / 2), axis=0) + 1e-6 * np.abs(after).max(axis=0)
        calm = calm + 1 if (np.abs(after - before) <= _CALM * spread).all() else 0
        if calm >= _CALM_CALLS and done >= 2 * axes + 5:
            return ""
    return "the solver's outputs vary too sharply over the intervals for their extremes to be sure; split the intervals"
