"""The nearest point of a plane or a quadric, from one equation in one unknown rather than from a search.

On the principal axes the margin is `1 + sum(b * y + e * y**2)`, and a stationary point is `y = -b / (t + 2 * e)`.
Where no `t + 2 * e` is negative the Lagrangian is convex, so that point is the nearest of all. One t does that.
"""

from __future__ import annotations

import math

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.form.hlrf import FARTHEST, ON_SURFACE
from reldsl.methods.limit_state import LimitState, Quadratic

_MOST_VARIABLES = 300
_DECADES = 30
_ITERATIONS = 100


def quadric_point(problem: LimitState, mode: int) -> DesignPoint | None:
    """None where the mode is not of this kind, or the margin itself does not confirm the point."""
    if problem.degree(mode) not in (1, 2) or (problem.dimension > _MOST_VARIABLES and not problem.is_plane(mode)):
        return None
    if (form := problem.quadratic(mode)) is None or not form.constant:
        return None
    try:
        found = _on_plane(form) if form.matrix is None else _on_quadric(form)
    except (ArithmeticError, ValueError):
        return None
    if found is None:
        return None
    u, distance, slope = found
    if not 0 < distance < 1.5 * FARTHEST:
        return None
    if not abs(problem.value_and_gradient(u.tolist(), mode)[0]) < ON_SURFACE * slope:
        return None
    beta = math.copysign(distance, form.constant)
    return DesignPoint(u, beta, u / beta, (mode,))


def _on_plane(form: Quadratic) -> tuple[Floats, float, float] | None:
    """The point, its distance, and the margin's slope there."""
    slope = math.hypot(*form.linear.tolist())
    beta = form.constant / slope
    return (form.linear / slope * -beta, abs(beta), slope) if math.isfinite(beta) else None


def _on_quadric(form: Quadratic) -> tuple[Floats, float, float] | None:
    # Plain floats: on so few numbers NumPy's calls would cost more than the arithmetic.
    linear, eigenvalues, axes = form.principal
    b, e = ([value / form.constant for value in part.tolist()] for part in (linear, eigenvalues))
    bend = max(-min(e), 0.0)
    # With t = s + 2 * bend, the root keeps its digits however near it lies to the pole at s = 0.
    gaps = [2 * (value + bend) for value in e]
    s, shortfall = _root([(slope * slope, gap) for slope, gap in zip(b, gaps, strict=True) if slope], bend)
    y = [-slope / (s + gap) if slope else 0.0 for slope, gap in zip(b, gaps, strict=True)]
    if shortfall:
        # The axis that bends most has no slope, so either way along it is as near.
        y[gaps.index(0.0)] = math.sqrt(shortfall / bend)
    distance = math.hypot(*y)
    if not math.isfinite(distance):
        return None
    return np.array(y) if axes is None else axes @ y, distance, distance * (s + 2 * bend) * abs(form.constant)


def _root(terms: list[tuple[float, float]], bend: float) -> tuple[float, float]:
    """The s at which the margin vanishes; or the least s, and the margin that is left there."""

    def fall(s: float) -> tuple[float, float]:
        """By how much the margin has fallen, and minus the slope of that in logarithms."""
        fallen = rate = 0.0
        for square, gap in terms:
            share = square / (s + gap) / (s + gap)
            fallen += share * (s + gap / 2 + bend)
            rate += share / (s + gap)
        return fallen, rate * s * (s + 2 * bend) / fallen

    if not terms:
        return 0.0, 1.0
    total = sum(square for square, _ in terms)
    s = high = (total + math.sqrt(total * (total + 4 * bend))) / 2
    low = high * 10.0**-_DECADES
    if (fallen := fall(low)[0]) < 1:
        return low, 1 - fallen
    for _ in range(_ITERATIONS):
        fallen, rate = fall(s)
        if abs(fallen - 1) < 1e-14:
            break
        low, high = (s, high) if fallen > 1 else (low, s)
        newton = s * math.exp(min(math.log(fallen) / rate, 100))
        s = newton if low < newton < high else math.sqrt(low * high)
    return s, 0.0
