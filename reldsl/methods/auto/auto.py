"""The default method: integrate where the structure allows; otherwise explore, then estimate from fresh samples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reldsl.methods.auto import boxes
from reldsl.methods.auto.conditional import conditional_sampler
from reldsl.methods.auto.evidence import Evidence, from_boxes
from reldsl.methods.auto.exact import exact_route, integrate
from reldsl.methods.auto.exploring import Exploration
from reldsl.methods.auto.layout import Layout
from reldsl.methods.estimate import Z95, Estimate
from reldsl.methods.form.search import nearest_point
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.simulation.engine import Sampler, sample, sample_with_tally
from reldsl.methods.simulation.mixture import around_design_points
from reldsl.methods.simulation.monte_carlo import PLAIN, count_failures
from reldsl.methods.simulation.survey import Survey, rationed
from reldsl.methods.survival import on_the_rarer_side

_FIRST_LOOK = 2000
_GOOD_VARIANCE = 8.0
"""One sample's variance over pf squared, up to which a simple and safe way is preferred to a fitted one."""
_QUICK_COUNT = 50.0
"""That variance times the dimension, up to which counting takes less time than preparing anything better."""
_WORK = 4e8
"""The variable values that a run may draw before a slower-growing method is tried."""
_ROUTES = {
    "quadratic": "linear or quadratic in independent parts, so the probability is computed exactly",
    "fft": "a sum of one-variable terms in each independent part, so the terms are convolved",
    "planes": "every mode is a plane, so the multinormal integral is exact",
}


def auto(problem: LimitState, options: Options, rng: np.random.Generator, *, batch: int = 1) -> Estimate:
    """`batch` is the number of solver calls that kriging proposes at a time."""
    if problem.expensive:
        from reldsl.methods.metamodel.kriging import kriging

        return kriging(problem, options, rng, batch=batch)
    if (estimate := integrate(problem, options, rng)) is None:
        return _by_sampling(problem, options, rng)
    return _with_design_point(problem, estimate, None, options, rng)


@on_the_rarer_side
def _by_sampling(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    return _with_design_point(problem, *_sampled(problem, options, rng), options, rng)


def _with_design_point(
    problem: LimitState, estimate: Estimate, survey: Survey | None, options: Options, rng: np.random.Generator
) -> Estimate:
    points = survey.points if survey else []
    if survey is None and options.wants_design_point:
        with rationed(problem.budget, 1.0):
            points = [point] if (point := nearest_point(problem, rng)) else []
    points = [point for point in points if point.converged]
    # In many dimensions the origin can fail though failure is rare; its design point then says nothing.
    telling = points and (points[0].beta * estimate.beta >= 0 or abs(points[0].beta - estimate.beta) < 1)
    return replace(estimate, design_point=points[0] if telling else None)


def route(problem: LimitState, options: Options) -> list[str]:
    """What `auto` would do for a formula, and why."""
    if (exact := exact_route(problem)) is not None:
        return [
            f"{'form' if exact == 'planes' else exact}: {_ROUTES[exact]}",
            "if its error is too large, sample instead",
        ]
    n, lines = problem.dimension, ["no exact route: the margin is not quadratic or separable in independent parts"]
    lines.append("monte_carlo, if a first look shows that failure is common")
    if n <= boxes.MOST_DIMENSIONS:
        lines.append(f"stratified: with {n} variables, interval arithmetic can prove most of the space safe or failed")
    elif (layout := _layout(problem)) is not None:
        lines.append(
            f"conditional: the modes share {len(layout.shared)} of the variables, and given those are independent"
        )
    lines.append("importance, otherwise: a mixture fitted to design points, widened normals and a subset run")
    return [
        *lines,
        f"fresh samples until the 95 % interval is within {options.rtol:.1%}, checked against the exploration",
    ]


def _layout(problem: LimitState) -> Layout | None:
    return Layout.of(problem) if problem.dimension > boxes.MOST_DIMENSIONS else None


def _sampled(problem: LimitState, options: Options, rng: np.random.Generator) -> tuple[Estimate, Survey | None]:
    """The estimate, and the survey of design points if the route needed one."""
    evidence: list[Evidence] = []
    partition, exploration, by_boxes, conditional = None, None, np.inf, None
    with rationed(problem.budget, 0.5):
        first = count_failures(problem, rng, max(int(min(_FIRST_LOOK, problem.budget.remaining / 4)), 1))
        by_counting = 1 / first.mean - 1 if first.hits >= 20 else np.inf
        if by_counting * problem.dimension > _QUICK_COUNT and (layout := _layout(problem)) is not None:
            conditional = conditional_sampler(problem, layout, options.rtol, min(by_counting / 4, _GOOD_VARIANCE), rng)
        if conditional is None and by_counting > _GOOD_VARIANCE:
            if problem.dimension <= boxes.MOST_DIMENSIONS:
                work = int(np.clip((Z95 / options.rtol) ** 2 / 6, 3000, 1e5)) * (1 if problem.dimension > 3 else 3)
                partition = boxes.partition(problem, work, slack=1.0)
            if partition is not None and partition.undecided.total:
                evidence.append(from_boxes(problem, partition, rng, 2 * _FIRST_LOOK))
            if (by_boxes := _box_variance(partition, evidence)) > _GOOD_VARIANCE:
                exploration = Exploration(problem, Survey.of(problem, rng), evidence, rng)
                exploration.explore(options.rtol)
    if conditional is not None:
        return sample(problem, conditional, options, rng), None
    if exploration is not None and exploration.mixture is not None:
        return _after_exploring(problem, exploration, partition, by_boxes, options, rng), exploration.survey
    if partition is not None:
        return _stratified(problem, partition, options, rng), None
    if exploration is not None and exploration.anchors and problem.budget.cap is not None:
        aimed = sample(problem, Sampler("importance", around_design_points(exploration.anchors).score), options, rng)
        return aimed.doubting(
            "max_calls left no room to explore, so only the design points were sampled"
        ), exploration.survey
    # Where exploring saw no failure, counting can only give an upper bound, and need not go on for long.
    return sample(
        problem, replace(PLAIN, most_calls=_WORK / 40 / problem.dimension if exploration else None), options, rng
    ), None


def _after_exploring(
    problem: LimitState,
    exploration: Exploration,
    partition: boxes.Partition | None,
    by_boxes: float,
    options: Options,
    rng: np.random.Generator,
) -> Estimate:
    # Counting cannot be misled, so it wins even at some more cost.
    variances = {
        "monte_carlo": (1 / exploration.pf - 1) / 3,
        "stratified": by_boxes / 2,
        "importance": exploration.variance,
    }
    best = min(variances, key=variances.__getitem__)
    work = variances[best] * (Z95 / options.rtol) ** 2 * problem.dimension
    if work > _WORK and options.samples is None and problem.budget.cap is None:
        from reldsl.methods.simulation.subset import subset

        estimate = subset(problem, options, rng)
    elif best == "importance":
        estimate = _by_mixture(problem, exploration, options, rng)
    elif best == "stratified" and partition is not None:
        return _stratified(problem, partition, options, rng)
    else:
        estimate = sample(problem, PLAIN, options, rng)
    return _confronted(estimate, exploration.evidence, partition)


def _box_variance(partition: boxes.Partition | None, evidence: list[Evidence]) -> float:
    if partition is None or not evidence:
        return np.inf if partition is None else 0.0
    failed, undecided = partition.failed.total, partition.undecided.total
    pf = max(evidence[0].pf if evidence[0].worth >= 5 else 0.0, failed)
    share = min(max((pf - failed) / undecided, 0.01), 0.5)
    return (undecided / pf) ** 2 * share * (1 - share) if pf > 1e-6 * undecided else np.inf


def _stratified(
    problem: LimitState, partition: boxes.Partition, options: Options, rng: np.random.Generator
) -> Estimate:
    failed, undecided = partition.failed.total, partition.undecided.total
    if not undecided:
        reason = "" if failed else "failure is impossible, or rarer than 1e-300: interval arithmetic excludes it"
        return Estimate("stratified", failed, failed * (1 - 1e-12), min(failed * (1 + 1e-12), 1.0), message=reason)
    sampler = Sampler("stratified", partition.undecided.score, binomial=True, offset=failed, scale=undecided)
    return sample(problem, replace(sampler, most_calls=_WORK / 20 / problem.dimension), options, rng)


def _by_mixture(problem: LimitState, exploration: Exploration, options: Options, rng: np.random.Generator) -> Estimate:
    """A run that meets a region its density neglects is learnt from and repeated, once."""
    for attempt in range(2):
        assert exploration.mixture is not None
        # The exploration's own figure for the variance sets the least run: a short one could miss the costly points.
        fewest = int(min(max(0.6 * exploration.samples_needed(options.rtol), 4000), _WORK / problem.dimension))
        most = None if attempt else max(6 * exploration.samples_needed(options.rtol), 1e5)
        sampler = Sampler("importance", exploration.mixture.score, fewest=fewest, most_calls=most)
        estimate, tally = sample_with_tally(problem, sampler, options, rng)
        if estimate.status == "ok" or tally.undefined_count or options.samples or problem.budget.cap is not None:
            break
        if not attempt:
            exploration.look_again(tally.count, options.rtol)
    return estimate


def _confronted(estimate: Estimate, evidence: list[Evidence], partition: boxes.Partition | None) -> Estimate:
    """`ok` stands only if nothing that was seen on the way contradicts the interval."""
    if partition is not None and not (
        estimate.high >= partition.failed.total and estimate.low <= partition.failed.total + partition.undecided.total
    ):
        return estimate.doubting(
            "the estimate lies outside the bounds that interval arithmetic proves; use monte_carlo"
        )
    strongest = max(evidence, key=lambda seen: seen.at_least)
    if strongest.at_least > estimate.high:
        return estimate.doubting(
            f"{strongest.source} gave about {strongest.pf:.2g}, so a part of the failure region may be missed; "
            "compare with method subset or monte_carlo"
        )
    return estimate
