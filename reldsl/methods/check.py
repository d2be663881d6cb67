"""The after-check: a small independent sampling run beside any answer that comes without an error estimate."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.local.search import design_points
from reldsl.methods.problem import Problem
from reldsl.methods.sampling.engine import block_size
from reldsl.methods.sampling.mixture import Mixture, Spheres, around_design_points, widening
from reldsl.methods.sampling.tally import Tally

FACTOR = 2.0
_STANDARD_ERRORS = 3.0
_ROUNDS = (1500, 6000, 30_000)
_SOLVER_ROUNDS = (150, 450)
_SPELT = {"form": "FORM", "sorm": "SORM", "mvfosm": "MVFOSM", "inverse_form": "inverse FORM", "tana": "FORM on TANA"}


def checked(problem: Problem, estimate: Estimate, rng: np.random.Generator) -> Estimate:
    """The estimate, with a warning unless sampling shows it to be within a factor 2."""
    name = _SPELT.get(estimate.method, estimate.method)
    if (
        isinstance(problem.event, int)
        and problem.is_plane(problem.event)
        and (plane := problem.quadratic(problem.event))
    ):
        exact = float(special.ndtr(-plane.constant / (np.linalg.norm(plane.linear) or 1e-300)))
        if exact / FACTOR <= estimate.pf <= exact * FACTOR:
            return estimate
        return estimate.doubting(f"{name} is off: the margin is a plane, whose pf is {exact:.2g}; use method auto")
    points, tally = [estimate.design_point] if estimate.design_point else [], Tally()
    try:
        if not (problem.expensive and points):
            points = design_points(problem, rng) or points
        mixture, size = _mixture(problem, estimate, points), block_size(problem)
        for count in _SOLVER_ROUNDS if problem.expensive else _ROUNDS:
            for done in range(0, count, size):
                tally += mixture.score(problem, rng, min(size, count - done))
            low, high = _likely_range(tally)
            if _agrees(estimate, low, high) or (
                tally.effective_hits > 30 and not low / FACTOR < estimate.pf < high * FACTOR
            ):
                break
    except CallsExhausted:
        if not (tally.count and _agrees(estimate, *_likely_range(tally))):
            return estimate.doubting("max_calls left no room for the sampling check; raise it, or pass check=False")
    estimate = replace(estimate, extras={**estimate.extras, "check_pf": tally.mean})
    if tally.undefined_count and tally.undefined_point is not None:
        estimate = estimate.noting(
            f"{problem.explain_undefined(tally.undefined_point)} is undefined at {tally.undefined_count:,} points of "
            f"the sampling check (probability about {tally.undefined_total / tally.count:.2g})"
        )
    if _agrees(estimate, *_likely_range(tally)):
        return estimate
    return estimate.doubting(f"{_diagnosis(name, problem, estimate, points, tally)}; use method auto")


def _mixture(problem: Problem, estimate: Estimate, points: list[DesignPoint]) -> Mixture:
    """The design points, and for what they miss, normals from the plain one to one as wide as the index."""
    origin = np.zeros((1, problem.dimension))
    beta = min(max(estimate.beta, 0.0), 38.0)
    blind = [(Spheres(origin, widening(problem.dimension, share * beta)), 0.1) for share in (0.0, 0.6, 1.0)]
    ahead = [point for point in points if point.beta > 0]
    return Mixture.of([*(around_design_points(ahead).parts(0.7) if ahead else ()), *blind])


def _likely_range(tally: Tally) -> tuple[float, float]:
    """From undefined margins all safe to all failed."""
    if tally.effective_hits < 5:
        return 0.0, 1.0
    factor = math.exp(_STANDARD_ERRORS * tally.relative_error)
    return (tally.total - tally.undefined_total) / tally.count / factor, tally.mean * factor


def _agrees(estimate: Estimate, low: float, high: float) -> bool:
    return estimate.pf / FACTOR <= low and min(high, 1.0) <= estimate.pf * FACTOR


def _diagnosis(name: str, problem: Problem, estimate: Estimate, points: list[DesignPoint], tally: Tally) -> str:
    if not tally.hits:
        return f"{name} could not be confirmed: the sampling check saw no failure in {tally.count:,} points"
    sampled = f"sampling gives {'about' if tally.effective_hits >= 20 else 'very roughly'} {tally.mean:.2g}"
    if tally.undefined_total > tally.total / 4:
        return f"{name} ignores the undefined margins; with them as failures, {sampled}"
    rivals = [point for point in points[1:] if special.ndtr(-point.beta) > 0.1 * estimate.pf and point.beta > 0]
    if estimate.design_point and rivals and tally.mean > estimate.pf and not problem.is_system:
        return f"{name} misses {'a second design point' if len(rivals) == 1 else 'other design points'}; {sampled}"
    ratio = max(tally.mean / estimate.pf, estimate.pf / tally.mean) if estimate.pf > 0 else math.inf
    size = "may be off by a factor 2" if ratio < 2.5 or tally.effective_hits < 20 else "is off by more than a factor 2"
    return f"{name} {size}, as the limit surface is not the shape that it assumes; {sampled}"
