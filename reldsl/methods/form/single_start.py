"""One search from the origin, which stands only where a survey of the margin leaves no room for a rival.

Let the search end at p, at distance beta, and scale the margin to slope 1 there. If it nowhere lies more than
`bend * |u - p|^2 / (2 beta)` below its tangent plane, with bend < 1, then the Lagrangian is least at p, and no point of
the surface is as near. The survey tests this at fixed points, with room to spare and well beyond the sphere through p.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from operator import mul, sub
from typing import NamedTuple

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.form.hlrf import FARTHEST, LONGEST_STEP, ON_AXIS, ON_SURFACE
from reldsl.methods.limit_state import LimitState

_MOST_VARIABLES = 24
_LEAST_CALLS = 20_000
"""Under a tighter `max_calls`, a vain attempt could starve the search that follows."""
_MOST_STEPS = 30
_NEAREST, _FARTHEST_SURVEYED = 1e-3, 9.0
"""The gaps between the survey's points grow with beta."""
_LEAST_CURVATURE = -0.9
"""Relative to the sphere's; at -1 the step along the surface would be endless."""
_AROUND_THE_POINT = (0.1, 0.3, 0.6, 1.0)
"""Radii, in units of beta, at which ripples show that the wide rings would pass over."""
_ROUNDING = 1e-6
_LEVELS = np.arange(-20, 11) / 10
# Python has the quicker `sumprod` from 3.12 on.
_dot: Callable[[list[float], list[float]], float] = getattr(math, "sumprod", lambda a, b: sum(map(mul, a, b)))


def unrivalled_point(problem: LimitState, mode: int) -> DesignPoint | None:
    """None where the search or the survey has any doubt; the search from many starts then decides."""
    if not (problem.is_smooth and 0 < problem.dimension <= _MOST_VARIABLES and problem.budget.remaining > _LEAST_CALLS):
        return None
    try:
        found = _descend(problem, mode)
    except ArithmeticError:
        return None
    return found[0] if found and _has_no_rival(problem, *found) else None


def _descend(problem: LimitState, mode: int) -> tuple[DesignPoint, float] | None:
    """HL-RF on plain floats, with the rank-one Hessian that explains the last step. Gives the margin's slope too."""
    u = last_u = last_gradient = [0.0] * problem.dimension
    multiplier, axes = 0.0, range(problem.dimension)
    for _ in range(_MOST_STEPS):
        value, *gradient = problem.value_and_gradient(u, mode)
        slope = math.hypot(*gradient)
        beta = (value - _dot(u, gradient)) / slope
        if not abs(beta) < 2 * FARTHEST:
            return None
        if abs(value) <= ON_SURFACE * slope:
            alpha = [-part / slope for part in gradient]
            on_axis = [beta * part for part in alpha]
            if math.dist(u, on_axis) <= ON_AXIS * max(abs(beta), 1):
                point = DesignPoint(np.array(on_axis), beta, np.array(alpha), (mode,))
                return (point, slope) if _NEAREST < abs(beta) < _FARTHEST_SURVEYED else None
        # The Lagrangian's Hessian is `I + multiplier * turn turn' / curve`, and its inverse `I - weight * turn turn'`.
        turn, sideways = list(map(sub, gradient, last_gradient)), 0.0
        turn_u, turn_gradient = _dot(turn, u), _dot(turn, gradient)
        curve, square = turn_u - _dot(turn, last_u), math.hypot(*turn) ** 2
        if curve and multiplier * (square - (turn_gradient / slope) ** 2) / curve > _LEAST_CURVATURE:
            weight = multiplier / (curve + multiplier * square)
            share = weight * turn_gradient
            multiplier = (beta * slope + share * turn_u) / (slope * slope - share * turn_gradient)
            sideways = weight * (turn_u + multiplier * turn_gradient)
        else:
            multiplier = beta / slope
        last_u, last_gradient = u, gradient
        u = [sideways * turn[i] - multiplier * gradient[i] for i in axes]
        if (length := math.dist(u, last_u)) > LONGEST_STEP:
            u = [old + (new - old) * LONGEST_STEP / length for old, new in zip(last_u, u, strict=True)]
    return None


def _has_no_rival(problem: LimitState, point: DesignPoint, slope: float) -> bool:
    survey, (mode,), scale = _survey(problem.dimension), point.modes, slope * point.beta
    places = survey.steps * point.beta
    places[:, survey.from_origin :] += point.u[:, None]
    margins, least = problem.modes(places.T)[:, mode] / scale, survey.offsets - point.alpha.dot(survey.tilts)
    if np.count_nonzero(margins >= least) == len(least):
        return True
    # A rising function of the margin has the same surface, so the margin's own course along alpha may set the scale.
    course = problem.modes(np.outer(1 - _LEVELS, point.u))[:, mode] / scale
    is_rising = (course[1:] > course[:-1]).all()
    return bool(is_rising and (margins >= np.minimum(least, np.interp(least, _LEVELS, course))).all())


class _Survey(NamedTuple):
    """Columns of `steps` are in units of beta. The first `from_origin` start there, and the rest at the design point.

    At their ends the margin, in units of its slope times beta, must be at least `offsets - alpha @ tilts`.
    """

    steps: Floats
    from_origin: int
    offsets: Floats
    tilts: Floats


@cache
def _survey(n: int) -> _Survey:
    if n <= 2:
        angles = np.linspace(0, math.pi, 24 if n == 2 else 1, endpoint=False)
        rays = np.array([np.cos(angles), np.sin(angles)])[:n]
    else:
        rays = np.hstack([np.eye(n), np.random.default_rng(n).standard_normal((n, 40))])
    rays = np.hstack([rays, -rays]) / np.tile(np.linalg.norm(rays, axis=0), 2)
    # The more variables, the less of a ray lies along any one direction: so it goes further, and may bend less.
    bend, wide = min(0.5, 2.5 / n), np.geomspace(0.5, math.sqrt(max(n, 2)), 4)
    # In a plane, the wide rings are dense enough to do the work of the outer two.
    around = _AROUND_THE_POINT[: 2 if n <= 2 else None]
    steps = np.hstack([np.zeros((n, 1)), *(radius * rays for radius in (*wide, *around))])
    from_origin = 1 + len(wide) * rays.shape[1]
    is_wide = np.arange(steps.shape[1]) < from_origin
    offsets = is_wide - bend * (is_wide + (steps * steps).sum(axis=0)) / 2 - _ROUNDING
    return _Survey(steps, from_origin, offsets, (1 - bend * is_wide) * steps)
