"""The default method: integrate where the structure allows; otherwise explore, then estimate from fresh samples.

`auto` tries its routes in order, and `describe` lists the same routes for a printed plan.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from reldsl.methods.auto import stratified
from reldsl.methods.auto.exact import EXACT_ROUTES, exact_route, integrate
from reldsl.methods.auto.layout import ModeLayout
from reldsl.methods.auto.sampling_routes import Sampling
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.form.search import nearest_point
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.simulation.survey import rationed
from reldsl.methods.survival import on_the_rarer_side

_BY_KRIGING = "kriging: each solver call is costly, so its outputs are learnt and the rest stays exact"
_NO_EXACT_ROUTE = "no exact route: the margin is not quadratic or separable in independent parts"
_LARGEST_INDEX_GAP = 1.0
"""In index. Where a design point and pf differ in sign and by more than this, the point says nothing of pf."""


class _SamplingRoute(NamedTuple):
    """`attempt` gives None where the route turns out not to suit, and the next is tried."""

    name: str
    reason: str
    attempt: Callable[[Sampling], Estimate | None]


def _sampling_routes(problem: LimitState) -> Iterator[_SamplingRoute]:
    n = problem.dimension
    if n > stratified.MOST_DIMENSIONS and (layout := ModeLayout.of(problem)) is not None:
        reason = f"the modes share {len(layout.shared)} of the variables, and given those are independent"
        yield _SamplingRoute("conditional", reason, partial(Sampling.conditional, layout=layout))
    yield _SamplingRoute("monte_carlo", "if a first look shows that failure is common", Sampling.counting)
    if n <= stratified.MOST_DIMENSIONS:
        reason = f"with {n} variables, interval arithmetic can prove most of the space safe or failed"
        yield _SamplingRoute("stratified", reason, Sampling.stratified)
    reason = "a mixture fitted to design points, widened normals and a subset run"
    yield _SamplingRoute("importance", reason, Sampling.importance)


def describe(problem: LimitState, options: Options, has_solvers: bool) -> list[str]:
    """The routes that `auto` would try, and why, a line each."""
    if has_solvers:
        return [_BY_KRIGING]
    if (exact := exact_route(problem)) is not None:
        return [EXACT_ROUTES[exact], "if its error is too large, sample instead"]
    return [
        _NO_EXACT_ROUTE,
        *(f"{route.name}: {route.reason}" for route in _sampling_routes(problem)),
        f"the first that suits takes fresh samples until the 95 % interval is within {options.rtol:.1%}",
    ]


def auto(problem: LimitState, options: Options, rng: np.random.Generator, *, batch: int = 1) -> Estimate:
    """pf within `rtol`, by the first route that suits. `batch` is the number of solver calls proposed at a time."""
    if problem.expensive:
        from reldsl.methods.metamodel.kriging import kriging

        return kriging(problem, options, rng, batch=batch).after(_BY_KRIGING)
    if (exact := exact_route(problem)) is None:
        return _by_sampling(problem, options, rng).after(_NO_EXACT_ROUTE)
    if (estimate := integrate(problem, options, rng)) is None:
        return _by_sampling(problem, options, rng).after("the exact route did not reach the tolerance")
    return _with_design_point(problem, estimate.after(EXACT_ROUTES[exact]), None, options, rng)


@on_the_rarer_side
def _by_sampling(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    sampling, steps = Sampling(problem, options, rng), []
    for route in _sampling_routes(problem):
        if (estimate := route.attempt(sampling)) is not None:
            steps.append(f"{route.name}: {route.reason}")
            if estimate.method != route.name:
                steps.append(f"{estimate.method} proved the better way to estimate")
            points = sampling.survey.points if sampling.survey else None
            return _with_design_point(problem, estimate.after(*steps), points, options, rng)
        steps.append(f"{route.name} did not suit")
    raise AssertionError("the last route always answers")


def _with_design_point(
    problem: LimitState,
    estimate: Estimate,
    points: list[DesignPoint] | None,
    options: Options,
    rng: np.random.Generator,
) -> Estimate:
    """`points` are the design points, nearest first, or None if they have not been searched for."""
    if points is None and options.wants_design_point:
        with rationed(problem.budget, 1.0):
            points = [point] if (point := nearest_point(problem, rng)) else []
    nearest = next((point for point in points or () if point.converged), None)
    # In many dimensions the origin can fail though failure is rare.
    is_relevant = nearest and (
        nearest.beta * estimate.beta >= 0 or abs(nearest.beta - estimate.beta) < _LARGEST_INDEX_GAP
    )
    return replace(estimate, design_point=nearest if is_relevant else None)
