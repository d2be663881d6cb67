"""The default method: integrate where the structure allows; otherwise explore, then estimate from fresh samples.

`auto` tries its routes in order, and `describe` lists the same routes for a printed plan.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from reldsl.methods.auto import stratified
from reldsl.methods.auto.exact import EXACT_ROUTES, exact_route, integrate
from reldsl.methods.auto.layout import ModeLayout
from reldsl.methods.auto.nearest import nearest_point
from reldsl.methods.auto.sampling_routes import Sampling
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.form.search import design_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.mixture import Mixture
from reldsl.methods.simulation.survey import rationed
from reldsl.methods.survival import on_the_rarer_side
from reldsl.probability.normal import LARGEST_BETA

_BY_KRIGING = "kriging: each solver call is costly, so its outputs are learnt and the rest stays exact"
_NO_EXACT_ROUTE = "no exact route: the margin is not quadratic or separable in independent parts"
_UNEXPLAINED = 0.05
"""In index. A design point so much further out than the true index may not be the nearest."""


class _SamplingRoute(NamedTuple):
    """`attempt` gives None where the route turns out not to suit, and the next is tried."""

    name: str
    reason: str
    attempt: Callable[[Sampling], Estimate | None]


def _sampling_routes(problem: LimitState, rtol: float) -> Iterator[_SamplingRoute]:
    n = problem.dimension
    if n > stratified.MOST_DIMENSIONS and (layout := ModeLayout.of(problem)) is not None:
        reason = f"the modes share {len(layout.shared)} of the variables, and given those are independent"
        yield _SamplingRoute("conditional", reason, partial(Sampling.conditional, layout=layout))
    yield _SamplingRoute("monte_carlo", "if a first look shows that failure is common", Sampling.counting)
    forms = problem.structure.reductions(stratified.MOST_DIMENSIONS, rtol)
    if (first := next(forms, None)) is not None:
        k = first.problem.dimension
        few = f"with {n} variables" if k == n else f"the {n} variables act through {k} values, and in those"
        reason = f"{few}, interval arithmetic can prove most of the space safe or failed"
        yield _SamplingRoute("stratified", reason, partial(Sampling.stratified, forms=chain([first], forms)))
    reason = "a mixture fitted to design points, widened normals, a subset run, and any poles, jumps and peaks"
    yield _SamplingRoute("importance", reason, Sampling.importance)


def describe(problem: LimitState, options: Options, has_solvers: bool) -> list[str]:
    """The routes that `auto` would try, and why, a line each."""
    if has_solvers:
        return [_BY_KRIGING]
    if (exact := exact_route(problem)) is not None:
        return [EXACT_ROUTES[exact], "if its error is too large, sample instead"]
    return [
        _NO_EXACT_ROUTE,
        *(f"{route.name}: {route.reason}" for route in _sampling_routes(problem, options.rtol)),
        f"the first that suits takes fresh samples until the 95 % interval is within {options.rtol:.1%}",
    ]


def auto(problem: LimitState, options: Options, rng: np.random.Generator, *, batch: int = 1) -> Estimate:
    """pf within `rtol`, by the first route that suits. `batch` is the number of solver calls proposed at a time."""
    if problem.expensive:
        from reldsl.methods.metamodel.kriging import kriging

        return replace(kriging(problem, options, rng, batch=batch), basis="surrogate").after(_BY_KRIGING)
    if (exact := exact_route(problem)) is None:
        return _by_sampling(problem, options, rng).after(_NO_EXACT_ROUTE)
    if (estimate := integrate(problem, options, rng)) is None:
        return _by_sampling(problem, options, rng).after("the exact route did not reach the tolerance")
    return _with_design_point(Sampling(problem, options, rng), estimate.after(EXACT_ROUTES[exact]))


def failure_density(problem: LimitState, rng: np.random.Generator) -> Mixture | None:
    """A sampling density over all the failure that `auto` can find; None if it finds none."""
    sampling = Sampling(problem, Options(), rng)
    sampling.cut_boxes(problem.structure.reductions(stratified.MOST_DIMENSIONS, sampling.options.rtol))
    exploration = sampling.explore()
    return exploration.mixture if exploration else None


@on_the_rarer_side
def _by_sampling(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    sampling, steps = Sampling(problem, options, rng), []
    for route in _sampling_routes(problem, options.rtol):
        if (estimate := route.attempt(sampling)) is not None:
            steps.append(f"{route.name}: {route.reason}")
            if estimate.method != route.name:
                steps.append(f"{estimate.method} proved the better way to estimate")
            return _with_design_point(sampling, estimate.after(*steps))
        steps.append(f"{route.name} did not suit")
    raise AssertionError("the last route always answers")


def with_nearest_point(problem: LimitState, estimate: Estimate, rng: np.random.Generator) -> Estimate:
    """Another method's estimate, with its design point replaced or dropped if a nearer failure is found."""
    found = [estimate.design_point] if estimate.design_point else []
    return _with_design_point(Sampling(problem, Options(), rng), estimate, found) if found else estimate


def _with_design_point(sampling: Sampling, estimate: Estimate, found: list[DesignPoint] | None = None) -> Estimate:
    """`found` are the points of the ordinary search, if it has been made."""
    problem, point = sampling.problem, None
    found = found or (sampling.survey.points if sampling.survey else None)
    with rationed(problem.budget, 1.0):
        if not sampling.options.wants_design_point:
            point = nearest_point(problem, estimate, found or [], np.zeros((0, problem.dimension)))
        else:
            found = design_points(problem, sampling.rng) if found is None else found
            if not len(failed := sampling.failed_points()) and _slopes_may_mislead(problem, estimate, found):
                sampling.explore()
                failed = sampling.failed_points()
            point = nearest_point(problem, estimate, found, failed)
    return replace(estimate, design_point=point)


def _slopes_may_mislead(problem: LimitState, estimate: Estimate, found: list[DesignPoint]) -> bool:
    """Whether the point found leaves much of pf unexplained, in a formula with jumps or poles."""
    if not 0 < estimate.pf < 0.5 or (found and found[0].beta < estimate.beta + _UNEXPLAINED):
        return False
    conditions = problem.structure.conditions(found[0].beta if found else LARGEST_BETA)
    return conditions is not None and bool((conditions.is_jump | conditions.is_pole).any())
